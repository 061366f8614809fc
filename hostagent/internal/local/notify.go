package local

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// This file has the socket through which the agent and a client in another process wake each other.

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
