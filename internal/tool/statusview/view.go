package statusview

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/phost-transport/phost/internal/status"
)

// view is one frame of Watch: a status, with rates since the one before.
type view struct {
	before, now *status.Status
	seconds     float64 // between them, by the agent's clock
	streams     []streamRow
}

type streamRow struct {
	status.Stream
	out, in float64 // bytes a second
}

// newView takes rates from the agent's start if there is no earlier status of the same run.
func newView(before, now *status.Status) *view {
	if before == nil || before.UptimeSeconds >= now.UptimeSeconds {
		before = &status.Status{}
	}
	v := &view{before: before, now: now, seconds: max(now.UptimeSeconds-before.UptimeSeconds, 1e-9)}
	key := func(s status.Stream) status.Stream { return status.Stream{Peer: s.Peer, ID: s.ID, Dialed: s.Dialed} }
	earlier := map[status.Stream]status.Stream{}
	for _, s := range before.Streams {
		earlier[key(s)] = s
	}
	for _, s := range now.Streams {
		row := streamRow{Stream: s}
		// A stream that was not listed is new, unless the list was cut.
		if old, listed := earlier[key(s)]; listed || len(before.Streams) == before.Load.Streams {
			row.out, row.in = v.rate(uint64(old.Acked), uint64(s.Acked)), v.rate(uint64(old.Received), uint64(s.Received))
		}
		v.streams = append(v.streams, row)
	}
	slices.SortFunc(v.streams, func(a, b streamRow) int {
		return cmp.Or(cmp.Compare(b.out+b.in, a.out+a.in), cmp.Compare(a.Peer, b.Peer), cmp.Compare(a.ID, b.ID))
	})
	return v
}

func (v *view) rate(before, now uint64) float64 { return float64(growth(before, now)) / v.seconds }

func growth(before, now uint64) uint64 { return now - min(before, now) }

// write shares what is left of height lines between peers and streams. A height of 0 lists all.
func (v *view) write(w io.Writer, height int) {
	fixedLines := 18 // the summary, the levels, and each table's gap, heading and count of the rest
	if v.now.Carrying != nil {
		fixedLines++
	}
	if v.now.Direct != nil {
		fixedLines++
	}
	peers, streams := len(v.now.Peers), len(v.streams)
	if height > 0 {
		room := max(height-1-fixedLines, 2)
		peers = min(peers, max(room/3, room-streams, 1))
		streams = min(streams, room-peers)
	}
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	v.writeSummary(t)
	v.writeLevels(t)
	v.writePeers(t, peers)
	v.writeStreams(t, streams)
	t.Flush()
}

func (v *view) writeSummary(w io.Writer) {
	s, b, c := v.now, &v.before.Counters, &v.now.Counters
	fmt.Fprintf(w, "agent\t%s on %s, up %v, policy %s\n", stateText(s), s.Listen, uptime(s), s.Policy)
	fmt.Fprintf(w, "bit/s\t%s out, %s in, %s resent, of %s\n",
		bits(v.rate(status.Sum(b.SentBytes), status.Sum(c.SentBytes))), bits(v.rate(status.Sum(b.ReceivedBytes), status.Sum(c.ReceivedBytes))),
		bits(v.rate(b.ResentBytes, c.ResentBytes)), short(float64(s.Link.Rate)))
	fmt.Fprintf(w, "flows/s\t%s completed; streams %s opened, %s failed\n", short(v.rate(b.FlowsCompleted, c.FlowsCompleted)),
		short(v.rate(b.StreamsDialed+b.StreamsAccepted, c.StreamsDialed+c.StreamsAccepted)), short(v.rate(b.StreamsFailed, c.StreamsFailed)))
	fmt.Fprintf(w, "tokens/s\t%s issued, %s used, %s expired; %s downgrades\n", short(v.rate(b.TokensIssued, c.TokensIssued)),
		short(v.rate(b.TokensUsed, c.TokensUsed)), short(v.rate(b.TokensExpired, c.TokensExpired)), short(v.rate(b.Downgrades, c.Downgrades)))
	fmt.Fprintf(w, "held\t%sB unread, %sB of credit out\n", short(float64(s.Load.BufferedBytes)), short(float64(s.Load.CreditBytes)))
	if s.Direct != nil {
		fmt.Fprintf(w, "direct\t%s\n", directText(v.before, s))
	}
	fmt.Fprintf(w, "drops\t%s\n", reasonsText(c.Drops))
	if s.KeyMismatch != "" {
		fmt.Fprintf(w, "keys\t%s\n", keysText(s))
	}
	if s.Controller != nil {
		fmt.Fprintf(w, "controller\t%s\n", controllerText(s.Controller))
	}
	if s.Carrying != nil {
		fmt.Fprintf(w, "carried\t%s\n", carriedText(s.Carrying))
	}
}

