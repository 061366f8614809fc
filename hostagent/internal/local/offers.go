package local

import (
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
)

// maxPaths is how many direct paths a host's programs may hold. Each takes one of its ephemeral ports.
const maxPaths = 8192

// directPath is what the agent knows of a stream's, from its first offer on.
type directPath struct {
	seq        uint32
	index      int // in session.paths, plus one; 0 while it is closed
	terms      direct.Terms
	reviewedAt int64 // the terms
	awaiting   bool  // it is counted in session.awaitingDirect
}

func (st *stream) pathOpen() bool { return st.path != nil && st.path.index != 0 }

// DirectCounters are what became of direct paths.
type DirectCounters struct {
	Open   int
	Opened uint64
	Closed [direct.Reasons]uint64 // with the attempts that were refused
}

// Direct returns a copy of the counters.
func (p *Programs) Direct() DirectCounters { return p.direct }

func (s *session) knowsDirect() bool { return !s.relayed && s.revision >= shm.DirectRevision }

func (s *session) directMode() shm.DirectMode {
	if !s.knowsDirect() {
		return shm.DirectOff
	}
	return s.p.set.Direct
}

// obstacleToPath returns why the stream may not open a direct path.
func (st *stream) obstacleToPath() (why direct.Reason, found bool) {
	switch p := st.session.p; {
	case st.closed, st.Done(), !st.Answered():
		return direct.Idle, true
	case p.set.Direct == shm.DirectOff:
		return direct.Off, true
	case !st.session.knowsDirect():
		return direct.Peer, true
	case p.draining:
		return direct.Drain, true
	case p.direct.Open >= maxPaths:
		return direct.Limit, true
	}
	return 0, false
}

// offer passes the client's offer on.
func (st *stream) offer(o *direct.Offer) {
	if o.Port == 0 && st.path != nil && st.path.seq == o.Seq && !st.pathOpen() {
		return // the agent closed it first
	}
	st.beginAttempt(o.Seq)
	if o.Port == 0 {
		st.closePath(o.Reason.Known())
		return
	}
	if why, found := st.obstacleToPath(); found {
		st.closePath(why)
		return
	}
	s := st.session
	s.paths = append(s.paths, st)
	st.path.index = len(s.paths)
	s.listWithPaths()
	s.p.direct.Open++
	s.p.direct.Opened++
	st.Offer(*o)
	st.tellTerms()
}

// reportPath passes the far program's offer on, and closes a path that has failed.
func (st *stream) reportPath() {
	if o, ok := st.TakeOffer(); ok {
		st.offered(&o)
	}
	switch {
	case !st.pathOpen():
	case st.DirectLost():
		st.closePath(direct.Loss)
	case st.Done():
		st.closePath(direct.Idle)
	default:
		st.setAwaiting(st.AwaitsDirect())
	}
}

// offered takes the far program's offer. Only a dialler may make one unasked.
func (st *stream) offered(o *direct.Offer) {
	current := st.pathOpen() && st.path.seq == o.Seq
	why, obstacle := st.obstacleToPath()
	switch {
	case o.Port == 0 && current:
		st.closePath(o.Reason)
	case o.Port == 0, st.dialled() && !current:
	case obstacle && !st.dialled():
		st.beginAttempt(o.Seq)
		st.closePath(why)
	default:
		st.pushOffer(o)
	}
}

func (st *stream) beginAttempt(seq uint32) {
	st.dropPath()
	st.path = &directPath{seq: seq}
}

func (st *stream) pushOffer(o *direct.Offer) {
	if !st.closed && st.session.knowsDirect() {
		op := shm.Op{Kind: shm.OpOffered, ID: st.id}
		*op.Offer() = *o
		st.session.push(op, true)
	}
}

// closePath ends the latest attempt, and tells both programs why.
func (st *stream) closePath(why direct.Reason) {
	p := st.session.p
	closing := direct.Offer{Seq: st.path.seq, Reason: why}
	p.direct.Closed[why]++
	st.dropPath()
	st.pushOffer(&closing)
	if st.Answered() && !st.Done() {
		st.Offer(closing)
		p.engineDue = true
	}
}

func (st *stream) dropPath() {
	if !st.pathOpen() {
		return
	}
	s, last := st.session, len(st.session.paths)-1
	st.setAwaiting(false)
	moved := s.paths[last]
	s.paths[st.path.index-1], moved.path.index = moved, st.path.index
	s.paths[last] = nil
	s.paths, st.path.index = s.paths[:last], 0
	s.p.direct.Open--
}

// closePaths closes all of the host's.
func (p *Programs) closePaths(why direct.Reason) {
	for s := range p.sessions {
		for len(s.paths) > 0 {
			s.paths[0].closePath(why)
		}
	}
}

// setAwaiting has the client notify when it reads directly, for as long as the engine waits to hear of that.
func (st *stream) setAwaiting(awaiting bool) {
	if awaiting == st.path.awaiting {
		return
	}
	st.path.awaiting = awaiting
	if awaiting {
		st.session.awaitingDirect++
	} else {
		st.session.awaitingDirect--
	}
	st.session.activate()
}
