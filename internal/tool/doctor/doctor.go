// Package doctor checks whether a host, and the network to a peer, suit an agent.
package doctor

import (
	"cmp"
	"context"
	"net/netip"
	"slices"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/linux/netif"
	"github.com/phost-transport/phost/internal/status"
)

const defaultPort = 7470

// Options say what to check. What is left zero comes from the running agent, or else from the routes.
type Options struct {
	Client    *client.Client
	Interface string
	Peer      []netip.Addr // the addresses of one host; none for this host alone
	Port      uint16
}

// host is what is known of this host and its agent.
type host struct {
	client *client.Client
	agent  *status.Status // nil if there is none
	link   netif.Info
	// settings are the agent's, or those that one would have by default.
	settings status.Status
}

// Run makes the checks. It changes nothing, and sends only probes to the peer's agent.
func Run(ctx context.Context, o Options) (*Report, error) {
	r := &Report{Version: 1}
	agent, err := status.Fetch(ctx, o.Client)
	r.checkAgent(agent, err)
	h := newHost(agent)
	h.client = o.Client
	r.checkCarrying(h.settings.Carrying)
	r.checkDirect(h.settings.Direct)
	source, _ := netip.ParseAddr(h.settings.Listen)
	link := netif.Query{Name: o.Interface, Addr: source, Sprays: h.settings.Spray != "off"}

	var p *prober
	var unreachable error
	if len(o.Peer) > 0 {
		link.Peers = []netip.Addr{h.choose(o.Peer)}
		to := netip.AddrPortFrom(link.Peers[0], cmp.Or(o.Port, uint16(h.settings.Port)))
		if p, unreachable = newProber(ctx, source, to); unreachable == nil {
			defer p.close()
		}
	}
	if p == nil {
		link.Name = cmp.Or(link.Name, h.settings.Link.Interface)
	}
	if h.link, err = netif.Find(link); err != nil {
		r.fail("interface", "bring it up, plug it in and give it an address, or name another with --dev", "%v", err)
	} else {
		r.checkHost(h)
	}
	r.checkTimer()
	r.checkPriority(h.settings.Scheduling)
	if unreachable != nil {
		r.fail("reachability", "add a route, and give the agent a --listen address of the peer's family", "%v", unreachable)
	} else if p != nil {
		r.checkPeer(h, p)
	}
	return r, context.Cause(ctx)
}

func newHost(agent *status.Status) *host {
	if agent != nil {
		return &host{agent: agent, settings: *agent}
	}
	h := &host{settings: status.Status{Port: defaultPort}}
	for _, point := range dscp.DefaultMap() {
		h.settings.CodePoints = append(h.settings.CodePoints, int(point))
	}
	return h
}

// choose returns the address that a program would dial: one of IPv4, unless the agent can use only IPv6.
func (h *host) choose(addrs []netip.Addr) netip.Addr {
	listen, _ := netip.ParseAddr(h.settings.Listen)
	ipv6 := listen.Is6() && !listen.IsUnspecified() || slices.Equal(h.settings.Link.Families, []string{status.IPv6})
	return addrs[max(slices.IndexFunc(addrs, func(addr netip.Addr) bool { return addr.Is6() == ipv6 }), 0)]
}

// mtu returns the size of the largest IP packet that the agent sends.
func (h *host) mtu() int {
	const agentMost = 9000
	return cmp.Or(h.agentLink().MTU, min(h.link.MTU, agentMost))
}

// agentLink returns what the agent says of the link under test. That is nothing if it schedules another.
func (h *host) agentLink() status.Link {
	if link := h.settings.Link; link.Interface == h.link.Name || h.link.Name == "" {
		return link
	}
	return status.Link{}
}
