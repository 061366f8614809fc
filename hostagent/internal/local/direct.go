package local

import (
	"slices"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
)

// A client notes in its ring what it sends and reads on a direct path, and wakes nobody.
// So while it does that, the agent reads the ring at the end of each direct.Interval.

// periodicFor is how long that goes on after the last such note. A client that comes later notifies, once it has sent.
const periodicFor = int64(100 * time.Millisecond)

// termsReview is how often an agent that is awake reviews the terms of all paths. Those in use are reviewed in each interval.
const termsReview = int64(100 * time.Millisecond)

// ReadDirectRings reads the rings of the clients that have direct paths. It comes before packets, which may speak of what those did.
func (p *Programs) ReadDirectRings() {
	for _, s := range p.withPaths {
		if !s.gone && s.end.Waiting() {
			s.activate()
			s.readRing()
		}
	}
}

func (s *session) listWithPaths() {
	if !s.listed {
		s.listed = true
		s.p.withPaths = append(s.p.withPaths, s)
	}
}

// usedDirect notes that the client has used a direct path.
func (s *session) usedDirect() {
	s.listWithPaths()
	s.periodicUntil = s.p.clock.Now + periodicFor
}

// serveDirect tells those clients how the link and their terms stand, and returns when their rings must next be read.
func (p *Programs) serveDirect() (deadline int64) {
	deadline = engine.Never
	if len(p.withPaths) == 0 {
		return deadline
	}
	now := p.clock.Now
	p.linkOpensAt = p.engine.DirectOpensAt(now)
	reviewTerms := now >= p.termsAt
	if reviewTerms {
		p.termsAt = now + termsReview
	}
	p.withPaths = slices.DeleteFunc(p.withPaths, func(s *session) bool {
		if s.gone {
			return true
		}
		if now < s.periodicUntil {
			deadline = engine.NextInterval(now)
		} else if s.periodicUntil != 0 {
			s.periodicUntil = 0
			s.activate() // so that Sleep withdraws the promise
		}
		s.end.SetLinkOpensAt(p.linkOpensAt)
		if reviewTerms {
			for _, st := range s.paths {
				st.tellTerms()
			}
		}
		s.listed = len(s.paths) > 0 || s.periodicUntil != 0
		return !s.listed
	})
	return deadline
}

// sleep has the client notify from now on. It fails if that has just asked for something.
func (s *session) sleep() bool {
	s.end.SetPeriodic(s.periodicUntil != 0 && s.awaitingDirect == 0)
	return s.end.Sleep()
}

// asks reports whether the client has asked for something that should not wait for the interval's end.
func (s *session) asks() bool {
	if s.gone || !s.end.Waiting() {
		return false
	}
	return s.periodicUntil == 0 || s.awaitingDirect > 0 || s.mayOweWakeUp || s.end.Urgent()
}

// timeOf returns when the client says that it did something, as far as that can be true.
func (s *session) timeOf(op *shm.Op) int64 {
	now := s.p.clock.Now
	if op.M <= 0 {
		return now
	}
	return max(min(op.M, now), now-periodicFor)
}

// mayHaveSent reports whether the client could have sent so many bytes directly within its terms.
// Others are taken for ordinary ones, so that a false word jumps no queue.
func (st *stream) mayHaveSent(n int64) bool {
	p := st.session.p
	return st.pathOpen() && n <= direct.MaxBytes && (p.clock.Now >= p.linkOpensAt || !st.Peer().OnLink())
}

// writeDirect hands the engine bytes that the client has sent itself.
func (st *stream) writeDirect(op *shm.Op) {
	st.session.usedDirect()
	st.WriteDirect(st.session.timeOf(op), int(op.N), op.Priority%8, st.read)
	if st.session.p.clock.Now-st.path.reviewedAt >= direct.Interval {
		st.tellTerms()
	}
}

// readDirect takes the client's word that it has read beyond what it was shown, and reports whether that can be so.
func (st *stream) readDirect(op *shm.Op) bool {
	if st.path == nil || op.N-st.shown > direct.MaxBytes {
		return false
	}
	s := st.session
	s.usedDirect()
	st.shown, st.reader = op.N, reader{}
	st.spoke(false)
	st.ReadDirect(s.p.clock.Now, s.timeOf(op), op.N, op.Priority%8)
	return true
}

// tellTerms pushes the terms of an open path, if they have changed.
func (st *stream) tellTerms() {
	const ecnCapable = 2
	set, terms := st.session.p.set, st.DirectTerms()
	st.path.reviewedAt = st.session.p.clock.Now
	for _, ladder := range [...]*direct.Ladder{&terms.Sized, &terms.Unsized} {
		for i := range ladder {
			point := set.CodePoints[min(int(ladder[i].Level), len(set.CodePoints)-1)]
			ladder[i].TOS = point<<2 | ecnCapable
		}
	}
	if !set.Offload {
		terms.Batch = terms.MSS
	}
	if terms == st.path.terms || st.session.end.Backlog() > 0 {
		return
	}
	op := shm.Op{Kind: shm.OpTerms, ID: st.id}
	st.path.terms, *op.Terms() = terms, terms
	st.session.push(op, false)
}
