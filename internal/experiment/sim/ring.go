package sim

import (
	"slices"
	"time"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
)

// periodicFor is how long an agent keeps reading the ring unasked after its program last used a direct path.
const periodicFor = int64(100 * time.Millisecond)

// ring models how an agent hears of direct paths, as hostagent/internal/local does. It reads the
// program's notes at the start of each turn, and takes a turn at the end of each direct.Interval.
type ring struct {
	notes    []func(heard int64)
	paths    []*end // that are open
	awaiting int    // paths of which the engine waits to hear

	periodicUntil, intervalEnd int64
}

// note leaves something for the agent's next turn.
func (h *host) note(do func(heard int64)) { h.ring.notes = append(h.ring.notes, do) }

// noteNow also wakes the agent.
func (h *host) noteNow(now int64, do func(heard int64)) {
	h.note(do)
	h.wakeBy(now)
}

// noteSoon is for the use of a direct path. It wakes the agent only if that would not look in time.
func (h *host) noteSoon(now int64, do func(heard int64)) {
	r := &h.ring
	h.note(do)
	if now >= r.periodicUntil || r.awaiting > 0 {
		h.wakeBy(now)
	}
	r.periodicUntil = now + periodicFor
}

func (h *host) readRing(now int64) {
	r := &h.ring
	for _, do := range r.notes {
		do(now)
	}
	r.notes = slices.Delete(r.notes, 0, len(r.notes))
}

// serveRing tells the program how the link and its terms stand, and returns when the ring must next be read.
func (h *host) serveRing(now int64) (deadline int64) {
	r := &h.ring
	if now >= r.periodicUntil {
		return engine.Never
	}
	h.program.link.OpensAt = h.DirectOpensAt(now)
	if now >= r.intervalEnd {
		r.intervalEnd = engine.NextInterval(now)
		for _, c := range r.paths {
			c.source.Terms = c.stream.DirectTerms()
		}
	}
	return r.intervalEnd
}

// report tells the program what has changed in the engine.
func (c *end) report(now int64) {
	s := c.stream
	c.reportPath(now)
	c.acknowledge(now, s.Acked())
	if code, _ := s.WriteErr(); code != 0 {
		c.endFlow(now, code.Error())
	}
	c.readTo(now, s.Received())
	if s.Complete() {
		c.close(now)
	}
}

func (c *end) reportPath(now int64) {
	s := c.stream
	closing, closedThere := s.TakeOffer() // no other offer is ever sent
	switch {
	case !c.open:
	case closedThere:
		c.closePath(now, closing.Reason)
	case s.DirectLost():
		c.closePath(now, direct.Loss)
	case s.Done(), s.Complete():
		c.closePath(now, direct.Idle)
	default:
		c.setAwaiting(s.AwaitsDirect())
	}
}

func (c *end) closePath(now int64, why direct.Reason) {
	h := c.host
	c.open = false
	c.setAwaiting(false)
	h.ring.paths = slices.DeleteFunc(h.ring.paths, func(o *end) bool { return o == c })
	if !c.stream.Done() {
		c.stream.Offer(direct.Offer{Seq: engine.AssociatedOffer, Reason: why})
		h.wakeBy(now)
	}
	if c.dialled {
		h.program.pathClosed(now, c, why)
	}
}

func (c *end) setAwaiting(awaiting bool) {
	if awaiting && !c.awaiting {
		c.host.ring.awaiting++
	} else if !awaiting && c.awaiting {
		c.host.ring.awaiting--
	}
	c.awaiting = awaiting
}
