package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// acceptPause is how long the server waits after it has failed to accept.
const acceptPause = 10 * time.Millisecond

// Server answers the connections to the agent's Unix socket.
type Server struct {
	programs *Programs
	relay    *relay.Relay
	listener *net.UnixListener
	ctx      context.Context // ends when the server closes
	cancel   context.CancelFunc
	running  sync.WaitGroup
	tickets  tickets
	kept     int      // descriptors that are not for clients
	spare    *os.File // belongs to the goroutine that accepts
}

// Serve opens the socket at path to this user, and to a group unless that is -1.
func Serve(programs *Programs, r *relay.Relay, path string, group int) (*Server, error) {
	listener, err := listenUnix(path, group)
	if err != nil {
		return nil, fmt.Errorf("socket %s: %w", path, err)
	}
	s := &Server{programs: programs, relay: r, listener: listener}
	s.spare, _ = os.Open(os.DevNull) // refuseOne tries again
	s.kept = openDescriptors() + ownDescriptors
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.running.Go(s.accept)
	return s, nil
}

// Close removes the socket, and waits for the connections that the relay has not taken over.
// The caller must not hold the loop's lock.
func (s *Server) Close() {
	s.cancel()
	s.listener.Close()
	s.running.Wait()
}

// listenUnix makes a socket that is closed to other users from its first moment.
func listenUnix(path string, group int) (*net.UnixListener, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return nil, err
	}
	if err := errors.Join(shm.CheckSharedDir(path), removeStale(path)); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		// On Linux, bind gives the file the socket's own mode.
		controlErr := raw.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(controlErr, err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	if group >= 0 {
		err = openToGroup(path, group)
	}
	if err != nil {
		listener.Close()
		return nil, fmt.Errorf("open it to socket_group: %w", err)
	}
	return listener.(*net.UnixListener), nil
}

// removeStale removes a socket that a dead agent left, and nothing else.
func removeStale(path string) error {
	info, err := os.Lstat(path)
	if err != nil {
		return nil // bind reports anything but its absence
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		conn.Close()
		return errors.New("another agent is using it: give this one its own with --socket")
	}
	if !errors.Is(err, unix.ECONNREFUSED) {
		return err
	}
	return os.Remove(path)
}

func (s *Server) accept() {
	defer func() { s.spare.Close() }()
	for {
		conn, err := s.listener.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err == nil {
			s.running.Go(func() { s.serve(conn) })
			continue
		}
		if lacksDescriptors(err) {
			s.refuseOne()
			continue
		}
		s.programs.loop.Lock()
		if log := s.programs.log.Limited("could not accept a client"); log != nil {
			log("error", err)
		}
		s.programs.loop.Unlock()
		time.Sleep(acceptPause)
	}
}

// control calls f with a connection's descriptor.
func control(conn *net.UnixConn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	controlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(controlErr, err)
}

func credentialsOf(conn *net.UnixConn) (who Credentials, err error) {
	err = control(conn, func(fd int) error {
		cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			who = Credentials{int(cred.Uid), int(cred.Pid)}
		}
		return err
	})
	return who, err
}
