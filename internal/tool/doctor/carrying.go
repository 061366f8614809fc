package doctor

import (
	"cmp"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/phost-transport/phost/internal/status"
)

var fallbackRemedies = map[string]string{
	"no_answer":  "if they are to be carried, start an agent there with the same UDP port and key",
	"not_listed": "if they are to be carried, give the agent there this host in --carry-to, and the port in --carry-ports",
	"address":    "have the client connect from the address that this agent sends from, to one that the far agent listens on",
}

// checkCarrying says whether TCP connections are carried, and where they fall back.
func (r *Report) checkCarrying(c *status.Carrying) {
	switch {
	case c == nil || len(c.Ports) == 0:
		return
	case c.Problem != "":
		r.fail("carrying", "accept packets on lo in the host's input and output rules", "no connection is carried: %s", c.Problem)
	default:
		r.ok("carrying", "TCP ports %s with %s; %d connections open", strings.Join(c.Ports, ","), strings.Join(c.To, ","), c.Open)
	}
	var told []string
	for _, d := range c.Plain {
		if slices.Contains(told, d.Reason) {
			continue
		}
		told = append(told, d.Reason)
		where := d.Address
		if addr, err := netip.ParseAddr(where); err == nil && d.Port != 0 {
			where = netip.AddrPortFrom(addr, d.Port).String()
		}
		r.warn("carrying", cmp.Or(fallbackRemedies[d.Reason], "see the fallbacks in 'phost status'"),
			"connections to %s go on as plain TCP (%s); 'phost status --json' lists all such places", where, d.Reason)
	}
	r.checkConntrack(sysctlNumber("net/netfilter/nf_conntrack_count"), sysctlNumber("net/netfilter/nf_conntrack_max"))
}

// checkConntrack matters because carrying turns connection tracking on, and a full table drops new connections.
func (r *Report) checkConntrack(tracked, limit int) {
	if limit > 0 && tracked > limit*3/4 {
		r.warn("carrying", "raise net.netfilter.nf_conntrack_max", "the kernel tracks %d connections, and drops new ones at %d", tracked, limit)
	}
}

// sysctlNumber returns 0 for one that cannot be read.
func sysctlNumber(name string) int {
	text, _ := os.ReadFile("/proc/sys/" + name)
	n, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return n
}
