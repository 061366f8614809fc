package client

import (
	"context"
	"os"
	"time"
)

// An Op outlives this process only once it is in the ring. While the agent lags
// and the ring is full, Ops wait in a backlog, and no call may report success for them.

// handOver waits until all that was pushed is in the ring, for a call that closes.
// The session is unlocked meanwhile.
func (s *session) handOver(deadline time.Time) error {
	if s.err != nil || s.end.Backlog() == 0 {
		return nil
	}
	now := time.Now()
	limit, late := now.Add(answerTimeout), errAgentStuck
	if !deadline.IsZero() && deadline.Before(limit) {
		limit, late = now.Add(max(deadline.Sub(now), closeGrace)), os.ErrDeadlineExceeded
	}
	for mark := s.end.Pushed(); !s.end.InRing(mark); s.awaitRing(limit) {
		if s.err != nil {
			return s.err
		}
		if time.Until(limit) <= 0 {
			return late
		}
	}
	return nil
}

// handOverWrite is handOver for a Write, whose deadline may change and whose stream may close meanwhile.
func (c *stream) handOverWrite() error {
	s := c.s
	for mark := s.end.Pushed(); !s.end.InRing(mark); s.awaitRing(c.writeDeadline) {
		if err := c.usable(c.writeDeadline); err != nil {
			return err
		}
		if c.writeErr != nil {
			return report(&c.writeErr)
		}
	}
	return nil
}

// awaitRing sleeps, with the session unlocked, until more of the backlog may be in the ring.
func (s *session) awaitRing(deadline time.Time) {
	s.wait(context.Background(), &s.moved, deadline, true)
}

// publish shows the agent what was pushed, and reports whether it must be notified.
func (s *session) publish(urgent bool) (notify bool) {
	backlog := s.end.Backlog()
	if s.owesSoon && !urgent {
		notify = s.end.PublishSoon()
	} else {
		notify = s.end.Publish(urgent)
	}
	notify = notify || s.owesNotify
	s.owesNotify, s.owesSoon = false, false
	if s.end.Backlog() < backlog {
		s.moved.wake()
	}
	return notify
}
