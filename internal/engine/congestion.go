package engine

import (
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/wire"
)

// This file reads the signs of congestion for a destination: ECN marks, the delay that
// sources report, and loss. Those of the last link go to downlink, and the rest to the peer's window.

// observeArrival takes a Data packet that took size bytes of the link.
func (dst *destination) observeArrival(now int64, in *In, size int) {
	e, p, w, n := dst.e, dst.peer, dst.window(), int(in.Packet.Length)
	marked, least := in.Marked, float64(w.floor)
	if e.p.Congestion {
		dst.peer.destinations.downlink.arrive(now-in.Waited, pacing.Time(p.link.Rate, size), n, p, p.link.packetTime())
		if in.Waited > maxLateness { // the socket is the queue, and may overflow as a port does
			dst.peer.destinations.downlink.contend(now)
		}
		// While the last link is full, a flow waits there behind better ones, as it should.
		if in.Packet.Flags&wire.FlagDelayed != 0 && !dst.peer.destinations.downlink.full(now, &p.tuning) {
			marked, least, w.delayedAt = true, 0, now
			e.Stats.DelayedBytes += uint64(n)
		}
	}
	w.gentle = !e.p.Congestion || p.paths.rtt.varies(p.tuning.Noise/2)
	w.observe(now, n, marked, least)
}

// observeLoss takes a gap that has just ripened: for the first time, or again while the window is at its floor.
func (dst *destination) observeLoss(now int64, g *gap) {
	e, t, w := dst.e, &dst.peer.tuning, dst.window()
	if !e.p.Congestion {
		return
	}
	switch own := dst.peer.destinations.downlink.lose(now, g, dst.freeEnd, t); {
	case own && dst.peer.destinations.downlink.full(g.since, t):
	case dst.queued(g.since):
		if w.overflow(now, g.since) {
			e.Stats.Overflows++
		}
	default: // a faulty link loses packets too, and a smaller window would not help
		w.observe(now, int(g.end-g.start), true, float64(w.floor))
	}
}

// queued reports whether the path from the peer had a queue at a time.
func (dst *destination) queued(at int64) bool {
	t, w := &dst.peer.tuning, dst.window()
	return w.small() || w.delayedAt != 0 && at-w.delayedAt < t.Retry+t.AckDelay || dst.peer.paths.rtt.varies(t.Noise/2)
}

// drain takes the queue that a control packet, sent at a time, met on a downlink that this host's own tokens fill.
// The port has no priorities then, so short flows wait there too. Tokens at the link's
// rate would keep that queue for as long as there is data, so they pause for half of it.
func (all *destinations) drain(now, sentAt, queue int64, p *Params) {
	if queue > 0 && sentAt > all.drainedAt {
		pause := min(queue/2, p.Retry)
		all.pacer.Take(now, pacing.Bytes(p.Rate, pause))
		all.drainedAt = now + pause
	}
}
