package relay

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/wire"
)

const (
	// HalfClosedKeepAliveSeconds is the time between keep-alives after one FIN. The kernel
	// then tracks a connection for only 60 s, and busy hosts are often set to 10.
	HalfClosedKeepAliveSeconds = 5
	// tcpStep is the most that a connection moves each way in a step, while the network waits.
	tcpStep = 64 << 10
	// lingerTime is how long the bytes that came before a failure have to get
	// through, such as a server's reason for refusing an upload.
	lingerTime = 5 * time.Second
)

// ending is how a direction of a connection has ended.
type ending uint8

const (
	flowing ending = iota
	clean
	failed
)

// tcp is the end for a program's TCP connection, whose bytes, ends and resets are those of the stream.
type tcp struct {
	link
	upEnd, downEnd ending

	readAll bool // a short read may have stopped at an end, an error or urgent data
	reset   bool // by the program, before it had ended its direction
	sentFIN bool // the program has ended its direction, though bytes may wait before that end
	gone    bool // its socket has since gone
}

// AddTCP takes over a stream, and a connected TCP socket. That must be nonblocking, have
// urgent data inline, and be set to reset its connection when it is closed.
// The relay calls release when it closes the socket, without the loop's lock.
func (r *Relay) AddTCP(fd int, stream *client.Conn, release func()) {
	c := &tcp{}
	c.link = link{end: c, fd: fd, release: release}
	r.add(&c.link, stream)
}

func (c *tcp) notice(events uint32) {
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

func (c *tcp) failDown() {
	if c.downEnd == flowing {
		c.downEnd = failed
	}
}

func (c *tcp) halfClosed() {
	_ = unix.SetsockoptInt(c.fd, unix.SOL_TCP, unix.TCP_KEEPIDLE, HalfClosedKeepAliveSeconds) // fails only for a bad value
}

func (c *tcp) step() (again bool) {
	if c.downEnd == flowing {
		again = c.stepDown()
	}
	if c.upEnd == flowing {
		again = c.stepUp() || again
	}
	if c.gone && c.upEnd != flowing { // until then, a far program may take its time to read all that this one wrote
		c.failDown()
	}
	return again
}

func (c *tcp) stepUp() (again bool) {
	d := &c.up
	if len(d.held) == 0 && c.mayRead {
		n, errno := c.recv(tcpStep)
		switch {
		case errno == unix.EAGAIN:
		case errno != 0 && errno != unix.EPIPE, n == 0 && c.reset: // EPIPE is a reset that followed a FIN
			c.upEnd, c.downEnd = failed, failed
			return false
		case n == 0:
			c.upEnd = clean
			_ = c.stream.End() // fails only after an announcement
			return false
		default:
			c.mayRead = n == tcpStep || c.readAll
		}
	}
	n, err := c.stream.TryWrite(d.held)
	switch d.held = d.held[n:]; {
	case err == nil:
	case len(d.held) > 0 || !errors.Is(err, wire.CodeClosed):
		c.upEnd = failed
	case c.downEnd == failed, c.downEnd == clean && !c.unsent():
		// The far program ended its direction and has gone, and this one has written nothing
		// since. It has had its time to read the rest, and the kernel will reset it if it writes.
		c.upEnd = c.downEnd
	}
	return err == nil && len(d.held) == 0 && c.mayRead
}

func (c *tcp) stepDown() (again bool) {
	d := &c.down
	if !c.mayWrite {
		return false
	}
	if len(d.held) == 0 {
		n, more, err := c.stream.TryRead(d.space()[:tcpStep])
		switch {
		case err == io.EOF: //nolint:errorlint // a wrapped one is not a clean end
			c.downEnd = clean
			_ = unix.Shutdown(c.fd, unix.SHUT_WR) // fails only after a reset, which the other direction finds
			c.halfClosed()
			return false
		case err != nil:
			c.downEnd, c.upEnd = failed, failed
			return false
		case n == 0:
			return false
		}
		d.held, again = d.buffer[:n], more
	} else {
		again = true
	}
	errno := c.send()
	if errno != 0 {
		// Linux reports a reset to one call alone. After this one, a read finds what looks like a clean end.
		c.downEnd, c.reset = failed, errno != unix.EPIPE
		return false
	}
	return c.mayWrite && again
}

// finished waits, after a failure, until the other direction has delivered what it holds.
func (c *tcp) finished() bool {
	switch {
	case c.upEnd == clean && c.downEnd == clean:
		// The rest needs the agent's rules, so a stopping agent must wait for it. The socket reports when its FIN is taken.
		return !c.unsent()
	case c.upEnd != failed && c.downEnd != failed:
		return false
	case c.upEnd != flowing && c.downEnd != flowing && !c.unsent():
		return true
	}
	return c.waited(lingerTime, lingerPoll)
}

// unsent reports whether the socket holds bytes, or a FIN, that the program may yet read.
func (c *tcp) unsent() bool {
	info, err := unix.GetsockoptTCPInfo(c.fd, unix.SOL_TCP, unix.TCP_INFO)
	return err == nil && info.State != unix.BPF_TCP_CLOSE && info.Notsent_bytes > 0
}

func (c *tcp) stop() (done bool) { return true }

// close leaves the connection to be reset, unless both directions have ended cleanly.
func (c *tcp) close() {
	if c.upEnd == clean && c.downEnd == clean {
		_ = unix.SetsockoptLinger(c.fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{}) // no reset
	}
	c.link.close()
}
