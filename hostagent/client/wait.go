package client

import (
	"context"
	"time"
)

// There is one way to wait: a goroutine finds under the session's lock that it cannot go on, and calls
// wait with the event that concerns it. Whoever then reads the agent's ring wakes that event. A reader
// whose stream has a direct path sleeps on its socket instead, and the event interrupts that sleep.

// event wakes all who wait for something. The zero value is ready to use, and its owner's lock guards it.
type event struct{ woken chan struct{} }

// next returns a channel that the next wake closes.
func (e *event) next() <-chan struct{} {
	if e.woken == nil {
		e.woken = make(chan struct{})
	}
	return e.woken
}

func (e *event) wake() {
	if e.woken != nil {
		close(e.woken)
		e.woken = nil
	}
}

// wait sleeps, with the session unlocked, until the event, the deadline or the end of ctx.
// If urgent, it first has the agent act on what was pushed.
func (s *session) wait(ctx context.Context, e *event, deadline time.Time, urgent bool) {
	woken := e.next()
	s.unlock(urgent)
	sleep(ctx, woken, deadline)
	s.mu.Lock()
}

func sleep(ctx context.Context, woken <-chan struct{}, deadline time.Time) {
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		timeout = timer.C
	} else if ctx.Done() == nil {
		<-woken
		return
	}
	select {
	case <-woken:
	case <-timeout:
	case <-ctx.Done():
	}
}