func (v *view) writeLevels(w io.Writer) {
	b, c := &v.before.Counters, &v.now.Counters
	row := func(name string, before, now []uint64) {
		cells := []string{name}
		before = append(slices.Clone(before), make([]uint64, len(now))...)
		for level := range now {
			cells = append(cells, fmt.Sprintf("%-5s", bits(v.rate(before[level], now[level]))))
		}
		fmt.Fprintln(w, strings.TrimSpace(strings.Join(cells, "\t")))
	}
	fmt.Fprint(w, "\nLEVEL")
	for level := range c.SentBytes {
		fmt.Fprintf(w, "\t%d", level)
	}
	fmt.Fprintln(w)
	row("bit/s out", b.SentBytes, c.SentBytes)
	row("bit/s in", b.ReceivedBytes, c.ReceivedBytes)
}

func (v *view) writePeers(w io.Writer, rows int) {
	fmt.Fprintln(w, "\nPEER\tSTREAMS\tRTT\tWINDOW\tPATHS\tPAYLOAD\tNOTE")
	for _, p := range v.now.Peers[:rows] {
		note := ""
		if !p.Ready {
			note = "no answer yet"
		} else if !p.Batching {
			note = "unbatched"
		}
		fmt.Fprintf(w, "%s\t%d\t%v\t%s\t%d/%d\t%d\t%s\n", toOrFrom(p.Dialed, p.Address), p.Streams, time.Duration(p.RTTMicros)*time.Microsecond,
			short(float64(p.WindowBytes)), p.Paths-p.PathsSuspended, p.Paths, p.Payload, note)
	}
	writeRest(w, v.now.Load.Peers-rows)
}

func (v *view) writeStreams(w io.Writer, rows int) {
	fmt.Fprintln(w, "\nSTREAM\tPORT\tOUT\tIN\tQUEUED\tLEVEL\tHELD\tGRANTED\tNOTE")
	for _, s := range v.streams[:rows] {
		note := ""
		if s.Downgraded {
			note = "downgraded"
		}
		fmt.Fprintf(w, "%s\t%d\t%s\t%s\t%s\t%d\t%s\t%s\t%s\n", toOrFrom(s.Dialed, s.Peer), s.Port, bits(s.out), bits(s.in),
			short(float64(s.Written-s.Acked)), s.Level, short(float64(s.TokensHeld)), short(float64(s.TokensGranted)), note)
	}
	writeRest(w, v.now.Load.Streams-rows)
}

func writeRest(w io.Writer, hidden int) {
	if hidden > 0 {
		fmt.Fprintf(w, "and %d more\n", hidden)
	}
}

func toOrFrom(dialed bool, address string) string {
	if dialed {
		return "to " + address
	}
	return "from " + address
}

func bits(bytes float64) string { return short(8 * bytes) }

// short writes three digits and a decimal prefix.
func short(n float64) string {
	prefixes := []string{"", "k", "M", "G", "T", "P", "E"}
	for n >= 999.5 && len(prefixes) > 1 {
		n, prefixes = n/1000, prefixes[1:]
	}
	if n < 1 {
		n = math.Round(n*100) / 100
	}
	return fmt.Sprintf("%.3g%s", n, prefixes[0])
}
