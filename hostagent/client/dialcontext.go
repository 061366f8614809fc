package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/phost-transport/phost/wire"
)

// minAttempt is the least time that DialContext gives one of a name's several addresses.
const minAttempt = 2 * time.Second

// DialContext is Dial with the signature and the behaviour of [net.Dialer.DialContext],
// for http.Transport, database drivers and the like. The connection is a *Conn.
//
// It returns once the far listener has the stream, as a TCP connect does, and tries a name's
// addresses in turn. The network is "tcp", "tcp4", "tcp6" or "phost", and the port is
// always a phost service port. Once it has returned, ctx has no effect on the connection.
func (c *Client) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	targets, err := c.targets(ctx, network, address)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	var first error
	for i, target := range targets {
		conn, err := c.attempt(ctx, target, len(targets)-i)
		if err == nil {
			return conn, nil
		}
		if ctx.Err() != nil {
			return nil, err
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

// attempt dials the first of the addresses that remain, within its share of the time.
func (c *Client) attempt(ctx context.Context, address string, remaining int) (*Conn, error) {
	if deadline, ok := ctx.Deadline(); ok && remaining > 1 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, max(time.Until(deadline)/time.Duration(remaining), minAttempt))
		defer cancel()
	}
	conn, err := c.Dial(ctx, address, WaitForListener())
	if errors.Is(err, wire.CodePeerRestarted) { // another agent has the address, and no byte has gone to either
		conn, err = c.Dial(ctx, address, WaitForListener())
	}
	if errors.Is(err, errCannotWait) { // with an old agent, a refusal comes from the first call instead
		return c.Dial(ctx, address)
	}
	return conn, err
}

// targets returns the numeric addresses to try, with IPv4 first as in Dial.
func (c *Client) targets(ctx context.Context, network, address string) ([]string, error) {
	var family string
	switch network {
	case "tcp", "phost":
		family = "ip"
	case "tcp4":
		family = "ip4"
	case "tcp6":
		family = "ip6"
	default:
		return nil, fmt.Errorf("%w: phost streams stand in only for tcp, tcp4 and tcp6", net.UnknownNetworkError(network))
	}
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	if host == "" {
		return nil, &net.AddrError{Err: "missing host", Addr: address}
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "tcp", service)
	if err != nil {
		return nil, err
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, family, host)
	if err != nil {
		return nil, err
	}
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}
	slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	if ips[0].Is4() && ips[len(ips)-1].Is6() && c.reach.onlyIPv6(ctx, c) {
		ips = slices.DeleteFunc(ips, netip.Addr.Is4)
	}
	targets := make([]string, len(ips))
	for i, ip := range ips {
		targets[i] = net.JoinHostPort(ip.String(), strconv.Itoa(port))
	}
	return targets, nil
}
