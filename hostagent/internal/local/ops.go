package local

import (
	"net/netip"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/wire"
)

type listener struct {
	session *session
	id      uint64
	port    uint16
}

// obey carries out one Op, and reports whether it kept to the protocol. Ids
// are the session's own, so no client can name another's stream or listener.
func (s *session) obey(op *shm.Op) bool {
	switch op.Kind {
	case shm.OpDial:
		return s.dial(op)
	case shm.OpListen:
		return s.listen(op)
	case shm.OpUnlisten:
		if l := s.listeners[op.ID]; l != nil {
			s.unlisten(l)
		}
		return true
	}
	if op.Kind < shm.OpDial || op.Kind > shm.OpPeerRead || op.N < 0 && op.Kind != shm.OpOffer {
		return false
	}
	st := s.streams[op.ID]
	if st != nil && op.Kind == shm.OpKeep {
		st.keep(op.Flag != 0)
		return true
	}
	return st == nil || st.closed || st.obey(op) // a refused stream is already forgotten
}

func (s *session) unused(op *shm.Op) bool {
	return op.ID%2 == 1 && op.Port != 0 && s.streams[op.ID] == nil && s.listeners[op.ID] == nil
}

// class returns what the Op says of a flow, and whether this user may say that.
func (s *session) class(op *shm.Op) (engine.Class, bool) {
	class := engine.Class{Tenant: op.Tenant, Priority: op.Priority}
	if op.Deadline > 0 {
		class.Deadline = s.timeOf(op) + min(op.Deadline, 1<<58)
	}
	return s.p.set.ruleFor(s.owner.UID).apply(class)
}

func (s *session) dial(op *shm.Op) bool {
	to := netip.AddrFrom16(op.Addr).Unmap()
	if !s.unused(op) || to.IsUnspecified() || to.IsMulticast() {
		return false
	}
	var both *pair
	code := wire.CodeDenied
	class, allowed := s.class(op)
	if allowed {
		both, code = s.p.admit(s.owner, to, false)
	}
	if code == 0 {
		st := s.add(op.ID, s.p.engine.Dial(s.p.clock.Now, to, s.servicePort(op.Port), class, op.Flag != 0), both)
		if st.answerDue = op.N != 0; st.answerDue {
			st.HurryAnswer()
		}
		return true
	}
	s.p.engine.Stats.Refused++
	for _, kind := range [...]shm.OpKind{shm.OpEOF, shm.OpBroken, shm.OpReleased} {
		s.push(shm.Op{Kind: kind, ID: op.ID, Code: code, Flag: s.p.shutdownFlag()}, true)
	}
	return true
}

func (s *session) listen(op *shm.Op) bool {
	if !s.unused(op) {
		return false
	}
	answer := shm.Op{Kind: shm.OpListening, ID: op.ID, Addr: s.p.set.Addr.As16()}
	port := s.servicePort(op.Port)
	other := s.p.listeners[port]
	if other != nil && other.session != s {
		other.session.activate()
		other.session.readRing() // it may have closed the listener just now
		other = s.p.listeners[port]
	}
	switch {
	case s.p.refusing:
		answer.Code = wire.CodeShutdown
	case other != nil:
		answer.Code = wire.CodePortInUse
	case !s.gone:
		l := &listener{s, op.ID, port}
		s.listeners[l.id], s.p.listeners[l.port] = l, l
	}
	s.push(answer, true)
	return true
}

func (s *session) unlisten(l *listener) {
	delete(s.listeners, l.id)
	delete(s.p.listeners, l.port)
}

func (st *stream) obey(op *shm.Op) bool {
	now := st.session.p.clock.Now
	switch op.Kind {
	case shm.OpAnnounce:
		if class, allowed := st.session.class(op); !allowed {
			st.Abort(now, wire.CodeDenied)
		} else if st.writable() {
			st.Announce(st.session.timeOf(op), op.N, class)
		}
	case shm.OpWrite:
		return st.write(op)
	case shm.OpEnd:
		st.ended = true
		st.spoke(true)
		st.CloseWrite()
	case shm.OpAwait:
		st.await(op.N)
	case shm.OpOffer:
		st.offer(op.Offer())
	case shm.OpPeerRead:
		st.AckDirect(st.session.timeOf(op), op.N)
	case shm.OpRead, shm.OpClose:
		if op.Kind == shm.OpRead && op.Flag != 0 && op.N > st.shown && !st.readDirect(op) {
			return false
		}
		if op.N < st.read || op.N > st.shown {
			return false
		}
		st.pair.credit.Earn(op.N - st.read)
		if st.read = op.N; op.Kind == shm.OpClose {
			st.releaseAwaited = op.Flag != 0
			st.close(orderly)
		} else {
			st.consumed()
		}
	case shm.OpWait:
		st.exchange.rereads = op.Flag != 0
		st.readerSleeps(op.N)
	case shm.OpAbort:
		if op.Code == wire.CodeNoListener {
			st.Abort(now, op.Code)
		}
		if op.Flag != 0 {
			st.close(abandoned)
		} else {
			st.close(aborted)
		}
	}
	return true
}

func (st *stream) writable() bool {
	code, _ := st.WriteErr()
	return code == 0 && !st.ended
}

func (st *stream) write(op *shm.Op) bool {
	s := st.session
	b := s.end.Bytes(op)
	if b == nil || !st.writable() {
		return b != nil
	}
	if st.outbound.End()+op.N-st.Acked() > shm.StreamBuffer+shm.BlockSize || s.extents > 2*shm.AreaBlocks {
		return false
	}
	s.extents -= st.outbound.Len()
	st.outbound.Append(b)
	s.extents += st.outbound.Len()
	st.spoke(true)
	if op.Flag != 0 && st.mayHaveSent(op.N) {
		st.writeDirect(op)
	} else {
		st.Write(s.p.clock.Now, len(b))
	}
	return true
}

func (st *stream) await(target int64) {
	if st.acked >= target {
		st.session.urgent = true
		return
	}
	if target >= st.outbound.End() && target != st.awaited {
		st.Hurry()
	}
	if st.awaited == 0 || target < st.awaited {
		st.awaited = target
	}
}
