package client

import (
	"context"
	"slices"
	"sync"
	"time"
)

// There is one way to wait: a goroutine finds under the session's lock that it cannot go on, and calls
// wait with the event that concerns it. Whoever then reads the agent's ring wakes that event. A reader
// whose stream has a direct path sleeps on its socket instead, and the event interrupts that sleep.

// event is something that goroutines wait for. The zero value is ready to use, and its owner's lock guards it.
type event struct{ waiters []chan struct{} }

// channels are empty, and have room for one wake-up.
var channels = sync.Pool{New: func() any { return make(chan struct{}, 1) }}

// wait calls unlock, sleeps until the event, the deadline or the end of ctx, and takes the lock again.
func (e *event) wait(ctx context.Context, deadline time.Time, mu *sync.Mutex, unlock func()) {
	woken := channels.Get().(chan struct{})
	defer channels.Put(woken)
	e.waiters = append(e.waiters, woken)
	unlock()
	came := sleep(ctx, woken, deadline)
	mu.Lock()
	if came {
		return
	}
	if i := slices.Index(e.waiters, woken); i >= 0 {
		e.waiters = slices.Delete(e.waiters, i, i+1)
	} else {
		<-woken
	}
}

func (e *event) wake() {
	for len(e.waiters) > 0 {
		e.wakeOne()
	}
}

// wakeOne is for an event that only one waiter can use, where none gives up.
func (e *event) wakeOne() {
	if last := len(e.waiters) - 1; last >= 0 {
		e.waiters[last] <- struct{}{}
		e.waiters = e.waiters[:last]
	}
}

// wait is that of an event which the session's lock guards. If urgent, it first has the agent act on what was pushed.
func (s *session) wait(ctx context.Context, e *event, deadline time.Time, urgent bool) {
	e.wait(ctx, deadline, &s.mu, func() { s.unlock(urgent) })
}

func sleep(ctx context.Context, woken <-chan struct{}, deadline time.Time) (came bool) {
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		timeout = timer.C
	} else if ctx.Done() == nil {
		<-woken
		return true
	}
	select {
	case <-woken:
		return true
	case <-timeout:
	case <-ctx.Done():
	}
	return false
}
