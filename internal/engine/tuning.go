package engine

import (
	"cmp"
	"math"
	"time"

	"github.com/phost-transport/phost/wire"
)

// This file turns measurements into parameters: the engine's, for a typical peer, and each peer's own.

const (
	// unreportedLateness is taken for a peer that reports none. Such an agent assumes it of every host.
	unreportedLateness = int64(300 * time.Microsecond)
	// minPeerRate bounds what a peer may report of its link, in bits a second.
	minPeerRate = 1000
)

// limits are what a peer has said of itself.
type limits struct {
	mss, free      int
	window         int   // only from a peer that sends no reports
	rate, lateness int64 // rate is 0 until it reports
}

// near reports whether two measurements differ too little to derive parameters again.
func near[T int | int64](a, b T) bool { return max(a, b)-min(a, b) <= max(a, b)/16 }

func (m Measured) near(o Measured) bool {
	return near(m.RTT, o.RTT) && near(m.Lateness, o.Lateness) && near(m.Queue, o.Queue) && near(m.Spread, o.Spread)
}

// measure returns what the engine has measured, for a typical peer.
func (e *Engine) measure() Measured {
	return Measured{RTT: e.typicalRTT, Lateness: max(e.late.value, e.p.Jitter), Queue: int(e.destinations.downlink.queue.bytes)}
}

// retune derives the engine's parameters again if the measurements have moved.
func (e *Engine) retune(now int64) {
	e.destinations.downlink.age(now, e.p.MSS)
	e.loopback.destinations.downlink.age(now, e.p.MSS)
	if m := e.measure(); !m.near(e.measured) {
		e.measured, e.p.Tuning = m, e.p.tune(e.p.Link, m)
		e.sources.pacer.SetBurst(e.p.Burst)
		e.destinations.pacer.SetBurst(e.p.Burst)
	}
}

// observeRTT takes a peer's round trip. New peers start from the typical one, which follows
// shorter ones faster than longer ones, so that one distant peer does not speak for all.
func (e *Engine) observeRTT(rtt int64) {
	if !e.sampled {
		e.typicalRTT, e.sampled = min(rtt, 2*e.typicalRTT), true
	}
	e.typicalRTT += (min(rtt, 2*e.typicalRTT) - e.typicalRTT) / 8
}

// retune derives the peer's parameters again if the measurements have moved.
func (p *Peer) retune(now int64) {
	e := p.e
	e.retune(now)
	m := e.measured
	m.Lateness = max(m.Lateness, p.theirs.lateness)
	if !p.OnLink() {
		m.Queue = maxSlack
	}
	if r := &p.paths.rtt; r.measured() {
		m.RTT, m.Spread = p.link.dataRTT(r.base), p.spread(now)
	} else {
		*r = newRoundTrip(m.RTT)
	}
	if !m.near(p.measured) {
		p.measured = m
		p.resize(now)
	}
}

// resize works out the sizes that suit both ends and the path between them.
func (p *Peer) resize(now int64) {
	own, t := &p.e.p, &p.tuning
	link := *p.link
	link.Rate = p.rate()
	*t = own.tune(link, p.measured)
	p.mss = min(min(own.MSS, p.theirs.mss)-p.extraHeader(), p.hole.mss(own))
	if p.mss < own.MSS {
		batch := max((t.Batch+own.StateSize)/own.MSS, 1)*p.mss - own.StateSize
		t.Batch, t.Run = batch, t.Run*batch/t.Batch
	}
	if p.theirs.window != 0 {
		t.Window = min(t.Window, p.theirs.window+link.packets(p.measured.RTT))
	}
	t.Window = max(t.Window, 2*p.mss)
	for i := range p.inbound.windows {
		p.inbound.windows[i].resize(now, 2*p.mss, t.Window, p.measured.RTT, link.packetTime())
	}
}

// rate returns that of the slower of the two hosts' links.
func (p *Peer) rate() int64 { return min(p.link.Rate, cmp.Or(p.theirs.rate, math.MaxInt64)) }

// free returns the free tokens of a short flow to the peer.
func (p *Peer) free() int { return min(p.tuning.FreeBytes, p.theirs.free) }

// freeOffer returns the most free tokens that the peer's flows may use. One packet always may.
func (p *Peer) freeOffer() int {
	if bound := int(p.destinations.downlink.free.bytes); bound < maxFree {
		return max(bound/p.mss, 1) * p.mss
	}
	return maxFree
}

func (p *Peer) report() wire.Report {
	e := p.e
	return wire.Report{
		Rate:     uint32(min(max(p.link.Rate/1000, 1), math.MaxUint32)),
		Lateness: uint32(min(e.measured.Lateness, math.MaxUint32)),
		Free:     uint32(p.freeOffer()),
	}
}

func (p *Peer) receiveReport(now int64, r wire.Report) {
	if r == (wire.Report{}) {
		return
	}
	t := &p.theirs
	t.lateness, t.free, t.window = min(int64(r.Lateness), maxLateness), int(r.Free), 0
	if rate := max(int64(r.Rate)*1000, minPeerRate); rate != t.rate {
		t.rate = rate
		p.resize(now)
	}
}

// WantedBuffer returns how much the receiving socket should hold, for hosts that are late.
func (p *Params) WantedBuffer() int {
	link := p.Link
	link.Buffer = 0
	return max(p.tune(link, link.unmeasured()).Budget, 1<<20)
}

// unmeasured returns what agents that measure nothing assume.
func (l *Link) unmeasured() Measured {
	return Measured{RTT: l.RTT, Lateness: unreportedLateness, Queue: maxSlack}
}
