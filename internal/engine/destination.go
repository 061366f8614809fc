package engine

import (
	"math"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

// maxAhead is how far beyond what has arrived a source may claim to have sent.
const maxAhead = 1 << 28

// destinations is the receiving side of a host: its flows that could use a token, and its link.
type destinations struct {
	queue     *scheduler.Queue[*destination]
	pacer     pacing.Bucket
	granted   int64              // unanswered credit of flows that are not downgraded
	leader    *destination       // the best flow that holds credit
	arrivals  [dscp.Levels]int64 // link time that data has taken, by level
	downlink  downlink
	drainedAt int64
}

// destination is the receiving half of a stream: the paper's Algorithm 2.
type destination struct {
	*common

	// Stream offsets: received <= high. Between them lie the gaps.
	received, high int64
	size           int64 // -1 until the end is known
	gaps           gaps
	level          uint8 // of the latest packet
	freeEnd        int64 // where the flow's free tokens end, as far as is known
	floor          uint8 // the lowest level that a token allowed: bytes may still wait there

	// Credit: spent, writtenOff <= granted.
	granted    int64
	spent      int64 // as the source last said
	writtenOff int64 // presumed expired
	want       int64 // as the source last said
	counted    int64 // this flow's part of destinations.granted
	lapsed     int64 // and of inbound.lapsed

	flow  description
	class uint8 // the level that flow calls for
	seq   uint32
	entry scheduler.Entry[*destination]

	stallAt              int64
	resumeAt             int64 // Never unless its window spaces out its tokens
	stalls               uint8
	downgraded, deferred bool

	ackAt, advancedAt int64
	acked, edge       int64 // as last told
	probed            bool
	hurried           bool // a probe overtook data, whose ACK must not wait either

	closed bool // the application reads no more
	read   int64
	err    wire.Code
}

func (dst *destination) complete() bool { return dst.received == dst.size }

func (dst *destination) ended() bool { return dst.closed || dst.err != 0 || dst.complete() }

func (dst *destination) room() int { return dst.e.app.Room(dst.stream) }

func (dst *destination) outstanding() int64 { return dst.granted - max(dst.spent, dst.writtenOff) }

// demand returns the credit that the source still waits for.
func (dst *destination) demand() int64 {
	return dst.want + max(dst.writtenOff-dst.spent, 0) - dst.granted
}

// receive handles a Data packet or an RTS, and reports whether it kept to the protocol.
func (dst *destination) receive(now int64, in *In) (valid bool) {
	p := &in.Packet
	end, fin := p.Offset+int64(p.Length), p.Flags&wire.FlagFin != 0
	dst.answered = true
	switch {
	case dst.aborting():
		return true
	case dst.complete():
		dst.e.Stats.DuplicateBytes += uint64(p.Length)
		if p.Flags&wire.FlagProbe != 0 {
			dst.ackNow(now, true)
		}
		return true
	case dst.closed:
		dst.reset, dst.resetDue = wire.CodeClosed, true
		dst.touch()
		return true
	case end > dst.received+maxAhead || fin && end < dst.high || dst.size >= 0 && end > dst.size:
		return false
	}
	if fin {
		dst.size = end
	}
	if p.Flags&wire.FlagState != 0 && int32(p.Seq-dst.seq) > 0 {
		dst.receiveState(now, p)
	}
	dst.extend(now, end, p.Level)
	if p.Length > 0 {
		dst.chargeArrival(now, in)
		awaited := dst.gaps.awaited
		dst.store(now, p.Offset, end)
		if dst.gaps.awaited < awaited && dst.high-end >= int64(dst.peer.tuning.Batch) { // overtaken by a batch, and not lost
			dst.peer.observeSpread(now)
		}
	}
	dst.watchNewGap(now)
	dst.rank(now)
	dst.planAck(now, p)
	if dst.awaitsDirect() {
		dst.notify()
	}
	return true
}

func (dst *destination) receiveState(now int64, p *wire.Packet) {
	sized := p.Flags&wire.FlagSized != 0
	if dst.want <= dst.spent && dst.received == dst.high { // a flow starts
		dst.freeEnd = dst.high + int64(min(dst.peer.tuning.FreeBytes, dst.peer.freeOffer()))
	}
	if dst.want <= dst.spent || !sized && dst.e.p.turnOver(dst.flow.size, p.Size) {
		dst.flow.order = dst.e.nextOrder()
	}
	dst.flow.Class = Class{Tenant: p.Tenant, Priority: p.Priority}
	if p.Deadline != 0 {
		dst.flow.Deadline = now + p.Deadline
	}
	dst.flow.sized, dst.flow.size, dst.seq = sized, p.Size, p.Seq
	dst.class, _ = dst.e.p.level(&dst.flow)
	if spent := min(p.Credit, dst.granted); spent > dst.spent {
		dst.spent, dst.downgraded, dst.stalls, dst.peer.inbound.spentAt = spent, false, 0, now
		dst.armStall(now)
	}
	dst.want = dst.spent + int64(p.Need)
}

// chargeArrival accounts for the link time that a Data packet took.
func (dst *destination) chargeArrival(now int64, in *In) {
	e, p := dst.e, &in.Packet
	n, size := int(p.Length), dst.countArrival(p.Level, int(p.Length))
	if in.Marked {
		e.Stats.MarkedBytes += uint64(n)
	}
	dst.observeArrival(now, in, size)
	if p.Flags&wire.FlagFree != 0 {
		dst.freeEnd = max(dst.freeEnd, p.Offset+int64(n))
		dst.chargeFree(now, n, size)
	}
}

// countArrival counts n bytes of payload, and returns their size on the link.
func (dst *destination) countArrival(level uint8, n int) (size int) {
	size = dst.e.wireSize(dst.peer, n)
	dst.e.Stats.ReceivedBytes[level] += uint64(n)
	dst.peer.destinations.arrivals[level] += pacing.Time(dst.peer.link.Rate, size)
	return size
}

// chargeFree has n bytes that came on free tokens, and took size of the link, delay the next token and count for their tenant.
func (dst *destination) chargeFree(now int64, n, size int) {
	e, all := dst.e, dst.peer.destinations
	if !e.p.ChargeFree {
		return
	}
	// The debt is capped, so that tokens resume soon after a burst.
	if all.pacer.Ready() < now+e.p.TokenLead+2*e.p.Downgrade {
		all.pacer.Take(now, size)
	}
	all.queue.Set(now, &dst.entry, e.p.scheduleAt(now, &dst.flow))
	all.queue.Served(now, &dst.entry, n, false)
}

func (dst *destination) planAck(now int64, p *wire.Packet) {
	probe, whole := p.Flags&wire.FlagProbe != 0, dst.received == dst.high
	hurried := dst.hurried && whole
	dst.hurried = (dst.hurried || probe) && !whole
	switch {
	case dst.complete():
		dst.notify()
		dst.ackNow(now, probe)
	case probe || hurried || dst.received-dst.acked >= int64(dst.peer.tuning.AckBytes) && dst.demand() <= 0:
		dst.ackNow(now, probe)
	case dst.ackAt == Never:
		dst.ackAt = now + dst.peer.tuning.AckDelay
		dst.e.wake(&dst.timer, dst.ackAt)
	}
}

func (dst *destination) ackNow(now int64, probed bool) {
	dst.ackAt, dst.probed = now, dst.probed || probed
	dst.touch()
}

// consumed tells the source of new room before it runs out.
func (dst *destination) consumed(now int64) {
	if dst.done || dst.ended() || dst.edge == 0 {
		return
	}
	if room := int64(dst.room()); room > 0 && dst.edge-dst.received <= room/2 {
		dst.ackNow(now, false)
	}
	if dst.gaps.ripe > 0 {
		dst.rank(now)
	}
}

// nextGrant returns the size of the flow's next token, or 0 if it needs none,
// and the gap that the token is for, if any.
func (dst *destination) nextGrant() (int64, *gap) {
	run := int64(min(dst.peer.tuning.Run, dst.credit()/2))
	if g, room := dst.lostGap(); g != nil {
		return min(run, room, g.end-g.start), g
	}
	return max(min(run, dst.demand()), 0), nil
}

// eligible reports whether the flow needs a token and may have one.
func (dst *destination) eligible() bool {
	n, _ := dst.nextGrant()
	return n > 0 && !dst.downgraded && !dst.deferred && dst.resumeAt == Never && dst.outstanding()+n <= dst.allowance()
}

// short reports whether the inbound flow is exempt from the peer's window. Its few
// bytes go at a high priority, so they neither cause the core's queues nor wait in them.
func (dst *destination) short() bool { return dst.e.p.Short > 0 && dst.flow.size <= dst.e.p.Short }

// window returns the peer's window for the inbound flow's level.
func (dst *destination) window() *window { return &dst.peer.inbound.windows[dst.class] }

// credit returns how much unanswered credit the inbound flow may hold.
func (dst *destination) credit() int {
	if dst.short() {
		return dst.peer.tuning.Window
	}
	return dst.window().credit()
}

// allowance returns how much unanswered credit the flow may hold. Any packet that gets
// through answers for all before it, such as one on the quickest path, or an RTS. So
// what is still missing counts too, or it would pile up in some queue without bound.
func (dst *destination) allowance() int64 {
	w, awaited := int64(dst.credit()), dst.gaps.awaited
	if len(dst.peer.paths.all) == 1 && w == int64(dst.peer.tuning.Window) {
		return w
	}
	return min(w, min(2*w, int64(dst.peer.tuning.Window))-awaited)
}

// rank keeps the flow's place among the pending RTSs, and its share of the budget, up to date.
func (dst *destination) rank(now int64) {
	e := dst.e
	over := dst.done || dst.ended()
	var counted, lapsed int64
	if !over && dst.downgraded {
		lapsed = dst.outstanding()
	} else if !over {
		counted = dst.weigh(dst.outstanding())
	}
	dst.peer.inbound.lapsed, dst.lapsed = dst.peer.inbound.lapsed+lapsed-dst.lapsed, lapsed
	dst.peer.destinations.granted, dst.counted = dst.peer.destinations.granted+counted-dst.counted, counted
	if counted == 0 && dst.peer.destinations.leader == dst {
		dst.peer.destinations.leader = nil
	}
	switch {
	case over || dst.want <= dst.spent && dst.received == dst.high:
		dst.peer.destinations.queue.Done(now, &dst.entry)
	case dst.eligible():
		dst.peer.destinations.queue.Set(now, &dst.entry, e.p.scheduleAt(now, &dst.flow))
	default:
		dst.peer.destinations.queue.Remove(now, &dst.entry)
	}
}

// weigh returns what credit takes of the budget. A distant peer needs more for the same share of the link.
func (dst *destination) weigh(credit int64) int64 {
	if typical, own := int64(dst.e.p.Window), int64(dst.peer.tuning.Window); own > typical {
		return (credit*typical + own - 1) / own
	}
	return credit
}

func (all *destinations) affords(dst *destination) bool {
	n, _ := dst.nextGrant()
	return all.granted == 0 || all.granted+dst.weigh(n) <= int64(dst.e.p.Budget)
}

// tokenReadyFor returns when the flow may have its next token. A short one goes
// ahead of the pacer, or it would wait out the tokens of the flow that it displaces.
// A lifted one does not wait: its share is small, and free data may keep the pacer in debt for good.
func (all *destinations) tokenReadyFor(now int64, dst *destination, lifted bool) int64 {
	switch p := &dst.e.p; {
	case lifted:
		return now
	case dst.flow.size <= p.Short:
		return all.pacer.Ready() - p.TokenLead
	}
	return all.pacer.Ready()
}

// poll grants a token to the best flow, at the rate of the link.
func (all *destinations) poll(now int64, out *Out) bool {
	for {
		entry, lifted := all.queue.Next(now)
		if entry == nil || all.tokenReadyFor(now, entry.Value, lifted) > now {
			return false
		}
		dst := entry.Value
		if dst.peer.inbound.silent && !dst.deferred {
			dst.deferGrants()
		} else if at := dst.window().pausedUntil; now < at && !dst.short() {
			dst.resumeAt = at
			dst.e.wake(&dst.timer, at)
		}
		if !dst.eligible() { // held back just now, or the window or the buffer has shrunk
			dst.rank(now)
			continue
		}
		if !all.affords(dst) {
			return false
		}
		dst.grant(now, out, lifted)
		return true
	}
}

// deadline returns when poll will have a token.
func (all *destinations) deadline(now int64) int64 {
	if entry, lifted := all.queue.Next(now); entry != nil && all.affords(entry.Value) {
		return all.tokenReadyFor(now, entry.Value, lifted)
	}
	return Never
}

func (dst *destination) grant(now int64, out *Out, lifted bool) {
	e := dst.e
	n, lost := dst.nextGrant()
	dst.granted += n
	if !dst.short() {
		dst.window().granted(now, n, dst.peer.measured.RTT)
	}
	dst.sendToken(now, out, dst.peer.controlPath(now, lost != nil && lost.tries > 0))
	if lost != nil {
		out.Packet.Offset, out.Packet.Length = lost.start, int32(n)
		dst.want += n
		dst.reissued(now, lost.start, n)
		e.Stats.TokensReissued++
	}
	out.Packet.Flags |= flagIf(lifted, wire.FlagLifted)
	if e.p.Backup && !lifted {
		out.Packet.Level = dst.bestLevel()
		dst.floor = max(dst.floor, out.Packet.Level)
	}
	e.Stats.TokensIssued++
	dst.peer.destinations.pacer.Take(now, e.wireSize(dst.peer, int(n))+e.p.TokenGap)
	dst.peer.destinations.queue.Served(now, &dst.entry, int(n), lifted)
	dst.rank(now)
	dst.armStall(now)
}

// bestLevel returns the best level that the flow may use. Behind a better flow that
// holds credit it is only a backup, in case that one's source is busy.
func (dst *destination) bestLevel() uint8 {
	e := dst.e
	if dst.peer.destinations.leader == nil || !dst.peer.destinations.leader.entry.Before(&dst.entry) {
		dst.peer.destinations.leader = dst
		return 0
	}
	level, _ := e.p.level(&dst.peer.destinations.leader.flow)
	return min(level+1, e.p.bottomLevel())
}

// sendToken fills out with the destination's progress and all the credit granted so far.
func (dst *destination) sendToken(now int64, out *Out, path uint8) {
	p := &out.Packet
	dst.peer.address(out, wire.Token, path)
	p.Stream, p.Credit, p.Ack = dst.id, dst.granted, dst.received
	p.Hold = uint32(min(now-dst.advancedAt, math.MaxUint32))
	if dst.complete() {
		p.Flags = wire.FlagFin
	} else if !dst.closed {
		p.Room = uint32(dst.room())
	}
	dst.acked, dst.edge = dst.received, dst.received+int64(p.Room)
	dst.ackAt, dst.probed = Never, false
	dst.peer.finishControl(now, out)
}

func (dst *destination) armStall(now int64) {
	wait := dst.peer.tuning.Downgrade
	if dst.demand() <= 0 {
		wait = dst.peer.tuning.Reissue
	}
	dst.stallAt = now + min(wait<<dst.stalls, max(wait, maxRetry))
	dst.e.wake(&dst.timer, dst.stallAt)
}

// downgrade deals with a flow that leaves its tokens unanswered, so that the
// link goes to other sources (the paper's Figure 1).
func (dst *destination) downgrade(now int64) {
	e := dst.e
	switch {
	case e.p.Notify && !dst.downgraded && dst.lagging(now):
	case e.p.Notify:
		// The source will say when it has used or lost them. The token is
		// repeated in case it never arrived.
		if !dst.downgraded {
			e.Stats.Downgrades++
		}
		dst.downgraded, dst.stalls = true, min(dst.stalls+2, 20)
		dst.peer.inbound.silent = now-dst.peer.heard >= dst.peer.tuning.Downgrade
		dst.ackNow(now, true)
	case dst.demand() <= 0:
		dst.writtenOff = dst.granted // the last tokens are issued again
	case !dst.eligible():
		dst.writtenOff = dst.granted - max(dst.outstanding()-int64(dst.peer.tuning.Run), 0) // room for one probe token
		e.Stats.Downgrades++
	}
	dst.armStall(now)
}

func (dst *destination) expire(now int64) {
	if dst.ackAt <= now {
		dst.touch()
	}
	if dst.ended() {
		dst.stallAt, dst.resumeAt, dst.gaps.ripenAt = Never, Never, Never
		return
	}
	if dst.resumeAt <= now {
		dst.resumeAt = Never
	}
	if dst.stallAt <= now {
		if dst.stallAt = Never; dst.outstanding() > 0 {
			dst.downgrade(now)
		}
	}
	if dst.gaps.ripenAt <= now {
		dst.ripen(now)
	}
	dst.rank(now)
}

func (dst *destination) deadline(now int64) int64 {
	at := min(dst.stallAt, dst.resumeAt, dst.gaps.ripenAt)
	if dst.ackAt > now {
		at = min(at, dst.ackAt)
	}
	return at
}
