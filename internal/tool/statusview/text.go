// Package statusview prints an agent's status for `phost status`, once or as a live view.
package statusview

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/status"
)

// Write prints the status for people.
func Write(w io.Writer, s *status.Status) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	c := &s.Counters
	fmt.Fprintf(t, "agent\t%s, version %s, up %v\n", stateText(s), s.Version, uptime(s))
	fmt.Fprintf(t, "listen\t%s, UDP port %d\n", s.Listen, s.Port)
	fmt.Fprintf(t, "link\t%q, %v (%s), MTU %d, offload %v\n", s.Link.Interface, units.Rate(s.Link.Rate), s.Link.RateSource, s.Link.MTU, s.Link.Offload)
	fmt.Fprintf(t, "schedule\tprofile %s, policy %s, spray %s, code points %v\n", s.Profile, s.Policy, s.Spray, s.CodePoints)
	if p := s.Scheduling; p != nil {
		fmt.Fprintf(t, "priority\t%s, nice %d\n", p.State, p.Nice)
	}
	if m := s.Measured; m != nil {
		fmt.Fprintf(t, "measured\tround trip %.0f us, lateness %.0f us; in bytes: window %d, batch %d, free tokens %d\n",
			m.RTTMicros, m.LatenessMicros, m.WindowBytes, m.BatchBytes, m.FreeBytes)
	}
	fmt.Fprintf(t, "keys\t%s\n", keysText(s))
	if s.Controller != nil {
		fmt.Fprintf(t, "controller\t%s\n", controllerText(s.Controller))
	}
	if k := s.Carrying; k != nil {
		fmt.Fprintf(t, "carrying\t%s\n", carryingText(k))
		fmt.Fprintf(t, "carried\t%s\n", carriedText(k))
	}
	fmt.Fprintf(t, "open\t%d streams, %d listeners, %d clients, %d peers\n", s.Load.Streams, s.Load.Listeners, s.Load.Clients, s.Load.Peers)
	fmt.Fprintf(t, "streams\t%d dialled, %d accepted, %d refused, %d failed\n", c.StreamsDialed, c.StreamsAccepted, c.StreamsRefused, c.StreamsFailed)
	fmt.Fprintf(t, "bytes\t%d sent, %d received, %d resent\n", status.Sum(c.SentBytes), status.Sum(c.ReceivedBytes), c.ResentBytes)
	if s.Direct != nil {
		fmt.Fprintf(t, "direct\t%s\n", directText(&status.Status{}, s))
	}
	fmt.Fprintf(t, "tokens\t%d issued, %d used, %d expired; %d downgrades\n", c.TokensIssued, c.TokensUsed, c.TokensExpired, c.Downgrades)
	fmt.Fprintf(t, "drops\t%s\n", reasonsText(c.Drops))
	return t.Flush()
}

func stateText(s *status.Status) string {
	if !s.Ready {
		return "not ready: " + s.NotReady
	}
	return "ready"
}

func uptime(s *status.Status) time.Duration { return time.Duration(s.UptimeSeconds) * time.Second }

func keysText(s *status.Status) string {
	text := "none: the agent trusts its network"
	if len(s.Keys) > 0 {
		text = strings.Join(s.Keys, ", ")
	}
	if s.KeyMismatch != "" {
		text += "; MISMATCH with " + s.KeyMismatch + ": check --key-file on both hosts"
	}
	return text
}

func controllerText(c *status.Controller) string {
	state := c.State
	if c.Problem != "" {
		state += " (" + c.Problem + ")"
	}
	return fmt.Sprintf("%s, %s; %d flows waiting, %d grants, %d fallbacks", c.Address, state, c.Waiting, c.Grants, c.Fallbacks)
}

func carryingText(c *status.Carrying) string {
	if len(c.Ports) == 0 {
		return "no new connections"
	}
	text := fmt.Sprintf("TCP ports %s with %s", strings.Join(c.Ports, ","), strings.Join(c.To, ","))
	if c.Problem != "" {
		text += "; NOT WORKING: " + c.Problem
	}
	return text
}

func carriedText(c *status.Carrying) string {
	return fmt.Sprintf("%d open, %d dialled, %d accepted, %d refused; fallbacks: %s", c.Open, c.Dialed, c.Accepted, c.Refused, reasonsText(c.Fallbacks))
}

func reasonsText(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if n := counts[reason]; n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", n, reason))
		}
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, ", ")
}
