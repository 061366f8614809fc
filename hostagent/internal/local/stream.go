package local

import (
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/wire"
)

// stream joins one of the engine's streams to its bytes in a session's memory.
// It lasts until both the engine and the client are done with it.
type stream struct {
	*engine.Stream
	session *session
	peer    *peerAccount
	pair    *pair
	number  int    // among the pair's
	id      uint64 // in the session

	inbound     shm.Table
	read, shown int64 // by and to the client
	stored      int64 // the end of the last bytes in the table
	readAt      int64 // or when the stream last took its first block
	charged     int
	reader      reader

	outbound shm.Extents
	acked    int64 // as the client was told
	awaited  int64

	path        *directPath
	exchange    exchange
	closedIndex int // in Programs.closed, plus one

	abandoned                      bool // it is aborted once its bytes are delivered
	answerDue                      bool // the client waits for OpAnswered
	kept                           bool // the client still uses its unread bytes
	ended, closed                  bool // by the client
	toldLocal, toldEOF, toldBroken bool
	waiting, released              bool
	releaseAwaited                 bool
}

func (s *session) add(id uint64, es *engine.Stream, both *pair) *stream {
	st := &stream{Stream: es, session: s, peer: both.peer, pair: both, number: both.opened, id: id}
	st.exchange.openedAt = s.p.clock.Now
	s.streams[id], es.User = st, st
	return st
}

// Accept offers a stream that a peer opened to the listener on its port, as engine.App asks.
func (p *Programs) Accept(es *engine.Stream) wire.Code {
	l := p.listeners[es.Port()]
	if l == nil {
		return wire.CodeNoListener
	}
	s, from := l.session, es.Peer().Addr()
	both, code := p.admit(s.owner, from, true)
	if code != 0 {
		return code
	}
	s.lastID += 2
	s.add(s.lastID, es, both).toldLocal = p.set.Addr == es.Peer().Local() // the listener knows it
	es.Class, _ = p.set.ruleFor(s.owner.UID).apply(es.Class)
	s.push(shm.Op{Kind: shm.OpIncoming, ID: s.lastID, N: int64(l.id), Addr: from.As16(), Tenant: es.Class.Tenant, Priority: es.Class.Priority}, true)
	return 0
}

// base returns the start of the first block that the client still needs.
func (st *stream) base() int64 { return st.read / shm.BlockSize * shm.BlockSize }

// Room returns how many more bytes a stream could store, as engine.App asks.
func (p *Programs) Room(es *engine.Stream) int {
	st := es.User.(*stream)
	room := int(max(st.base()+int64(p.allowance(st))-es.Received(), 0))
	if room == 0 {
		st.session.activate() // the client may have read, and seen no need to notify
	}
	return room
}

// Store keeps the part [from, to) of a payload that starts at offset, or reports that it cannot.
// It always has room for the block that is read next, so every stream can move.
func (p *Programs) Store(es *engine.Stream, from, to, offset int64, payload [][]byte) bool {
	st := es.User.(*stream)
	ahead := to - st.base()
	if st.closed || ahead > shm.StreamBuffer || ahead > int64(max(st.charged, shm.BlockSize)) && !p.affords(st, int(to-from)+shm.BlockSize) {
		return false
	}
	defer p.recharge(st)
	st.stored = max(st.stored, to)
	st.spoke(false)
	st.session.activate() // to learn how much the client has read
	skip, pool := from-offset, &st.session.end.Pool
	var block []byte
	for _, piece := range payload {
		n := min(skip, int64(len(piece)))
		for piece, skip = piece[n:], skip-n; len(piece) > 0; {
			if len(block) == 0 {
				if block, _ = st.inbound.Slice(pool, from); block == nil {
					return false
				}
			}
			n := copy(block, piece)
			block, piece, from = block[n:], piece[n:], from+int64(n)
		}
	}
	return true
}

// Outbound returns bytes that a program wrote to a stream, from an offset to the end of their piece.
func Outbound(es *engine.Stream, offset int64) []byte { return es.User.(*stream).outbound.At(offset) }

// consumed frees what the client has read. A stream that has been read to its last byte holds no block.
func (st *stream) consumed() {
	p, pool := st.session.p, &st.session.end.Pool
	if st.read >= st.stored {
		st.inbound.Clear(pool, st.read)
	} else {
		st.inbound.Free(pool, st.read)
	}
	p.recharge(st)
	st.readAt = p.clock.Now
	st.Consumed(p.clock.Now)
}

// ending is how a client leaves a stream.
type ending uint8

const (
	orderly   ending = iota // the far end reads what was written, and then the end
	abandoned               // it reads what was written, and then an error
	aborted                 // it gets an error at once
)

