package carrying

import (
	"errors"
	"fmt"
	"net"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	loopbackIndex = 1
	// rulePriority comes right after the table of local addresses, and so before any VPN's rules.
	rulePriority = 1
)

// localRoute delivers every packet with the mark on this host.
func localRoute(ipv4 bool, mark uint32) (*netlink.Rule, *netlink.Route) {
	family, size := unix.AF_INET6, net.IPv6len
	if ipv4 {
		family, size = unix.AF_INET, net.IPv4len
	}
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Mark, rule.Table = family, rulePriority, mark, int(mark)
	rule.Protocol = unix.RTPROT_KERNEL // systemd-networkd removes other rules that are not its own
	everywhere := &net.IPNet{IP: make(net.IP, size), Mask: make(net.IPMask, size)}
	return rule, &netlink.Route{Dst: everywhere, LinkIndex: loopbackIndex, Table: int(mark), Type: unix.RTN_LOCAL, Scope: unix.RT_SCOPE_HOST}
}

// addRoute takes over what a killed agent has left.
func addRoute(ipv4 bool, mark uint32) error {
	rule, route := localRoute(ipv4, mark)
	for _, err := range []error{netlink.RouteAdd(route), netlink.RuleAdd(rule)} {
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("route carried connections to loopback (the kernel needs policy routing): %w", err)
		}
	}
	return nil
}

func removeRoute(ipv4 bool, mark uint32) error {
	rule, route := localRoute(ipv4, mark)
	for _, err := range []error{netlink.RuleDel(rule), netlink.RouteDel(route)} {
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("remove the route of carried connections: %w", err)
		}
	}
	return nil
}
