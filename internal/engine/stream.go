package engine

import (
	"net/netip"

	"github.com/phost-transport/phost/internal/pqueue"
	"github.com/phost-transport/phost/wire"
)

// Stream is a connection: a sequence of flows in each direction. This host is
// the source of one direction and the destination of the other.
type Stream struct {
	User any // for the App
	common
	out source
	in  destination

	prev, next *Stream // the peer's list
	moves      uint8   // times that it moved to a restarted peer
}

// common is what both directions of a stream may use. Neither reaches the other through it: see TestAlgorithmsKeepApart.
type common struct {
	Class Class // of outbound bytes that are not announced; Accept may change it

	stream *Stream // for the App
	e      *Engine
	peer   *Peer
	id     uint64 // 0 until the first packet leaves, so that peers see ids in order
	port   uint16
	oneWay bool

	opened   int64     // when the first packet left
	answered bool      // the peer knows the stream
	replied  bool      // bytes have arrived since this side last sent any
	reset    wire.Code // to be told to the peer
	resetDue bool
	done     bool

	direct *directPath // nil until one is offered

	timer            pqueue.Item[timed]
	touched, changed bool
}

// Class is what the application says of a flow, apart from its size.
type Class struct {
	Deadline int64 // on the engine's clock; 0 for none
	Tenant   uint32
	Priority uint8
}

// Dial opens a stream. If it is one-way, this side will read nothing from it.
func (e *Engine) Dial(now int64, to netip.Addr, port uint16, class Class, oneWay bool) *Stream {
	s := e.newStream(port, class)
	s.oneWay, s.in.closed = oneWay, oneWay
	e.dial(now, to).add(now, s)
	e.Stats.Dialed++
	s.touch()
	return s
}

func (e *Engine) newStream(port uint16, class Class) *Stream {
	s := &Stream{}
	s.common = common{Class: class, stream: s, e: e, port: port}
	s.out.common, s.in.common = &s.common, &s.common
	s.timer.Value, s.out.entry.Value, s.in.entry.Value = s, &s.out, &s.in
	s.out.retryAt, s.out.order = Never, e.nextOrder()
	s.in.size, s.in.ackAt, s.in.stallAt, s.in.resumeAt, s.in.gaps.ripenAt = -1, Never, Never, Never, Never
	return s
}

// Peer returns the agent at the far end.
func (s *Stream) Peer() *Peer { return s.peer }

// ID returns a number that tells the stream from others with the same peer,
// or 0 if nothing has been sent yet.
func (s *Stream) ID() uint64 { return s.id }

// Port returns the service port that was dialled.
func (s *Stream) Port() uint16 { return s.port }

// Answered reports whether the peer has given the stream to a listener.
func (s *Stream) Answered() bool { return s.answered }

// HurryAnswer has a stream that was just dialled ask for an answer without delay.
func (s *Stream) HurryAnswer() { s.out.hurried = true }

// Received returns how many inbound bytes are stored without a gap.
func (s *Stream) Received() int64 { return s.in.received }

// MidFlow reports whether the source has much more of an announced flow ready to send.
func (s *Stream) MidFlow() bool {
	return s.in.flow.sized && s.in.flow.size > s.e.p.tailSize() && s.in.want > s.in.spent
}

// Complete reports whether the inbound direction has ended, whole.
func (s *Stream) Complete() bool { return s.in.complete() }

// ReadErr returns why the inbound direction will never be complete, or 0.
func (s *Stream) ReadErr() wire.Code { return s.in.err }

// Acked returns how many outbound bytes the peer holds. The App may free them.
func (s *Stream) Acked() int64 { return s.out.acked }

// Delivered reports whether the peer holds all outbound bytes and knows that they are all.
func (s *Stream) Delivered() bool { return s.out.finAcked }

// WriteErr returns why nothing more can be sent, or 0. With wire.CodeClosed,
// read is how many bytes the far application read.
func (s *Stream) WriteErr() (code wire.Code, read int64) { return s.out.err, s.out.peerRead }

// Done reports whether the engine has forgotten the stream.
func (s *Stream) Done() bool { return s.done }

// Announce says that the next size bytes to be written are one flow.
func (s *Stream) Announce(now, size int64, class Class) { s.out.announce(now, size, class) }

// Write says that the App holds n more bytes to send.
func (s *Stream) Write(now int64, n int) {
	src := &s.out
	if src.fin || src.err != 0 || n == 0 {
		return
	}
	src.fresh = src.fresh || src.next == src.written
	s.out.maybeReturnToTop(now)
	src.written += int64(n)
	s.touch()
}

// Consumed says that the App has made room.
func (s *Stream) Consumed(now int64) { s.in.consumed(now) }

