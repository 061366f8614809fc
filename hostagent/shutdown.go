package hostagent

import (
	"context"
	"time"
)

const (
	// lastCalls is the longest that a stopping agent refuses new streams at a time, for the latest calls to end.
	lastCalls = 400 * time.Millisecond
	// drainPoll is how often it looks at its streams.
	drainPoll = 5 * time.Millisecond
)

// Shutdown lets the calls in progress finish, and closes the agent, which cuts idle
// streams. It waits no longer than ctx and Config.Drain allow. No other agent can start
// meanwhile, so it goes on carrying new streams, and refuses them only just before it closes.
func (a *Agent) Shutdown(ctx context.Context) error {
	l := a.loop
	l.carrier.Drain()
	l.Lock()
	ctx, cancel := context.WithTimeout(ctx, a.set.Drain)
	defer cancel()
	end, _ := ctx.Deadline()
	last := end.Add(-lastCalls)
	a.awaitShortCalls(ctx, last)
	idle := a.drain(ctx, true, time.Now().Add(lastCalls), l.programs.Idle)
	if !idle { // a long call slipped in, so refuse no more until that cannot be put off
		a.drain(ctx, false, last, l.programs.Idle)
		idle = a.drain(ctx, true, end, l.programs.Idle)
	}
	if !idle && l.programs.Load().Streams > 0 {
		a.log.Warn("cutting streams short to shut down", "streams", l.programs.Load().Streams)
	}
	l.programs.Drain(true)
	l.Unlock()
	return a.Close()
}

// awaitShortCalls waits until the calls in progress at some moment have all ended within
// lastCalls. Under longer ones, refusing new streams for that long would be in vain.
func (a *Agent) awaitShortCalls(ctx context.Context, until time.Time) {
	for l := a.loop; ; {
		began := l.clock.Now
		ended := a.drain(ctx, false, until, func() bool { return !l.programs.InCall(began) })
		if !ended || l.clock.Now-began < int64(lastCalls) {
			return
		}
	}
}

// drain waits until done holds, and reports whether it does. The loop is locked, except while it sleeps.
func (a *Agent) drain(ctx context.Context, refuse bool, until time.Time, done func() bool) bool {
	l := a.loop
	for !l.stopped {
		l.programs.Drain(refuse)
		l.Work() // for what clients have said without notifying
		began := time.Now()
		if done() {
			break
		}
		if ctx.Err() != nil || began.After(until) {
			return false
		}
		l.Unlock()
		time.Sleep(max(drainPoll, 10*time.Since(began))) // a look at many streams holds them all up
		l.Lock()
	}
	return true
}
