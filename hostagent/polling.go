package hostagent

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/spin"
	"github.com/phost-transport/phost/internal/linux/busypoll"
)

// This file has a daemon's busy polling. An embedded agent's clients poll for it: see embedded.go.

const (
	// maxPollGap is how long the loop may serve clients without looking for packets.
	maxPollGap = 20_000
	// maxKeep is the longest that the loop polls without letting other threads have its processor.
	maxKeep = 30 * time.Microsecond
	// maxEventGap is how long it may go on with packets and known clients before it asks the poller for other events.
	maxEventGap = 50_000
)

// daemonPolling belongs to the loop's goroutine.
type daemonPolling struct {
	spinner   spin.Spinner
	keep      busypoll.Backoff // of polling without yielding
	checkedAt int64            // when the poller was last asked
}

// poll waits briefly for work without sleeping. A client may share the loop's processor, and a switch
// between the two costs as much as a packet. So the loop yields at once if a client has
// news to read. If one polls with none, the loop first keeps the processor, as that client would only hand it back.
func (l *loop) poll() (events []unix.EpollEvent, due bool) {
	unread := l.programs.Unread()
	if !unread && l.programs.Polled() && l.daemon.keep.Try() {
		due = l.pollWithoutYielding()
		if l.daemon.keep.Record(due); due {
			return l.overdueEvents(), true
		}
	}
	limit := l.busyPoll
	l.Unlock()
	found := l.daemon.spinner.Spin(limit, func() (done, busy bool) {
		if unread {
			unread = false
			return false, false
		}
		l.Lock()
		done = l.programs.Waiting() || l.due()
		check := !done || l.pollOverdue() // a client is served first, but cannot keep the network waiting
		if check {
			l.polledAt, l.daemon.checkedAt = l.clock.Now, l.clock.Now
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

// pollWithoutYielding receives straight from the socket, which saves asking the poller first.
func (l *loop) pollWithoutYielding() (due bool) {
	before := l.datapath.Datagrams()
	for until := l.clock.Now + int64(min(l.busyPoll, maxKeep)); l.clock.Now < until; l.clock.Tick() {
		if l.programs.Waiting() || l.due() {
			if l.pollOverdue() {
				l.readable, l.polledAt = true, l.clock.Now
			}
			return true
		}
		l.readable, l.polledAt = l.datapath.Receive(), l.clock.Now
		if l.datapath.Datagrams() != before {
			return true
		}
	}
	return false
}

func (l *loop) overdueEvents() []unix.EpollEvent {
	if l.clock.Now-l.daemon.checkedAt < maxEventGap {
		return nil
	}
	l.daemon.checkedAt = l.clock.Now
	return l.poller.Check()
}

func (l *loop) pollOverdue() bool { return l.clock.Now-l.polledAt > maxPollGap }
