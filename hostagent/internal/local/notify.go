package local

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// This file has the sockets through which the agent and a client in another process wake each other.

// notified handles a notification from the client.
func (s *session) notified() {
	if s.notices++; s.notices >= shm.UnreadNotices {
		s.notices = 0
		shm.DrainSocket(uintptr(s.socket))
	}
	s.activate()
}

// hungUp confirms the poller's word, which may be of an earlier session whose socket had the same number.
func (s *session) hungUp() bool {
	for {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(s.socket), Events: unix.POLLRDHUP}}, 0)
		if !errors.Is(err, unix.EINTR) {
			return n != 0
		}
	}
}

// notifyProcess wakes the waiter that has news, if it sleeps on a wait socket, and otherwise the session.
func (s *session) notifyProcess() {
	i := s.end.Waiter(s.woken)
	if s.woken = 0; i < 0 || i >= len(s.waitSockets) || !shm.NotifySocket(uintptr(s.waitSockets[i])) {
		shm.NotifySocket(uintptr(s.socket))
	}
}

// openWaitSockets returns the client's ends, which the caller must close. A session works without them.
func (s *session) openWaitSockets() (theirs []int) {
	for range shm.WaitSockets {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			break
		}
		_ = unix.Shutdown(pair[0], unix.SHUT_RD) // or the client could park bytes and descriptors there
		s.waitSockets, theirs = append(s.waitSockets, pair[0]), append(theirs, pair[1])
	}
	s.p.waitSockets += len(s.waitSockets)
	return theirs
}

func (s *session) closeWaitSockets() {
	closeAll(s.waitSockets)
	s.p.waitSockets -= len(s.waitSockets)
	s.waitSockets = nil
}
