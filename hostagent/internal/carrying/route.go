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

// localRule sends every packet with the mark to the table of that number.
func localRule(ipv4 bool, mark uint32) *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Mark, rule.Table = unix.AF_INET6, rulePriority, mark, int(mark)
	if ipv4 {
		rule.Family = unix.AF_INET
	}
	rule.Protocol = unix.RTPROT_KERNEL // systemd-networkd removes other rules that are not its own
	return rule
}

// localRoute delivers every packet of the rule on this host. A socket that is bound to a device takes only that device's route.
func localRoute(rule *netlink.Rule, device int) *netlink.Route {
	size := net.IPv6len
	if rule.Family == unix.AF_INET {
		size = net.IPv4len
	}
	everywhere := &net.IPNet{IP: make(net.IP, size), Mask: make(net.IPMask, size)}
	return &netlink.Route{Dst: everywhere, LinkIndex: device, Priority: device, Table: rule.Table, Type: unix.RTN_LOCAL, Scope: unix.RT_SCOPE_HOST}
}

// addRoutes takes over what a killed agent has left.
func addRoutes(ipv4 bool, mark uint32) error {
	rule := localRule(ipv4, mark)
	for _, err := range []error{netlink.RouteAdd(localRoute(rule, loopbackIndex)), netlink.RuleAdd(rule)} {
		if err != nil && !errors.Is(err, unix.EEXIST) {
			return fmt.Errorf("route carried connections to loopback (the kernel needs policy routing): %w", err)
		}
	}
	// Devices come and go. Without its route, the connections that are bound to one fall back.
	addrs, _ := netlink.AddrList(nil, rule.Family)
	for _, addr := range addrs {
		if addr.IP.IsGlobalUnicast() {
			_ = netlink.RouteAdd(localRoute(rule, addr.LinkIndex))
		}
	}
	return nil
}

func removeRoutes(ipv4 bool, mark uint32) error {
	rule := localRule(ipv4, mark)
	ruleErr := netlink.RuleDel(rule)
	var routeErr error
	for routeErr == nil {
		routeErr = netlink.RouteDel(localRoute(rule, 0)) // of any one device
	}
	for _, err := range []error{ruleErr, routeErr} {
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ESRCH) {
			return fmt.Errorf("remove the routes of carried connections: %w", err)
		}
	}
	return nil
}
