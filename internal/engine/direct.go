package engine

import (
	"math"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

// On the direct path a program spends free tokens itself, and the engine hears of it up to
// direct.Interval later. It then does what it would have done at the time: it charges the link
// and the tenant, acknowledges, and repairs. So the times here may lie in the past.

// maxDirectDebt bounds how long the link is held for bytes that programs say they have sent. The engine cannot check that.
const maxDirectDebt = 4 * direct.Interval

// NextInterval returns the end of the direct.Interval that a time lies in.
// All that is due for direct bytes falls on these times, so that one wake-up serves every stream.
func NextInterval(at int64) int64 { return (at/direct.Interval + 1) * direct.Interval }

// DirectOpensAt returns the time from which programs may send directly. They go ahead of the pacer by two batches,
// but ahead of no flow that the engine might have sent first. Under SRPT, those are the short and the starved ones.
func (e *Engine) DirectOpensAt(now int64) int64 {
	yields := queued(&e.sources, &e.destinations)
	if _, bySize := e.p.Policy.(scheduler.SRPT); bySize {
		next, lifted := e.sources.queue.Next(now)
		yields = next != nil && (lifted || next.Value.flowSize() <= e.p.Short)
	}
	if yields {
		return now + direct.Interval
	}
	return e.sources.pacer.Ready() - e.p.Lead - pacing.Time(e.p.Rate, 2*e.p.Batch)
}

// DirectTerms returns what the program may send directly in the stream's own class. It leaves the rungs' TOS to the caller.
func (s *Stream) DirectTerms() direct.Terms {
	p, peer := &s.e.p, s.peer
	limit := min(int64(peer.free()), p.Short, direct.MaxBytes)
	if s.e.controller != nil && peer.OnLink() {
		limit = min(limit, int64(unscheduledPackets*peer.mss))
	}
	if s.out.freeExhausted() {
		limit = 0
	}
	t := direct.Terms{
		Sized: s.directLadder(true, limit), Unsized: s.directLadder(false, limit),
		Little: uint32(peer.little()), IdleReset: uint32(min(p.IdleReset/1000, math.MaxUint32)),
		MSS: uint16(peer.mss), Batch: uint16(min(max(peer.tuning.Batch, peer.mss), math.MaxUint16)),
	}
	if peer.Unbatched() {
		t.Batch = t.MSS
	}
	if peer.OnLink() {
		t.Rate = peer.report().Rate
	}
	return t
}

func (s *Stream) directLadder(sized bool, limit int64) (ladder direct.Ladder) {
	p := &s.e.p
	d := description{Class: s.Class, sized: sized}
	for i := range ladder {
		level, _ := p.level(&d)
		_, end := p.Unsized.Level(d.size)
		if sized {
			_, end = p.Sized.Level(d.size)
		}
		last := end
		if sized {
			last-- // a flow that reaches a threshold starts below it
		}
		ladder[i] = direct.Rung{End: uint32(min(last, limit)), Level: level}
		d.size = min(end, math.MaxInt64-1)
	}
	return ladder
}

// WriteDirect is Write for n bytes that the program sent itself, at a time and a level,
// with an ACK of all that it had read. If earlier bytes still wait, they are sent again behind those.
func (s *Stream) WriteDirect(at int64, n int, level uint8, read int64) {
	src, e := &s.out, s.e
	waiting := src.next < src.written
	s.Write(at, n)
	if waiting || src.next == src.written || s.direct == nil {
		return
	}
	d := src.describe()
	all := s.peer.sources
	if all.pacer.Ready() < at+maxDirectDebt {
		all.charge(at, e.wireSize(s.peer, n), s.peer.link.Rate)
	}
	all.queue.Set(at, &src.entry, e.p.scheduleAt(at, &d))
	all.queue.Served(at, &src.entry, n, false)
	e.Stats.SentBytes[level] += uint64(n)
	e.Stats.FreeBytes += uint64(n)
	e.Stats.DirectSent += uint64(n)

	src.next, s.direct.sent = src.written, src.written
	src.fresh, src.replied = false, false
	src.sentAt, src.level, src.backoff = at, level, 0
	src.rank(at)
	s.in.ackedDirect(read)
}

// ackedDirect drops the ACK that is due, if the program's own has said all that it would.
func (dst *destination) ackedDirect(read int64) {
	if read != dst.received || dst.received != dst.high || dst.probed || dst.complete() || dst.peer.offered != dst.peer.freeOffer() {
		return
	}
	if dst.edge != 0 {
		dst.edge += read - dst.acked // as AckDirect does at the source
	}
	dst.acked = read
	if dst.edge == 0 || dst.edge-read > int64(dst.room()/2) {
		dst.ackAt = Never
	}
}

// AckDirect takes the far program's word that it had read so many bytes at a time.
// Reading made as much room as it acknowledges.
func (s *Stream) AckDirect(at, read int64) {
	if s.direct == nil || !s.answered { // an unanswered stream may yet start again from its first byte
		return
	}
	src := &s.out
	src.skipDirect(read)
	read = min(read, src.next)
	if src.ended() || read <= src.acked {
		return
	}
	src.edge += read - src.acked
	src.backoff, src.retryAt = 0, Never
	src.settleFree()
	src.acknowledge(at, read)
	s.touch()
}

// skipDirect takes the far end's word that it has the bytes before end. The program may have sent some
// that the engine took for ordinary ones, as when a path closes. They must not wait for tokens: none would come.
func (src *source) skipDirect(end int64) {
	if src.direct != nil && !src.ended() && src.next < end && end <= src.written {
		src.next = end
		src.touch()
	}
}

// awaitsDirectAck reports whether only bytes that the program sent are unconfirmed.
func (src *source) awaitsDirectAck() bool {
	return src.direct != nil && src.backoff == 0 && !src.fin && src.acked < src.written && src.written == src.direct.sent
}

// armDirectRetry gives the far agent its interval to acknowledge in.
// That may have passed before this engine heard of the bytes.
func (src *source) armDirectRetry(now int64) {
	wait := src.retryWait()
	src.retryAt = max(NextInterval(src.sentAt+direct.Interval+wait), now+wait)
	src.e.wake(&src.timer, src.retryAt)
}

func (src *source) lostDirect(start int64) {
	if d := src.direct; d != nil && start < d.sent {
		d.lost = true
		src.notify()
	}
}

// DirectLost reports whether bytes that the program sent have had to be sent again, since its last Offer.
func (s *Stream) DirectLost() bool { return s.direct != nil && s.direct.lost }

// ReadDirect says that at a time, the program had read all bytes before end, the last of which came to it directly at a level.
func (s *Stream) ReadDirect(now, at, end int64, level uint8) {
	dst, e := &s.in, s.e
	n := end - dst.received
	if s.done || dst.ended() || n <= 0 {
		return
	}
	if dst.size >= 0 && end > dst.size { // the far program sent more than it told its agent
		e.Stats.Invalid++
		s.Abort(now, wire.CodeProtocol)
		return
	}
	dst.extend(at, end, level)
	dst.gaps.fill(0, dst.received, end)
	dst.advance(at)

	size := dst.countArrival(level, int(n))
	e.Stats.DirectReceived += uint64(n)
	dst.peer.destinations.downlink.arrive(at, pacing.Time(dst.peer.link.Rate, size), int(n), dst.peer, dst.peer.link.packetTime())
	if dst.seq == 0 { // the source's agent has described no flow yet
		dst.flow.Class = s.Class
	}
	dst.chargeFree(at, int(n), size)
	dst.rank(now)

	if whole := dst.received == dst.high; dst.complete() || dst.hurried && whole {
		dst.hurried = false
		dst.ackNow(now, false)
	} else if dst.ackAt == Never {
		dst.ackAt = NextInterval(at)
		e.wake(&dst.timer, dst.ackAt)
	}
}

// AwaitsDirect reports whether bytes are missing that the program may be about to read directly. The App should say so without delay.
func (s *Stream) AwaitsDirect() bool { return s.in.awaitsDirect() }

func (dst *destination) awaitsDirect() bool {
	return dst.direct != nil && dst.direct.ours.Port != 0 && dst.received < dst.high && !dst.ended()
}
