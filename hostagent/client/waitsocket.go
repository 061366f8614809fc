package client

import (
	"os"
	"syscall"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// The agent wakes a session through its socket, where one goroutine listens for all streams. To pass
// a wake-up on then takes a second goroutine, for which Go wakes a second thread. So a few readers
// and writers each sleep on a wait socket, through which the agent wakes them directly.

// staleWait is how long a waiter sleeps before it must give its wait socket up to others.
// That wakes it for nothing, so it happens at most this often.
const staleWait = 10 * time.Millisecond

// waiter is a stream's reader, or its writer.
type waiter struct {
	socket  *waitSocket // where it sleeps, if on one
	evicted bool        // from one, and it has had no news since
}

// wake reports whether the waiter slept on a wait socket.
func (w *waiter) wake() bool {
	if w.evicted = false; w.socket != nil {
		w.socket.wake()
	}
	return w.socket != nil
}

// waitSocket is one of a session's. The session's lock guards it.
type waitSocket struct {
	s      *session
	index  int
	file   *os.File
	raw    syscall.RawConn
	look   func(fd uintptr) bool // bound once
	looks  int
	waiter *waiter // nil while it is free
	since  time.Time

	deadline time.Time // of the file
	woken    bool      // the waiter has news
	polling  bool      // the waiter itself is fetching news
}

// addWaitSocket takes the agent's socket of an index. One that Go's poller has no room for is left out, since a wait on it would spin.
func (s *session) addWaitSocket(index, fd int) {
	w := &waitSocket{s: s, index: index, file: os.NewFile(uintptr(fd), "wait socket")}
	if w.file.SetReadDeadline(time.Time{}) != nil {
		w.file.Close()
		return
	}
	w.raw, _ = w.file.SyscallConn() // fails only for a nil file
	w.look = w.hasNews
	s.waitSockets = append(s.waitSockets, w)
}

// freeWaitSocket returns nil if all are taken. It may then free one for the next waiter.
func (s *session) freeWaitSocket() *waitSocket {
	var oldest *waitSocket
	for _, w := range s.waitSockets {
		if w.waiter == nil {
			return w
		}
		if oldest == nil || w.since.Before(oldest.since) {
			oldest = w
		}
	}
	if now := time.Now(); oldest != nil && now.Sub(oldest.since) > staleWait && now.Sub(s.evictedAt) > staleWait {
		s.evictedAt, oldest.waiter.evicted = now, true
		oldest.wake()
	}
	return nil
}

// sleepOnSocket waits, with the session unlocked, until the waiter is woken or the deadline
// has passed. It reports false at once if the waiter cannot have a wait socket.
func (s *session) sleepOnSocket(who *waiter, name uint64, deadline time.Time) bool {
	if who.evicted || who.socket != nil || s.err != nil {
		return false
	}
	w := s.freeWaitSocket()
	if w == nil {
		return false
	}
	w.waiter, w.since, w.woken, who.socket = who, time.Now(), false, w
	w.setDeadline(deadline)
	s.end.SetWaiter(w.index, name)
	s.unlock(false)
	_ = w.raw.Read(w.look) // the caller looks at the stream and the time itself
	s.mu.Lock()
	w.waiter, who.socket, s.wokenAt = nil, nil, time.Now()
	if s.err == nil {
		s.end.SetWaiter(w.index, 0)
		s.pollUntilAsleep() // in case the agent has just notified here, and so nowhere else
	}
	return true
}

// hasNews is called before the waiter sleeps, and after each notification.
func (w *waitSocket) hasNews(fd uintptr) bool {
	if w.looks++; w.looks%shm.UnreadNotices == 0 {
		shm.DrainSocket(fd)
	}
	s := w.s
	s.mu.Lock()
	defer s.unlock(false)
	w.polling = true
	s.pollUntilAsleep()
	w.polling = false
	return w.woken
}

// wake ends the waiter's sleep.
func (w *waitSocket) wake() {
	if w.woken = true; !w.polling {
		w.setDeadline(time.Unix(1, 0))
	}
}

func (w *waitSocket) setDeadline(t time.Time) {
	if !t.Equal(w.deadline) {
		w.deadline = t
		_ = w.file.SetReadDeadline(t) // fails only once the session has ended
	}
}