// close ends the client's use of the stream.
func (st *stream) close(how ending) {
	p := st.session.p
	if !st.closed {
		st.closed = true
		st.freeUnread()
		if st.pathOpen() {
			st.closePath(direct.Idle)
		}
		switch {
		case how == orderly:
			st.Close(p.clock.Now, st.read)
		case how == abandoned && st.undelivered():
			st.abandoned = true
			st.CloseRead(p.clock.Now, st.read) // or the far program might wait to write, and never read
			st.Hurry()
		default:
			st.abort(wire.CodeAborted)
		}
		if !st.Done() {
			p.addClosed(st)
		}
	}
	st.report()
}

func (st *stream) freeUnread() {
	if !st.kept {
		st.inbound.Clear(&st.session.end.Pool, st.read)
		st.session.p.recharge(st)
	}
}

// keep has a closed stream's unread bytes stay where they are, and count against its client's budget, or ends that.
func (st *stream) keep(kept bool) {
	if st.kept = kept && (st.kept || !st.closed); st.closed {
		st.freeUnread()
		st.report()
	}
}

func (st *stream) undelivered() bool {
	code, _ := st.WriteErr()
	return code == 0 && st.Acked() < st.outbound.End()
}

func (st *stream) abort(code wire.Code) {
	st.abandoned = false
	st.Abort(st.session.p.clock.Now, code)
	st.session.p.engineDue = true
}

// report tells the client what has changed. While the client's ring is full,
// changes pile up in the stream, where they take no room.
func (st *stream) report() {
	s := st.session
	if st.abandoned && !st.undelivered() {
		st.abort(wire.CodeAborted)
	}
	switch {
	case st.released:
	case !s.gone && s.end.Backlog() > 0:
		if !st.waiting {
			st.waiting, s.waiting = true, append(s.waiting, st)
		}
	case st.closed && st.Done() && st.kept:
		s.p.removeClosed(st)
	case st.closed && st.Done():
		st.release()
	case st.closed:
		st.reportOutbound()
	default:
		st.reportOutbound() // first, so that an end of file never hides a failed write
		st.reportInbound()
		st.reportPath()
	}
}

func (st *stream) reportInbound() {
	s := st.session
	if local := st.Peer().Local(); !st.toldLocal && local.IsValid() {
		st.toldLocal = true
		s.push(shm.Op{Kind: shm.OpLocal, ID: st.id, Addr: local.As16()}, false)
	}
	if st.shown < st.Received() {
		for st.shown < st.Received() {
			s.push(st.nextData(), false)
		}
		st.offerData()
	}
	if !st.toldEOF && (st.Complete() || st.ReadErr() != 0) {
		st.toldEOF = true
		if st.Complete() {
			st.spoke(false)
		}
		s.push(shm.Op{Kind: shm.OpEOF, ID: st.id, Code: st.explain(st.ReadErr()), Flag: s.p.shutdownFlag()}, false)
		st.wakeReader()
	}
}

// nextData describes received bytes that lie side by side.
func (st *stream) nextData() shm.Op {
	op := shm.Op{Kind: shm.OpData, ID: st.id, M: st.shown}
	if st.session.p.allowance(st) < shm.StreamBuffer {
		op.Flag = 1
	}
	for st.shown < st.Received() {
		b, at := st.inbound.Slice(&st.session.end.Pool, st.shown)
		if op.N == 0 {
			op.At = at
		} else if op.At+uint32(op.N) != at {
			break
		}
		n := min(int64(len(b)), st.Received()-st.shown)
		op.N, st.shown = op.N+n, st.shown+n
	}
	return op
}

func (st *stream) reportOutbound() {
	s, acked := st.session, st.Acked()
	if st.answerDue && st.Answered() {
		st.answerDue = false
		s.push(shm.Op{Kind: shm.OpAnswered, ID: st.id}, true)
	}
	s.extents -= st.outbound.Len()
	st.outbound.Drop(acked)
	s.extents += st.outbound.Len()
	if st.Delivered() {
		acked++
	}
	if acked > st.acked {
		due := st.awaited != 0 && acked >= st.awaited
		if st.acked = acked; due {
			st.awaited = 0
		}
		s.push(shm.Op{Kind: shm.OpAcked, ID: st.id, N: acked, At: uint32(st.Peer().Window())}, due)
	}
	if code, read := st.WriteErr(); code != 0 && !st.toldBroken {
		st.toldBroken = true
		s.push(shm.Op{Kind: shm.OpBroken, ID: st.id, Code: st.explain(code), N: read, Flag: s.p.shutdownFlag()}, !st.closed)
	}
}

// explain returns a more telling code, if the agent knows one.
func (st *stream) explain(code wire.Code) wire.Code {
	if silence := code == wire.CodeNoAnswer || code == wire.CodePeerLost; silence && st.session.p.clock.Now < st.peer.silenceUntil {
		return st.peer.silence
	}
	return code
}

func (st *stream) release() {
	s := st.session
	st.released = true
	s.extents -= st.outbound.Len()
	delete(s.streams, st.id)
	s.p.removeClosed(st)
	s.p.discharge(st)
	s.push(shm.Op{Kind: shm.OpReleased, ID: st.id}, st.releaseAwaited)
	if s.gone && len(s.streams) == 0 {
		s.free()
	}
}
