package hostagent

import "golang.org/x/sys/unix"

// This file has a daemon's busy polling. An embedded agent's clients poll for it: see embedded.go.

// maxPollGap is how long the loop may serve clients without looking for packets.
const maxPollGap = 20_000

// poll waits briefly for work without sleeping. A client may share the
// loop's processor, so the loop yields at once if one has news to read.
func (l *loop) poll() (events []unix.EpollEvent, due bool) {
	unread, limit := l.programs.Unread(), l.busyPoll
	l.Unlock()
	found := l.spinner.Spin(limit, func() (done, busy bool) {
		if unread {
			unread = false
			return false, false
		}
		l.Lock()
		done = l.programs.Waiting() || l.due()
		check := !done || l.pollOverdue() // a client is served first, but cannot keep the network waiting
		if check {
			l.polledAt = l.clock.Now
		}
		l.Unlock()
		if check {
			events = l.poller.Check()
		}
		return done || len(events) > 0, false
	})
	l.Lock()
	return events, found || l.stopped || l.due()
}

func (l *loop) pollOverdue() bool { return l.clock.Now-l.polledAt > maxPollGap }
