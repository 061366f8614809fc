package engine

import (
	"math"

	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
)

const (
	// maxFlows bounds a stream's announced flows that are not yet
	// acknowledged. Further ones join the last.
	maxFlows = 1024
	// turnBytes is how much a stream at the bottom of the ladder sends before
	// others there get a turn. None has a known end to wait for.
	turnBytes = 1 << 20
	// littleShare is the inverse of the share of the link below which a stream sends little.
	// However fast the link, more than a short flow in each period is not little.
	littleShare = 20
)

// flow is an announced part of a stream.
type flow struct {
	span
	class   Class
	arrived int64
	order   int64
}

func (src *source) announce(now, size int64, class Class) {
	end := src.written + min(size, 1<<59)
	if src.flows.len() > 0 && (src.flows.len() == maxFlows || src.flows.last().end > src.written) {
		src.flows.last().end = max(src.flows.last().end, end)
	} else if size > 0 {
		src.flows.push(flow{span{src.written, end}, class, now, src.e.nextOrder()})
	}
}

// current returns the announced flow that the next byte belongs to, or nil,
// and where that flow or the unannounced stretch ends. When all has been sent,
// it is the last flow, which may still have to resend.
func (src *source) current() (*flow, int64) {
	for ; src.cursor < src.flows.len(); src.cursor++ {
		f := src.flows.at(src.cursor)
		if src.next < f.start {
			return nil, f.start
		}
		if src.next < f.end || f.end == src.written {
			return f, f.end
		}
		src.burst = f.end
	}
	return nil, math.MaxInt64
}

// maybeReturnToTop restarts the count of bytes sent if what is about to be written is not
// part of a bulk transfer: the stream was idle, the peer has replied, or it has lately sent little.
func (src *source) maybeReturnToTop(now int64) {
	period := src.e.p.IdleReset
	replied := src.replied && src.acked == src.written
	restart := src.next == src.written && (src.written == 0 || replied || now-src.sentAt >= period)
	if now-src.periodAt >= period {
		restart = restart || src.written-min(src.periodStart, src.next) <= int64(src.peer.little())
		src.periodAt, src.periodStart = now, src.written
	}
	if restart {
		src.e.controller.count(src.next - src.burst)
		src.burst, src.burstAt, src.order = src.next, now, src.e.nextOrder()
	}
}

// little returns the most that a stream to the peer may write in Params.IdleReset without being a bulk transfer.
func (p *Peer) little() int {
	return min(max(pacing.Bytes(p.rate(), p.e.p.IdleReset)/littleShare, minRun*p.e.p.MSS), shortFlow)
}

// acknowledge records that the peer has held every byte before ack since at.
func (src *source) acknowledge(at, ack int64) {
	if ack <= src.acked {
		return
	}
	src.acked = ack
	src.resend.dropBelow(ack)
	src.resent.dropBelow(ack)
	for src.flows.len() > 0 && src.flows.at(0).end <= ack {
		f := src.flows.pop()
		src.cursor, src.burst = max(src.cursor-1, 0), max(src.burst, f.end)
		src.e.controller.count(f.end - f.start)
		src.e.app.Completed(src.stream, f.end-f.start, max(at-f.arrived, 0))
	}
	src.notify()
}

// description is what both ends schedule a flow by.
type description struct {
	Class
	sized bool
	size  int64 // bytes remaining if sized, and else bytes sent
	order int64
}

// describe returns the source's view of the flow that it is sending.
func (src *source) describe() description {
	if f, _ := src.current(); f != nil {
		size := f.end - src.next + src.resend.total
		if f.end-f.start > src.e.p.Short {
			size = max(size, src.e.p.tailSize())
		}
		return description{f.class, true, size, f.order}
	}
	return description{src.Class, false, src.next - src.burst, src.order}
}

// tailSize is the least that a long flow claims to have left. Its tail would
// gain next to nothing by holding up a short flow.
func (p *Params) tailSize() int64 { return p.Short + 1 }

// schedule returns the scheduler's view of a flow. One of unknown size counts
// as long as its rung of the ladder, so flows on one rung go in order.
func (p *Params) schedule(d *description) scheduler.Flow {
	f := scheduler.Flow{Size: d.size, Deadline: d.Deadline, Order: d.order, Tenant: d.Tenant, Priority: d.Priority}
	if !d.sized {
		if _, f.Size = p.Unsized.Level(d.size); f.Size == math.MaxInt64 {
			f.Size = 16 * max(p.bottomRung(), turnBytes)
		}
	}
	return f
}

// scheduleAt adds whether the flow can still meet its deadline.
func (p *Params) scheduleAt(now int64, d *description) scheduler.Flow {
	f := p.schedule(d)
	if d.Deadline == 0 {
		return f
	}
	var left float64
	if d.sized && d.size != p.tailSize() {
		left = float64(d.size) * 8e9 / float64(p.Rate)
	}
	f.Late = float64(d.Deadline-now) < left
	return f
}

func (p *Params) bottomRung() int64 {
	if n := len(p.Unsized.Thresholds); n > 0 {
		return p.Unsized.Thresholds[n-1]
	}
	return 0
}

// turnOver reports whether going from one count of bytes sent to another ends a turn.
func (p *Params) turnOver(from, to int64) bool {
	return from/turnBytes != to/turnBytes && to >= p.bottomRung()
}

// level returns a flow's priority, and how many bytes it may send before it is demoted.
func (p *Params) level(d *description) (uint8, int64) {
	if rank := p.Policy.Rank(p.schedule(d)); rank.Pinned {
		return min(rank.Level, p.bottomLevel()), math.MaxInt64
	}
	if d.sized {
		level, _ := p.Sized.Level(d.size)
		return level, math.MaxInt64
	}
	level, end := p.Unsized.Level(d.size)
	return level, end - d.size
}

func (p *Params) bottomLevel() uint8 { return p.Unsized.Top + uint8(len(p.Unsized.Thresholds)) }
