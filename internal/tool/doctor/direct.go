package doctor

import (
	"fmt"
	"maps"
	"slices"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/status"
)

// Healthy fabrics have fallbacks too, from a lost packet or a late program. So a reason
// is worth a warning only if it is common beside both the paths and the bytes that they carried.
const (
	chanceFallbacks  = 2       // so many prove nothing, where some bytes did go directly
	pathsPerFallback = 10      // more is healthy
	bytesPerFallback = 1 << 20 // and so is this many
)

// advice explains a reason for fallbacks.
type advice struct{ cause, remedy string }

var directAdvice = map[string]advice{
	direct.Blocked.String(): {
		"datagrams between the programs did not pass, as where a firewall or NAT passes only the agents' port",
		"allow UDP between the hosts' ephemeral ports (net.ipv4.ip_local_port_range) both ways and without NAT, or set disable_direct: true",
	},
	direct.Socket.String(): {
		"a program here or at the far end could not open a UDP socket at its agent's address, as in a container with another network namespace",
		"give the program the host's network (--network host) and let it open UDP sockets, or set disable_direct: true",
	},
	direct.Limit.String(): {
		"a program here or at the far end had no descriptor to spare, or its host had all the paths that it may",
		"raise the program's hard limit on open files (ulimit -n, or LimitNOFILE) to 16384 or more, or have it use fewer streams",
	},
	direct.Peer.String(): {
		"the far end has no direct path: an older agent or client, a Python program, or a carried connection",
		"upgrade the far agent, and rebuild its Go programs; other far ends always go through the agents, and need nothing",
	},
	direct.Loss.String(): {
		"the agents had to send bytes again, which the network lost or the far program was slow to read",
		"look for a lossy link or a full switch queue with 'phost doctor PEER', and for a program that is short of processor time",
	},
	direct.Off.String(): {
		"a far agent has disable_direct, or the paper profile",
		"remove that setting there, or set disable_direct: true here too",
	},
}

// checkDirect says whether short flows go from program to program. It never fails, since the agents carry those that do not.
func (r *Report) checkDirect(d *status.Direct) {
	if d == nil {
		return
	}
	if !d.Enabled {
		r.ok("direct", "off, by disable_direct or the paper profile: all flows go through the agents")
		return
	}
	common := commonFallbacks(d)
	if len(common) == 0 {
		r.ok("direct", "%s", directSummary(d))
	}
	for _, reason := range common {
		a, known := directAdvice[reason]
		if !known {
			a = advice{"the agent is newer than this command", "run the doctor of the agent's version"}
		}
		r.warn("direct", a.remedy, "%s to the agents since this one started (%s): %s", fallbacksText(d.Fallbacks[reason]), reason, a.cause)
	}
}

// commonFallbacks returns the reasons that are worth a warning. An agent's shutdown leaves nothing to mend.
func commonFallbacks(d *status.Direct) []string {
	bytes := d.SentBytes + d.ReceivedBytes
	return slices.DeleteFunc(slices.Sorted(maps.Keys(d.Fallbacks)), func(reason string) bool {
		n := d.Fallbacks[reason]
		if n == 0 || reason == direct.Drain.String() {
			return true
		}
		return n <= chanceFallbacks && bytes > 0 || d.Opened > n*pathsPerFallback || bytes >= n*bytesPerFallback
	})
}

func directSummary(d *status.Direct) string {
	fallbacks := status.Sum(slices.Collect(maps.Values(d.Fallbacks)))
	if d.Opened == 0 && fallbacks == 0 {
		return "on, and not yet tried by any stream"
	}
	return fmt.Sprintf("%d open of %d so far; %d bytes sent and %d received; %s", d.Open, d.Opened, d.SentBytes, d.ReceivedBytes, fallbacksText(fallbacks))
}

func fallbacksText(n uint64) string {
	if n == 1 {
		return "1 fallback"
	}
	return fmt.Sprintf("%d fallbacks", n)
}
