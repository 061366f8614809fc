package carrying

import (
	"errors"
	"io"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

const (
	bufferSize = 64 << 10
	// lingerTime is how long the bytes that came before a failure have to get
	// through, such as a server's reason for refusing an upload.
	lingerTime = 5 * time.Second
	// lingerPoll is how often the relay looks whether they have.
	lingerPoll = 10 * time.Millisecond
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// ending is how a direction of a connection has ended.
type ending uint8

const (
	flowing ending = iota
	clean
	failed
)

// direction has a buffer only while it holds bytes that were read and are not yet written.
type direction struct {
	buffer *[bufferSize]byte
	held   []byte
	end    ending
}

func (d *direction) space() []byte {
	if d.buffer == nil {
		d.buffer = buffers.Get().(*[bufferSize]byte)
	}
	return d.buffer[:]
}

func (d *direction) trim() {
	if d.buffer != nil && (len(d.held) == 0 || d.end != flowing) {
		buffers.Put(d.buffer)
		d.buffer, d.held = nil, nil
	}
}

// conn joins a program's TCP connection to a stream. None of its methods waits.
type conn struct {
	fd     int
	stream shm.Nonblocking
	wake   func()
	queued bool // the relay's lock guards it

	up, down          direction // from the socket to the stream, and back
	mayRead, mayWrite bool      // the socket has not said otherwise since its latest event
	readAll           bool      // a short read may have stopped at an end, an error or urgent data
	reset             bool      // by the program, before it had ended its direction
	sentFIN           bool      // the program has ended its direction, though bytes may wait before that end
	gone              bool      // its socket has since gone
	closed            bool

	failedAt time.Time
	timer    *time.Timer
}

func (c *conn) notice(events uint32) {
	c.readAll = c.readAll || events&(unix.EPOLLPRI|unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0
	c.mayRead = c.mayRead || c.readAll || events&unix.EPOLLIN != 0
	c.mayWrite = c.mayWrite || events&unix.EPOLLOUT != 0
	switch {
	case events&unix.EPOLLERR != 0 && c.sentFIN:
		c.gone = true
	case events&unix.EPOLLERR != 0:
		c.failDown()
	case events&unix.EPOLLRDHUP != 0 && !c.sentFIN:
		c.sentFIN = true
		c.halfClosed()
	}
}

func (c *conn) failDown() {
	if c.down.end == flowing {
		c.down.end = failed
	}
}

func (c *conn) halfClosed() {
	_ = unix.SetsockoptInt(c.fd, unix.SOL_TCP, unix.TCP_KEEPIDLE, halfClosedKeepAliveSeconds) // fails only for a bad value
}

// step moves at most a buffer each way, and reports whether there is more to do at once.
func (c *conn) step() (again bool) {
	if c.closed {
		return false
	}
	if c.down.end == flowing {
		again = c.stepDown()
	}
	if c.up.end == flowing {
		again = c.stepUp() || again
	}
	if c.gone && c.up.end != flowing { // until then, a far program may take its time to read all that this one wrote
		c.failDown()
	}
	c.up.trim()
	c.down.trim()
	return again
}

func (c *conn) stepUp() (again bool) {
	d := &c.up
	if len(d.held) == 0 && c.mayRead {
		n, errno := transfer(unix.SYS_RECVFROM, c.fd, d.space())
		switch {
		case errno == unix.EAGAIN:
			c.mayRead = false
		case errno != 0 && errno != unix.EPIPE, n == 0 && c.reset: // EPIPE is a reset that followed a FIN
			d.end, c.down.end = failed, failed
			return false
		case n == 0:
			d.end = clean
			c.stream.End()
			return false
		default:
			d.held, c.mayRead = d.buffer[:n], n == bufferSize || c.readAll
		}
	}
	n, err := c.stream.TryWrite(d.held)
	switch d.held = d.held[n:]; {
	case err == nil:
	case len(d.held) > 0 || !errors.Is(err, wire.CodeClosed):
		d.end = failed
	case c.down.end == failed, c.down.end == clean && !c.unsent():
		// The far program ended its direction and has gone, and this one has written nothing
		// since. It has had its time to read the rest, and the kernel will reset it if it writes.
		d.end = c.down.end
	}
	return err == nil && len(d.held) == 0 && c.mayRead
}

func (c *conn) stepDown() (again bool) {
	d := &c.down
	if !c.mayWrite {
		return false
	}
	if len(d.held) == 0 {
		n, more, err := c.stream.TryRead(d.space())
		switch {
		case err == io.EOF: //nolint:errorlint // a wrapped one is not a clean end
			d.end = clean
			_ = unix.Shutdown(c.fd, unix.SHUT_WR) // fails only after a reset, which the other direction finds
			c.halfClosed()
			return false
		case err != nil:
			d.end, c.up.end = failed, failed
			return false
		case n == 0:
			return false
		}
		d.held, again = d.buffer[:n], more
	} else {
		again = true
	}
	n, errno := transfer(unix.SYS_SENDTO, c.fd, d.held)
	if d.held = d.held[n:]; errno != 0 && errno != unix.EAGAIN {
		// Linux reports a reset to one call alone. After this one, a read finds what looks like a clean end.
		d.end, c.reset = failed, errno != unix.EPIPE
		return false
	}
	c.mayWrite = errno != unix.EAGAIN
	return c.mayWrite && (again || len(d.held) > 0)
}

// transfer is recv or send on a socket that never blocks.
func transfer(call uintptr, fd int, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// finished reports whether the connection is to be closed now. After a failure,
// it arranges to be woken until the other direction has delivered what it holds.
func (c *conn) finished() bool {
	switch {
	case c.closed:
		return true
	case c.up.end == clean && c.down.end == clean:
		// The rest needs the agent's rules, so a stopping agent must wait for it. The socket reports when its FIN is taken.
		return !c.unsent()
	case c.up.end != failed && c.down.end != failed:
		return false
	case c.up.end != flowing && c.down.end != flowing && !c.unsent():
		return true
	case c.timer == nil:
		c.failedAt, c.timer = time.Now(), time.AfterFunc(lingerPoll, c.wake)
	default:
		c.timer.Reset(lingerPoll)
	}
	return time.Since(c.failedAt) > lingerTime
}

// unsent reports whether the socket holds bytes, or a FIN, that the program may yet read.
func (c *conn) unsent() bool {
	info, err := unix.GetsockoptTCPInfo(c.fd, unix.SOL_TCP, unix.TCP_INFO)
	return err == nil && info.State != unix.BPF_TCP_CLOSE && info.Notsent_bytes > 0
}

// close resets both sides, unless both directions have ended cleanly.
func (c *conn) close() {
	if c.up.end == clean && c.down.end == clean {
		_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{}) // no reset
	}
	unix.Close(c.fd)
	c.stream.Abandon()
	if c.closed = true; c.timer != nil {
		c.timer.Stop()
	}
}
