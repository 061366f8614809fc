package client

import (
	"context"
	"runtime"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// maxUnpolled is how long a goroutine that a wait socket woke may go on to spin. It has taken
// the thread that waited for the program's sockets and timers, and Go starts another only if it yields.
const maxUnpolled = 40 * time.Microsecond

// spin waits for done without sleeping, for some multiple of the agent's limit, and reports whether it came.
// One goroutine at a time may; with an embedded agent it runs the agent's loop.
// If urgent, it first notifies for what was pushed. The session is unlocked meanwhile, but not for done.
func (s *session) spin(times time.Duration, urgent bool, done func() bool) (came bool) {
	if s.err != nil || s.spinning || s.end.SpinLimit() == 0 || !s.spinner.Worthwhile() {
		return false
	}
	limit := times * s.end.SpinLimit()
	s.spinning = true
	s.end.Wake()
	s.unlock(urgent)
	loop, embedded := s.notifier.(shm.Loop)
	came = s.spinner.Spin(limit, func() (came, busy bool) {
		busy = embedded && loop.Turn()
		s.mu.Lock()
		s.poll()
		came = s.err != nil || done()
		yield := !came && !s.wokenAt.IsZero() && time.Since(s.wokenAt) > maxUnpolled
		if yield {
			s.wokenAt = time.Time{}
		}
		if s.unlock(false); yield {
			runtime.Gosched()
		}
		return came, busy
	})
	if embedded {
		loop.Leave(came)
	}
	s.mu.Lock()
	s.spinning = false
	s.pollUntilAsleep()
	return came || done()
}

// sleep waits until there may be news on wake.
func sleep(ctx context.Context, wake <-chan struct{}, deadline time.Time) {
	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timer := time.NewTimer(time.Until(deadline))
		defer timer.Stop()
		timeout = timer.C
	} else if ctx.Done() == nil {
		<-wake
		return
	}
	select {
	case <-wake:
	case <-timeout:
	case <-ctx.Done():
	}
}

// onDemand returns a channel that the next broadcast closes.
func onDemand(ch *chan struct{}) <-chan struct{} {
	if *ch == nil {
		*ch = make(chan struct{})
	}
	return *ch
}

// broadcast wakes all who wait on a channel that is made on demand.
func broadcast(ch *chan struct{}) {
	if *ch != nil {
		close(*ch)
		*ch = nil
	}
}

// signal wakes the one goroutine that may wait on a channel of capacity one.
func signal(ch chan struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}
