package local

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// MaxClientSessions is how many sessions one process may have.
const MaxClientSessions = 256

const (
	maxSessions = 1 << 14
	// maxLingering is how many sessions may live on to deliver the streams of clients that have gone.
	// One process may leave a quarter of them.
	maxLingering = 1 << 14
	opsPerTurn   = 4096 // a whole ring
	// maxBacklog is more than a client that keeps to the protocol can leave unread.
	maxBacklog = 2 * shm.AreaBlocks
)

// session is the memory that the agent shares with a client, and the streams
// and listeners in it. Nothing that the client writes there is trusted.
type session struct {
	p      *Programs
	owner  *owner
	memory *shm.Memory // nil once it is freed
	end    *shm.End

	socket      int    // notifies both ways; -1 in an embedded session
	notices     int    // the most that may lie unread in it: a full socket would have no more edges
	drain, lost func() // of an embedded client

	streams   map[uint64]*stream
	listeners map[uint64]*listener
	lastID    uint64
	extents   int       // of all streams
	waiting   []*stream // for room in the ring, to be reported

	trimAt int64

	revision       int       // the client's
	paths          []*stream // whose direct paths are open
	awaitingDirect int       // of those, how many the engine waits to hear of
	periodicUntil  int64     // until when its ring is read in each direct.Interval, or 0
	listed         bool      // in Programs.withPaths
	mayOweWakeUp   bool      // a reader has news that was pushed since the ring was last read

	relayed bool // its client stands in for a program that shares no memory
	active  bool
	urgent  bool // the client must be woken for what was pushed
	owed    bool // it waits for room in its ring
	gone    bool // its finished streams may live on
}

// newSession also returns the memory's descriptor, which the caller must close.
func (p *Programs) newSession(who Credentials) (*session, int, error) {
	o := p.ownerOf(who)
	defer p.forgetIfIdle(o)
	switch {
	case p.stopped:
		return nil, -1, shm.ErrShutdownHere
	case o.sessions >= MaxClientSessions:
		return nil, -1, fmt.Errorf("%w: or of %d Clients in one process: share one", wire.CodeLimitClient, MaxClientSessions)
	case o.lingering >= maxLingering/4:
		return nil, -1, fmt.Errorf("%w: or of %d former Clients whose streams are still being delivered", wire.CodeLimitClient, o.lingering)
	case len(p.sessions)-p.lingering >= maxSessions:
		return nil, -1, fmt.Errorf("%w: or of %d clients", wire.CodeLimitAgent, maxSessions)
	}
	memory, fd, err := shm.NewMemory()
	if err != nil {
		return nil, -1, err
	}
	s := &session{
		p: p, owner: o, memory: memory, end: memory.AgentEnd(), socket: -1,
		streams: map[uint64]*stream{}, listeners: map[uint64]*listener{},
	}
	s.end.SetClock(p.clock.Now)
	p.sessions[s] = struct{}{}
	o.sessions++
	return s, fd, nil
}

// tellSettings lets the client spin for longer than the agent, since it waits
// for two agents. In a daemon the loop's goroutine does all the spinning.
func (s *session) tellSettings() {
	s.end.SetDirect(s.directMode())
	limit := 2 * s.p.set.BusyPoll
	if s.socket < 0 && s.p.set.Standalone || s.carries() {
		limit = 0
	}
	s.end.SetSpinLimit(limit)
}

func (s *session) activate() {
	if !s.active && !s.gone {
		s.active = true
		s.p.active = append(s.p.active, s)
		s.end.Wake()
	}
}

// readRing carries out what the client has asked for, and reports whether there is more.
func (s *session) readRing() (more bool) {
	var op shm.Op
	n := 0
	s.mayOweWakeUp = false
	for ; n < opsPerTurn && !s.gone && s.end.Pop(&op); n++ {
		if !s.obey(&op) || s.end.Backlog() > maxBacklog {
			if log := s.p.log.Limited("dropped a client that broke the protocol"); log != nil {
				log("pid", s.owner.PID, "op", op.Kind)
			}
			s.p.hangUp(s, false)
		}
	}
	if s.gone {
		return false
	}
	if n > 0 {
		s.owed = s.end.Drained() || s.owed
	}
	return n == opsPerTurn
}

func (s *session) push(op shm.Op, urgent bool) {
	if !s.gone {
		s.end.Push(op)
		s.urgent = s.urgent || urgent
		s.activate()
	}
}

// publish shows the client what was pushed, and wakes it if it needs to know.
func (s *session) publish() {
	for !s.gone {
		notify := s.end.Publish(s.urgent) || s.owed
		s.urgent, s.owed = false, false
		s.notices += min(s.end.Backlog(), 1) // the client notifies once there is room
		if notify && s.socket >= 0 {
			shm.NotifySocket(uintptr(s.socket))
		} else if notify {
			s.drain()
		}
		if s.end.Backlog() > 0 && (!notify || s.socket >= 0) || s.end.Backlog() == 0 && len(s.waiting) == 0 {
			return
		}
		for len(s.waiting) > 0 && s.end.Backlog() == 0 {
			st := s.waiting[0]
			s.waiting[0], s.waiting, st.waiting = nil, s.waiting[1:], false
			st.report()
		}
	}
}

// leave ends the session of a client that has gone, after what it left in its ring.
func (s *session) leave() {
	s.readRing()
	s.p.hangUp(s, s.p.lingering < maxLingering)
}

// hangUp ends a session. If deliver is set, what the client has written is still delivered.
func (p *Programs) hangUp(s *session, deliver bool) {
	if s.gone {
		return
	}
	s.gone, s.waiting = true, nil
	s.owner.sessions--
	s.owner.lingering++
	p.lingering++
	if s.socket >= 0 {
		p.poller.Remove(s.socket)
		delete(p.bySocket, int32(s.socket))
		_ = unix.Shutdown(s.socket, unix.SHUT_RDWR) // a child of this process may hold a copy
		unix.Close(s.socket)
		p.countConnection(s.owner, -1)
	} else {
		s.lost()
	}
	for _, l := range s.listeners {
		s.unlisten(l)
	}
	for _, st := range s.streams {
		if st.kept {
			st.keep(false)
		}
		switch {
		case !deliver:
			st.abort(wire.CodeAborted)
			st.close(aborted)
		case st.ended:
			st.close(orderly)
		default:
			st.close(abandoned)
		}
	}
	if len(s.streams) == 0 {
		s.free()
	}
}

func (s *session) free() {
	if s.memory != nil {
		s.memory.Release()
		s.memory = nil
		delete(s.p.sessions, s)
		s.owner.lingering--
		s.p.lingering--
		s.p.forgetIfIdle(s.owner)
	}
}