// Hurry says that the application waits for the ACK of all that it has written.
func (s *Stream) Hurry() {
	src := &s.out
	if src.fin || src.acked == src.written {
		return
	}
	src.hurried = true
	if src.next == src.written {
		src.rtsDue = true
		s.touch()
	}
}

// CloseWrite ends the outbound direction after the bytes written so far.
func (s *Stream) CloseWrite() {
	s.out.fin = true
	s.touch()
}

// Close ends the outbound direction like CloseWrite, and the inbound one
// after the bytes that the application read.
func (s *Stream) Close(now, read int64) {
	if !s.done && !s.aborting() {
		s.CloseRead(now, read)
		s.CloseWrite()
	}
}

// CloseRead ends the inbound direction after the bytes that the application read.
func (s *Stream) CloseRead(now, read int64) {
	if s.done || s.aborting() {
		return
	}
	if s.id == 0 {
		s.oneWay = true
	} else if !s.in.closed && read != s.in.size {
		s.in.read, s.reset, s.resetDue = read, wire.CodeClosed, true
	}
	s.in.closed = true
	s.in.rank(now)
	s.touch()
}

// Abort cuts both directions short, here and at the peer.
func (s *Stream) Abort(now int64, code wire.Code) {
	if s.done || s.aborting() {
		return
	}
	s.fail(now, code)
	if s.id == 0 {
		s.finish(now)
		return
	}
	s.reset, s.resetDue, s.out.backoff = code, true, 0
	s.touch()
}

// aborting reports whether the stream waits for its Reset to be confirmed.
func (c *common) aborting() bool { return c.reset != 0 && c.reset != wire.CodeClosed }

// fail ends whichever directions have not finished.
func (s *Stream) fail(now int64, code wire.Code) {
	cut := false
	if !s.Complete() && s.in.err == 0 {
		s.in.err, cut = code, !s.in.closed
	}
	if !s.out.ended() {
		s.out.err, cut = code, true
	}
	if cut {
		s.e.Stats.Failed++
	}
	s.in.rank(now)
	s.out.rank(now)
	s.notify()
}

func (s *Stream) receiveReset(now int64, p *wire.Packet) {
	if p.Code != wire.CodeClosed {
		s.fail(now, max(p.Code, 1))
		s.finish(now)
		return
	}
	s.out.skipDirect(p.Offset)
	if s.out.err == 0 && (p.Offset <= s.out.next || s.direct != nil) { // it may overtake the word of a direct write
		s.answered = true
		s.out.acknowledge(now, min(p.Offset, s.out.next))
		s.out.err, s.out.peerRead = wire.CodeClosed, p.Offset
		s.notify()
		s.touch()
	}
}

// pollControl brings the stream up to date, and fills out if it has a control packet to send.
func (s *Stream) pollControl(now int64, out *Out) bool {
	if s.done || s.peer.remote == 0 {
		return false
	}
	if s.resetDue && s.id != 0 {
		s.sendReset(now, out)
		return true
	}
	if s.aborting() {
		return false
	}
	if s.direct != nil && s.direct.due {
		s.sendOffer(now, out)
		return true
	}
	if s.in.ackAt <= now {
		s.in.sendToken(now, out, s.peer.controlPath(now, s.in.probed))
		return true
	}
	if s.out.prepare(now) {
		s.out.sendRTS(now, out)
		return true
	}
	if s.out.ended() && s.in.ended() {
		s.finish(now)
	}
	return false
}

func (s *Stream) sendReset(now int64, out *Out) {
	s.resetDue = false
	s.peer.address(out, wire.Reset, s.peer.controlPath(now, s.out.backoff > 0))
	out.Packet.Stream, out.Packet.Code, out.Packet.Offset = s.id, s.reset, s.in.read
	if s.aborting() {
		out.Packet.Flags = wire.FlagProbe
		s.out.armRetry(now)
	}
}

func (s *Stream) expire(now int64) {
	s.out.expire(now)
	s.in.expire(now)
	s.e.wake(&s.timer, s.deadline(now))
}

// deadline returns when the stream next needs its timer. An ACK that is due by now needs none.
func (s *Stream) deadline(now int64) int64 { return min(s.out.deadline(&s.e.p), s.in.deadline(now)) }

// finish forgets the stream.
func (s *Stream) finish(now int64) {
	s.done = true
	s.in.rank(now)
	s.out.rank(now)
	s.e.timers.Remove(&s.timer)
	s.peer.remove(now, s)
	s.notify()
}

// touch has the next Poll look at the stream.
func (c *common) touch() {
	if !c.touched {
		c.touched = true
		c.e.touched.push(c.stream)
	}
}

func (c *common) notify() {
	if !c.changed {
		c.changed = true
		c.e.changed.push(c.stream)
	}
}
