package client

import (
	"io"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/hostagent/internal/spin"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/wire"
)

// linger is how long a session outlives its last stream, for the next one to use.
const linger = 250 * time.Millisecond

// session is the streams and listeners that share one mapping with the agent.
// Its lock guards all their state, and is held neither while copying payload nor while notifying.
type session struct {
	mu         sync.Mutex
	memory     *shm.Memory // nil once it is released
	end        *shm.End
	notifier   shm.Notifier
	streams    map[uint64]*stream
	listeners  map[uint64]*binding
	parties    map[netip.AddrPort]*party
	budgeted   int // of all parties
	ports      remotePorts
	closing    closing
	lastID     uint64
	runs       int // that ReadFrom has taken
	users      int // open streams and listeners, and copies under way
	usedAt     time.Time
	idle       *time.Timer
	idleArmed  bool
	trimmer    *time.Timer // nil while there is nothing to trim
	direct     sessionPaths
	spinner    spin.Spinner
	spinning   bool
	owesNotify bool  // the agent must be notified at the next chance
	owesSoon   bool  // it must read what was pushed within direct.Interval
	moved      event // Ops have left the backlog
	err        error
}

func newSession() *session {
	return &session{streams: map[uint64]*stream{}, listeners: map[uint64]*binding{}, parties: map[netip.AddrPort]*party{}, lastID: 1}
}

func (s *session) start(memory *shm.Memory, notifier shm.Notifier) {
	s.memory, s.end, s.notifier = memory, memory.ClientEnd(), notifier
	s.direct.clockStart, s.direct.crowd.Processors = s.end.ClockStart(), runtime.GOMAXPROCS(0)
	s.idle, s.idleArmed = time.AfterFunc(linger, s.closeIfIdle), true
}

func (s *session) newID() uint64 {
	s.lastID += 2
	return s.lastID
}

func (s *session) push(op shm.Op) {
	if s.err == nil {
		s.end.Push(op)
	}
}

// unlockAndNotify makes sure that the agent acts on what was pushed.
func (s *session) unlockAndNotify() { s.unlock(true) }

func (s *session) unlock(urgent bool) {
	notify := s.err == nil && s.publish(urgent)
	s.mu.Unlock()
	if notify {
		s.notifier.Notify()
	}
}

func (s *session) release() {
	if s.users--; s.users > 0 {
		return
	}
	if s.usedAt = time.Now(); s.err != nil {
		s.unmap()
	} else if !s.idleArmed {
		s.idleArmed = true
		s.idle.Reset(linger)
	}
}

func (s *session) unmap() {
	if s.memory != nil && s.users == 0 {
		s.memory.Release()
		s.memory = nil
	}
}

// closeIfIdle ends the session once the agent has released every stream. To leave sooner
// would lose a backlog, and have the next stream start a session with budgets of its own.
func (s *session) closeIfIdle() {
	s.mu.Lock()
	s.poll()
	left := linger - time.Since(s.usedAt)
	if len(s.streams) > 0 || s.end.Backlog() > 0 {
		left = linger
	}
	unused := s.users == 0 && s.err == nil
	if s.idleArmed = unused && left > 0; s.idleArmed {
		s.idle.Reset(left)
	}
	if !unused || left > 0 {
		s.unlock(false)
		return
	}
	s.publish(false)
	s.fail(errAgentGone)
	s.mu.Unlock()
	s.notifier.Close()
}

// lose ends the session because the agent has.
func (s *session) lose(err error) {
	s.drain()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err == nil {
		s.fail(err)
	}
}

func (s *session) fail(err error) {
	s.err = err
	s.idle.Stop()
	for _, c := range s.streams {
		c.endRead(err)
		c.endWrite(err)
		c.dropPath(direct.Idle)
	}
	for _, b := range s.listeners {
		b.lose(err)
	}
	s.moved.wake()
	s.closing.fewer.wake()
	s.unmap()
}

// drain handles all that the agent has said, and reports whether it must be notified.
func (s *session) drain() (notify bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return false
	}
	s.pollUntilAsleep()
	return s.publish(false)
}

// pollUntilAsleep polls, and unless a goroutine spins, has the agent notify for what comes next.
func (s *session) pollUntilAsleep() {
	for s.poll(); s.err == nil && !s.spinning && !s.end.Sleep(); {
		s.poll()
	}
}

func (s *session) poll() {
	if s.err != nil || !s.end.Waiting() {
		return
	}
	var op shm.Op
	for s.end.Pop(&op) {
		s.handle(&op)
	}
	s.owesNotify = s.end.Drained() || s.owesNotify
}

func (s *session) handle(op *shm.Op) {
	switch c := s.streams[op.ID]; {
	case op.Kind == shm.OpListening:
		s.listening(op)
	case op.Kind == shm.OpIncoming:
		s.incoming(op)
	case c == nil:
	case op.Kind == shm.OpLocal:
		c.local = netip.AddrPortFrom(netip.AddrFrom16(op.Addr).Unmap(), c.local.Port())
	case op.Kind == shm.OpData:
		c.receive(op)
	case op.Kind == shm.OpEOF && op.Code == 0:
		c.endRead(io.EOF)
	case op.Kind == shm.OpEOF:
		c.endRead(s.failure(op))
	case op.Kind == shm.OpAcked:
		c.acknowledge(op)
	case op.Kind == shm.OpBroken:
		c.peerRead = op.N
		c.endWrite(s.failure(op))
	case op.Kind == shm.OpAnswered:
		c.answerDue = false
		c.wakeWriters()
	case op.Kind == shm.OpOffered:
		c.offered(op.Offer())
	case op.Kind == shm.OpTerms && c.path != nil:
		c.path.source.Terms = *op.Terms()
	case op.Kind == shm.OpReleased:
		s.forget(c)
	}
}

// failure returns the error that an Op reports.
func (s *session) failure(op *shm.Op) error {
	switch {
	case op.Code != wire.CodeShutdown || s.end.Revision() == 0:
		return op.Code
	case op.Flag != 0:
		return shm.ErrShutdownHere
	}
	return shm.ErrShutdownThere
}
