package local

import (
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/wire"
)

// ownDescriptors is how many the agent keeps for its own later use, such as reading a key file or a route.
const ownDescriptors = 16

func descriptorLimit() int {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // fails only for an unknown resource
	return int(min(limit.Cur, 1<<30))
}

func openDescriptors() int {
	open, _ := os.ReadDir("/proc/self/fd") // without /proc, the spare descriptor must do
	return len(open)
}

// checkDescriptors returns why a process may not keep its latest connection. It needs the loop's lock.
func (s *Server) checkDescriptors(o *owner) error {
	p, limit := s.programs, descriptorLimit()
	free := limit - s.kept - p.connections
	switch most := p.set.ClientLimit.Streams + MaxClientSessions; {
	case free < 0:
		return s.outOfDescriptors()
	case o.connections > most:
		return fmt.Errorf("%w: or of %d connections", wire.CodeLimitClient, most)
	case o.connections > allButAnEighth(o.connections+free):
		s.logDescriptors(limit)
		return fmt.Errorf("%w: or of its share of the agent's %d descriptors: raise the agent's ulimit -n", wire.CodeLimitClient, limit)
	}
	return nil
}

// outOfDescriptors logs that, and returns the refusal. It needs the loop's lock.
func (s *Server) outOfDescriptors() error {
	limit := descriptorLimit()
	s.logDescriptors(limit)
	return fmt.Errorf("%w: or of %d descriptors: raise the agent's ulimit -n", wire.CodeLimitAgent, limit)
}

func (s *Server) logDescriptors(limit int) {
	if log := s.programs.log.Limited("refused a client for lack of descriptors: raise ulimit -n, or LimitNOFILE under systemd"); log != nil {
		log("limit", limit)
	}
}

func lacksDescriptors(err error) bool {
	return errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)
}

// refuseOne gives up the spare descriptor for a moment, to tell a waiting client that there is no other.
func (s *Server) refuseOne() {
	s.spare.Close()
	_ = s.listener.SetDeadline(time.Now().Add(acceptPause))
	conn, err := s.listener.AcceptUnix()
	_ = s.listener.SetDeadline(time.Time{})
	if err == nil {
		s.refuse(conn)
	} else if lacksDescriptors(err) {
		time.Sleep(acceptPause)
	}
	s.spare, _ = os.Open(os.DevNull) // a nil file may be closed
}

func (s *Server) refuse(conn *net.UnixConn) {
	defer conn.Close()
	s.programs.loop.Lock()
	err := s.outOfDescriptors()
	s.programs.loop.Unlock()
	(&connection{UnixConn: conn}).sendError(err)
}
