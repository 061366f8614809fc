package local

import (
	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// share hands the client its memory, and the connection to the loop.
func (c *connection) share(revision int) error {
	p := c.server.programs
	p.loop.Lock()
	defer p.loop.Unlock()
	s, memory, err := p.newSession(c.owner.Credentials)
	if err != nil {
		return err
	}
	defer unix.Close(memory)
	s.revision = revision
	err = control(c.UnixConn, func(fd int) (err error) {
		if s.socket, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0); err != nil {
			return err
		}
		p.bySocket[int32(s.socket)] = s
		p.countConnection(s.owner, 1)
		s.tellSettings()
		if err := p.poller.AddEdges(s.socket, int32(s.socket), unix.EPOLLIN|unix.EPOLLRDHUP); err != nil {
			return err
		}
		answer := shm.Frame(wire.KindOK, shm.Body{Version: wire.LocalVersion})
		return unix.Sendmsg(fd, answer, unix.UnixRights(memory), nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
	})
	if err != nil {
		s.lost = func() {}
		p.hangUp(s, false)
	}
	return err
}
