package carrying

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// Settings say which connections are carried. With no ports, none is.
type Settings struct {
	Hosts []netip.Prefix // that connections are carried to, and taken from
	Ports []PortRange    // of servers
	Addr  netip.Addr     // that the agent listens on, if it is only one
	// Tenant returns the tenant of a user's connections, or "".
	Tenant func(uid int) string
}

// PortRange is the ports from First to Last, both included.
type PortRange struct{ First, Last uint16 }

// ParsePortRange reads a port such as "6379", or a range such as "8000-8100".
func ParsePortRange(text string) (PortRange, error) {
	low, high, isRange := strings.Cut(text, "-")
	if !isRange {
		high = low
	}
	first, err1 := strconv.ParseUint(strings.TrimSpace(low), 10, 16)
	last, err2 := strconv.ParseUint(strings.TrimSpace(high), 10, 16)
	if errors.Join(err1, err2) != nil || first == 0 || first > last {
		return PortRange{}, fmt.Errorf("%q is not a port from 1 to 65535, or a rising range such as 8000-8100", text)
	}
	return PortRange{uint16(first), uint16(last)}, nil
}

func (r PortRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// Lists reports whether connections with a host are carried when their server has this port.
func (s *Settings) Lists(host netip.Addr, port uint16) bool {
	return slices.ContainsFunc(s.Hosts, func(p netip.Prefix) bool { return p.Contains(host) }) &&
		slices.ContainsFunc(s.Ports, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}
