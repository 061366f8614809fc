package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// answerTimeout is how long an agent may take to answer on its socket.
const answerTimeout = 5 * time.Second

func (c *Client) socket() string {
	if c.Socket != "" {
		return c.Socket
	}
	path := shm.DefaultSocket()
	if _, err := os.Stat(path); err != nil && os.Getenv("PHOST_SOCKET") == "" {
		if _, err := os.Stat(shm.SystemSocket); !errors.Is(err, fs.ErrNotExist) {
			return shm.SystemSocket
		}
	}
	return path
}

// request connects to the agent and makes a request. It returns the descriptors that came with the answer.
func request(ctx context.Context, path string, kind wire.Kind, answer any) (*net.UnixConn, []int, error) {
	if err := shm.CheckSharedDir(path); err != nil {
		return nil, nil, err
	}
	dialed, err := new(net.Dialer).DialContext(ctx, "unix", path)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, nil, fmt.Errorf("may not use the agent at %s: join the group in its socket_group setting: %w", path, fs.ErrPermission)
	case ctx.Err() != nil && err != nil:
		return nil, nil, ctx.Err()
	case errors.Is(err, context.DeadlineExceeded): // the dialer reads the clock, and the context's timer may be late
		return nil, nil, context.DeadlineExceeded
	case errors.Is(err, syscall.EMFILE):
		return nil, nil, errDescriptors
	case err != nil:
		err = fmt.Errorf("%w at %s (%w): start one with 'phost agent', or name its socket with --socket or PHOST_SOCKET", ErrNoAgent, path, errors.Unwrap(errors.Unwrap(err)))
		return nil, nil, withErrno(err, syscall.ECONNREFUSED)
	}
	conn := dialed.(*net.UnixConn)
	_ = conn.SetDeadline(time.Now().Add(answerTimeout))
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	fds, err := exchange(conn, kind, answer)
	if !stop() {
		err = ctx.Err()
	} else if _, refused := errors.AsType[wire.Code](err); err != nil && !refused {
		err = fmt.Errorf("%w answers at %s: %w", ErrNoAgent, path, err)
	}
	if err != nil {
		conn.Close()
		closeAll(fds)
		return nil, nil, err
	}
	return conn, fds, conn.SetDeadline(time.Time{})
}

func closeAll(fds []int) {
	for _, fd := range fds {
		unix.Close(fd)
	}
}

func exchange(conn *net.UnixConn, kind wire.Kind, answer any) (fds []int, err error) {
	// An agent that refuses may hang up before this arrives, and its reason can still be read.
	_, _ = conn.Write(shm.Frame(kind, shm.Body{Version: wire.LocalVersion, Revision: shm.Revision}))
	r := &fdReader{conn: conn}
	reply, size, err := shm.ReadHeader(r)
	if err != nil {
		return r.fds, err
	}
	if reply == wire.KindOK {
		return r.fds, shm.ReadJSON(conn, size, answer)
	}
	var refusal shm.Body
	if err := shm.ReadJSON(conn, size, &refusal); err != nil {
		return r.fds, err
	}
	return r.fds, refusal.Err()
}

// fdReader keeps the descriptors that arrive with the bytes.
type fdReader struct {
	conn *net.UnixConn
	fds  []int
}

func (r *fdReader) Read(b []byte) (int, error) {
	control := make([]byte, unix.CmsgSpace(4))
	n, controlLen, _, _, err := r.conn.ReadMsgUnix(b, control)
	if messages, _ := unix.ParseSocketControlMessage(control[:controlLen]); len(messages) > 0 {
		if fds, _ := unix.ParseUnixRights(&messages[0]); len(fds) > 0 {
			r.fds = fds
		}
	}
	if n <= 0 && err == nil {
		err = io.EOF
	}
	return max(n, 0), err
}

// socketNotifier wakes the agent with a byte on the socket, and is woken the same way.
type socketNotifier struct {
	conn *net.UnixConn
	raw  syscall.RawConn
}

func (b *socketNotifier) Notify() { _ = b.raw.Control(func(fd uintptr) { shm.NotifySocket(fd) }) }

func (b *socketNotifier) Close() { b.conn.Close() }

// listen calls drain whenever the agent notifies, until the socket closes.
func (b *socketNotifier) listen(drain func()) {
	var notices [64]byte
	_ = b.raw.Read(func(fd uintptr) (closed bool) {
		for {
			n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&notices)), uintptr(len(notices)))
			if errno == unix.EAGAIN {
				return false
			}
			if drain(); errno != unix.EINTR && (errno != 0 || n == 0) {
				return true
			}
		}
	})
}

// connect returns a new session, locked.
func (c *Client) connect(ctx context.Context) (*session, error) {
	s := newSession()
	if c.embedded != nil {
		s.mu.Lock() // the agent cannot call back before the session has asked for something
		memory, notifier, err := c.embedded.Attach(func() { s.drain() }, func() { s.lose(errAgentGone) })
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrNoAgent, err)
		}
		s.start(memory, notifier)
		return s, nil
	}
	conn, fds, err := request(ctx, c.socket(), wire.KindShare, &shm.Body{})
	if err != nil {
		return nil, err
	}
	if len(fds) == 0 { // the kernel drops one that finds no room
		conn.Close()
		return nil, errDescriptors
	}
	memory, err := shm.Map(fds[0])
	closeAll(fds) // an agent of revision 2 sends further sockets, which a client need not use
	if err != nil {
		conn.Close()
		return nil, err
	}
	notifier := &socketNotifier{conn: conn}
	notifier.raw, _ = conn.SyscallConn() // fails only for a closed connection
	s.mu.Lock()
	s.start(memory, notifier)
	go func() {
		notifier.listen(func() {
			if s.drain() {
				notifier.Notify()
			}
		})
		s.lose(errAgentGone)
		conn.Close()
	}()
	return s, nil
}
