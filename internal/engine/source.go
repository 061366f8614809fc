package engine

import (
	"math"

	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

// maxTokens bounds the tokens that a stream keeps apart. Further ones join the last.
const maxTokens = 256

// sources is the sending side of a host: its flows that hold a token, and its link.
type sources struct {
	queue     *scheduler.Queue[*source]
	pacer     pacing.Bucket
	sentUntil int64 // when the link will have carried all that was sent
}

// source is the sending half of a stream: the paper's Algorithm 1.
//
// Credit is counted apart from stream offsets. The source spends it on the
// oldest bytes that the destination lacks, so an expired token leaves no hole.
type source struct {
	*common

	// Stream offsets: acked <= next <= written.
	acked, next, written int64
	edge                 int64 // the end of the destination's buffer
	freeEdge             int64 // the end of the free tokens
	unheard              int64 // this flow's part of outbound.unheard
	resend               ranges
	resent               ranges // sent at least twice

	// Credit: spent <= credit.
	spent, credit int64
	told          int64 // the credit that the destination was last asked for
	tokens        fifo[token]

	flows                 fifo[flow]
	cursor                int   // flows before this one have been sent
	burst, burstAt        int64 // where and when the unannounced bytes began
	periodStart, periodAt int64 // the same, of the period over which the stream's rate is judged
	order                 int64
	entry                 scheduler.Entry[*source]

	// With a controller.
	request *request
	pass    int64 // bytes before this offset need no grant
	matched int64 // bytes before this offset are of a flow that has had a grant
	held    bool  // new bytes wait for a grant

	sentAt, retryAt int64
	seq             uint32
	backoff, level  uint8

	fresh                  bool // bytes were written to a drained stream
	rtsDue, probeDue       bool
	hurried                bool
	pending                bool // it is counted in outbound.pending
	fin, finSent, finAcked bool
	err                    wire.Code
	peerRead               int64
}

type token struct {
	end, expires int64
	floor        uint8 // the best level allowed
	lifted       bool
}

func (src *source) ended() bool { return src.finAcked || src.err != 0 }

// limit returns the end of the new bytes that may be sent.
func (src *source) limit() int64 {
	if src.held {
		return src.next
	}
	return min(src.written, src.edge)
}

// free returns the bytes that may go without a token.
func (src *source) free() int64 { return min(src.freeEdge, src.limit()) - src.next }

// need returns the bytes that wait for a token.
func (src *source) need() int64 {
	return src.resend.total + max(0, src.limit()-max(src.next, src.freeEdge))
}

func (src *source) sendable() bool {
	return src.free() > 0 || src.credit > src.spent && src.need() > 0
}

// prepare takes in what the application and the destination have
// done, and reports whether an RTS is due.
func (src *source) prepare(now int64) bool {
	if src.ended() {
		src.rank(now)
		return false
	}
	if src.seq == 0 && src.edge == 0 {
		src.edge = int64(src.peer.tuning.Window + src.peer.free())
	}
	if src.fresh {
		src.addFreeTokens()
	}
	src.rtsDue = src.dropSurplus() && src.e.p.Notify || src.rtsDue
	src.rank(now)
	if src.retryAt == Never && src.awaitsDirectAck() {
		src.armDirectRetry(now)
	} else if src.retryAt == Never && src.unconfirmed() {
		src.armRetry(now)
	}
	if src.sendable() {
		// The data will carry the state, but a flow that needs tokens asks at once.
		return src.rtsDue || src.probeDue || src.id == 0 && src.need() > 0
	}
	return src.rtsDue || src.probeDue || src.id == 0 ||
		src.need() > 0 && src.told <= src.spent ||
		src.fin && !src.finSent && src.next == src.written
}

// addFreeTokens lets a new flow start without waiting for a round trip.
func (src *source) addFreeTokens() {
	src.fresh = false
	size := src.written - src.next
	if f, end := src.current(); f != nil {
		size = end - src.next
	}
	free := int64(src.peer.free())
	allowance := min(free, 2*free-(src.next-src.acked))
	if size > max(free, src.e.p.Short) {
		allowance = min(allowance, int64(src.peer.tuning.FreeLead))
	}
	src.freeEdge = src.next + max(allowance, 0)
}

// dropSurplus gives up credit that there is nothing to spend on.
func (src *source) dropSurplus() bool {
	if src.credit == src.spent || src.need() > 0 {
		return false
	}
	for src.spent = src.credit; src.tokens.len() > 0; {
		src.tokens.pop()
	}
	return true
}

func (src *source) rank(now int64) {
	if c := src.e.controller; c != nil && src.peer.OnLink() {
		c.consult(now, src)
	}
	src.countPending(!src.done && src.unconfirmed() && !src.awaitsRoom())
	switch {
	case src.done || src.ended() || src.next == src.written && src.resend.total == 0:
		src.peer.sources.queue.Done(now, &src.entry)
	case src.sendable():
		d := src.describe()
		src.peer.sources.queue.Set(now, &src.entry, src.e.p.scheduleAt(now, &d))
	default:
		src.peer.sources.queue.Remove(now, &src.entry)
	}
}

func (src *source) receiveToken(now int64, p *wire.Packet) {
	all := p.Flags&wire.FlagFin != 0
	src.skipDirect(p.Ack)
	if p.Ack > src.next && src.direct != nil {
		return // it overtook the program's word that it had sent those bytes
	}
	if p.Ack > src.next || all && !src.finSent {
		src.e.Stats.Invalid++
		return
	}
	src.answered = true
	if src.ended() {
		return
	}
	if at := now - int64(p.Hold); all {
		src.delivered(at)
	} else if p.Ack >= src.acked {
		if p.Ack > src.acked || p.Ack+int64(p.Room) > src.edge {
			src.backoff, src.retryAt = 0, Never
		}
		src.acknowledge(at, p.Ack)
		src.edge = p.Ack + int64(p.Room)
	}
	if p.Length > 0 {
		src.queueResend(now, max(p.Offset, src.acked), min(p.Offset+int64(p.Length), src.next))
	}
	if p.Credit > src.credit {
		src.addToken(now, p)
	}
	src.touch()
}

func (src *source) delivered(at int64) {
	src.acknowledge(at, src.written)
	if src.burst < src.written {
		src.e.controller.count(src.written - src.burst)
		src.e.app.Completed(src.stream, src.written-src.burst, max(at-src.burstAt, 0))
	}
	src.finAcked = true
	src.notify()
}

func (src *source) queueResend(now, start, end int64) {
	if start >= end || len(src.resend.spans) >= maxGaps {
		return
	}
	if src.resent.has(start) {
		src.peer.suspectBlackHole(now)
	}
	src.resend.add(start, end)
	src.lostDirect(start)
}

func (src *source) addToken(now int64, p *wire.Packet) {
	src.credit = p.Credit
	t := token{p.Credit, now + src.peer.tuning.TokenLife, p.Level, p.Flags&wire.FlagLifted != 0}
	if src.tokens.len() == maxTokens {
		*src.tokens.last() = t
	} else {
		src.tokens.push(t)
	}
	if src.e.p.Notify {
		src.e.wake(&src.timer, t.expires)
	}
}

// expireTokens drops the tokens that were not used in time.
func (src *source) expireTokens(now int64) (expired bool) {
	for src.tokens.len() > 0 && src.tokens.at(0).expires <= now {
		end := src.tokens.pop().end
		src.told += end - src.spent // the destination finds out by itself, unless it is notified
		src.spent, expired = end, true
		src.e.Stats.TokensExpired++
	}
	if expired && src.e.p.Notify {
		src.rtsDue = true
		src.touch()
	}
	return expired
}

// readyFor returns when the link is free for a source.
func (all *sources) readyFor(src *source) int64 {
	if src.free() > 0 && src.written <= src.freeEdge {
		return all.pacer.Ready() - src.e.p.Lead
	}
	return all.pacer.Ready()
}

// next returns the best flow that holds a token, if the link is idle.
func (all *sources) next(now int64) (src *source, lifted bool) {
	for {
		entry, lifted := all.queue.Next(now)
		if entry == nil || all.readyFor(entry.Value) > now {
			return nil, false
		}
		switch src := entry.Value; {
		case src.free() > 0 && src.unheard == 0 && src.freeExhausted():
			src.freeEdge = src.next
			src.rank(now)
			src.touch()
		case src.expireTokens(now) && !src.sendable():
			src.rank(now)
		default:
			return src, lifted
		}
	}
}

// deadline returns when next will have a flow.
func (all *sources) deadline(now int64) int64 {
	if entry, _ := all.queue.Next(now); entry != nil {
		return all.readyFor(entry.Value)
	}
	return Never
}

// longFlow returns the size above which a flow to the peer can afford to meet a bad path.
func (p *Peer) longFlow() int64 { return max(int64(p.tuning.Window), p.e.p.Short) }

// flowSize returns the whole size of the current flow, as far as it is known.
func (src *source) flowSize() int64 {
	if f, _ := src.current(); f != nil {
		return f.end - f.start
	}
	return src.written - src.burst
}

func (src *source) sendData(now int64, out *Out, lifted bool) {
	e, p := src.e, &out.Packet
	src.peer.address(out, wire.Data, src.peer.paths.forData(now, src.flowSize(), src.peer.longFlow()))
	before := src.describe()
	level, limit := e.p.level(&before)
	limit = min(limit, int64(src.peer.Batch()))
	if free := src.free(); free > 0 {
		p.Flags = wire.FlagFree
		src.takeNew(p, min(limit, free))
		e.Stats.FreeBytes += uint64(p.Length)
		src.unheard, src.peer.outbound.unheard = src.unheard+int64(p.Length), src.peer.outbound.unheard+int64(p.Length)
	} else {
		t := src.tokens.peek()
		level = max(level, min(t.floor, e.p.bottomLevel()))
		src.spend(p, min(limit, src.credit-src.spent))
		if t.lifted {
			level = e.p.Sized.Top
		}
	}
	if lifted {
		level = e.p.Sized.Top
		e.Stats.LiftedBytes += uint64(p.Length)
	}
	if e.controller != nil {
		level = e.controller.mark(src, p, level)
	}
	src.level, out.Level, out.Stream = level, level, src.stream
	src.sentAt, src.replied, src.backoff = now, false, 0
	if !before.sized && e.p.turnOver(before.size, src.next-src.burst) {
		src.order = e.nextOrder()
	}
	src.fillState(now, p)
	src.peer.sampleData(now, out)
	src.chargeData(now, p)
	src.peer.sources.queue.Served(now, &src.entry, int(p.Length), lifted)
	src.rank(now)
	if src.resend.total == 0 && src.fin && !src.finSent && src.next == src.written {
		src.touch()
	}
}

// takeNew puts up to limit bytes that were never sent into p.
func (src *source) takeNew(p *wire.Packet, limit int64) {
	_, end := src.current()
	end = min(end, src.next+limit, src.written, src.edge)
	p.Offset, p.Length, src.next = src.next, int32(end-src.next), end
}

// spend puts up to limit bytes into p, lost ones first, and pays with credit.
func (src *source) spend(p *wire.Packet, limit int64) {
	if src.resend.total == 0 {
		src.takeNew(p, limit)
	} else {
		lost := src.resend.spans[0]
		end := min(lost.end, lost.start+limit)
		p.Offset, p.Length = lost.start, int32(end-lost.start)
		src.resend.dropBelow(end)
		if len(src.resent.spans) < maxGaps {
			src.resent.add(lost.start, end)
		}
		src.e.Stats.ResentBytes += uint64(p.Length)
	}
	src.spent += int64(p.Length)
	for src.tokens.len() > 0 && src.tokens.at(0).end <= src.spent {
		src.tokens.pop()
		src.e.Stats.TokensUsed++
	}
	src.dropSurplus()
}

func (src *source) chargeData(now int64, p *wire.Packet) {
	e, n := src.e, int(p.Length)
	e.Stats.SentBytes[p.Level] += uint64(n)
	if p.Flags&wire.FlagOpen != 0 {
		n += (n - 1) / (src.peer.mss - e.p.StateSize) * e.p.StateSize
	}
	src.peer.sources.charge(now, e.wireSize(src.peer, n), src.peer.link.Rate)
}

func (src *source) sendRTS(now int64, out *Out) {
	pkt := &out.Packet
	src.peer.address(out, wire.RTS, src.peer.controlPath(now, src.probeDue))
	pkt.Offset = src.next
	if src.probeDue {
		pkt.Flags, src.probeDue, out.Level = wire.FlagProbe, false, src.probeLevel(now)
		src.e.Stats.Probes++
		src.peer.sampleProbe(now, out)
	}
	src.fillState(now, pkt)
}

// fillState tells the destination all that it needs to schedule the stream.
func (src *source) fillState(now int64, p *wire.Packet) {
	if src.id == 0 {
		src.peer.name(src.stream)
		src.opened = now
	}
	d := src.describe()
	need := min(src.need(), math.MaxInt32)
	src.seq++
	src.told, src.rtsDue = src.spent+need, false
	p.Stream, p.Port, p.Seq, p.Level = src.id, src.port, src.seq, src.level
	p.Credit, p.Need, p.Size, p.Tenant, p.Priority = src.spent, uint32(need), d.size, d.Tenant, d.Priority
	if d.Deadline != 0 {
		p.Deadline = max(d.Deadline-now, 1)
	}
	p.Flags |= wire.FlagState | flagIf(d.sized, wire.FlagSized)
	if !src.answered {
		p.Flags |= wire.FlagOpen | flagIf(src.oneWay, wire.FlagOneWay)
	}
	if p.Offset+int64(p.Length) == src.written {
		p.Flags |= flagIf(src.fin, wire.FlagFin) | flagIf(src.hurried, wire.FlagProbe)
		src.finSent, src.hurried = src.fin, false
	}
	src.armRetry(now)
}

func flagIf(on bool, f wire.Flags) wire.Flags {
	if on {
		return f
	}
	return 0
}
