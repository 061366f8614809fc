package client

import (
	"context"
	"io"
	"net"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// tellBytes is how much may be read before the agent is woken to reuse the
// space. Until then it finds out when it next wakes for its own reasons.
const tellBytes = shm.StreamBuffer / 8

// endOfStream is io.EOF from the stream itself.
type endOfStream struct{ error }

func (c *stream) readInto(p []byte) (int, error) {
	if len(p) == 0 {
		c.s.mu.Lock()
		defer c.s.mu.Unlock()
		return 0, c.opError("read", c.usable(c.readDeadline))
	}
	// A server that has answered reads again. A read of one byte, such as net/http
	// makes while a handler runs, only watches for the end, and says nothing of that.
	n, err := c.readWith(len(p) > 1, func() (int, error) { return c.copyOut(p) })
	if _, ended := err.(endOfStream); ended { //nolint:errorlint // it is never wrapped
		return 0, io.EOF
	}
	return n, err
}

// readWith waits until bytes have arrived, and calls take, which must unlock the session.
func (c *stream) readWith(forMore bool, take func() (int, error)) (int, error) {
	c.readMu.Lock()
	defer c.readMu.Unlock()
	s := c.s
	s.mu.Lock()
	written := c.written
	err := c.usable(c.readDeadline)
	for ; err == nil; err = c.usable(c.readDeadline) {
		if s.poll(); c.hasUnread() {
			return take()
		}
		if c.readErr != nil {
			err = report(&c.readErr)
			break
		}
		c.awaitData(forMore && c.written == written)
	}
	s.unlock(false)
	if err == io.EOF { //nolint:errorlint // only a bare one is a clean end
		return 0, endOfStream{io.EOF}
	}
	return 0, c.opError("read", err)
}

func (c *stream) hasUnread() bool { return c.read < c.inbound.End() || len(c.unreadDirect()) > 0 }

func (c *stream) readReady() bool { return c.hasUnread() || c.readErr != nil || c.closed }

// awaitData waits, with the session unlocked, until Read may have something to return.
func (c *stream) awaitData(afterWrites bool) {
	c.askForData(afterWrites)
	switch {
	case c.readReady() || c.usable(c.readDeadline) != nil:
	case c.path.connected():
		c.sleepOnPath()
	default:
		c.s.wait(context.Background(), &c.readable, c.readDeadline, false)
	}
}

// askForData spins briefly, and if nothing comes, has the agent wake the reader when something does.
func (c *stream) askForData(afterWrites bool) {
	if !c.s.spin(false, c, c.readReady) {
		c.expectData(afterWrites)
	}
}

// expectData has the agent wake the session when the stream has more to read.
func (c *stream) expectData(afterWrites bool) {
	s := c.s
	if s.err != nil {
		return
	}
	op := shm.Op{Kind: shm.OpWait, ID: c.id, N: c.read}
	if afterWrites {
		op.Flag = 1
	}
	// Either the agent sees this after it has said more, or the poll sees what it said.
	s.push(op)
	s.owesNotify = s.publish(false)
	s.poll()
}

func (c *stream) wakeReader() {
	c.readable.wake()
	c.path.interrupt()
	c.watcher.notify()
}

// maxPieces is how many separate parts of the agent's area one read takes.
const maxPieces = 32

// unread appends up to limit of the bytes that have arrived to pieces.
func (c *stream) unread(pieces [][]byte, limit int) [][]byte {
	if piece := c.unreadDirect(); c.read >= c.inbound.End() {
		size := min(len(piece), limit)
		return append(pieces, piece[:size:size])
	}
	for n := 0; n < limit && c.read+int64(n) < c.inbound.End() && len(pieces) < maxPieces; {
		piece := c.inbound.At(c.read + int64(n))
		size := min(len(piece), limit-n)
		pieces, n = append(pieces, piece[:size:size]), n+size
	}
	return pieces
}

// copyOut reads bytes that have arrived, and unlocks the session.
func (c *stream) copyOut(p []byte) (n int, err error) {
	s := c.s
	pieces := c.unread(make([][]byte, 0, maxPieces), len(p))
	s.users++
	s.mu.Unlock()
	for _, piece := range pieces {
		n += copy(p[n:], piece)
	}
	s.mu.Lock()
	s.release()
	if c.closed { // the agent may have reused the blocks meanwhile
		s.unlock(false)
		return 0, c.opError("read", net.ErrClosed)
	}
	c.consume(n)
	return n, nil
}

// consume tells the agent of bytes that were read, and unlocks the session.
func (c *stream) consume(n int) {
	s := c.s
	c.read += int64(n)
	if c.direct != nil {
		c.direct.consumed(c.read, s.now())
	}
	if c.read > c.inbound.End() {
		c.consumeDirect()
		return
	}
	c.inbound.Drop(c.read)
	s.push(shm.Op{Kind: shm.OpRead, ID: c.id, N: c.read})
	unread := c.inbound.End() - c.read
	urgent := c.readErr == nil && (c.read-c.told >= tellBytes || c.tight && c.read-c.told >= unread)
	if urgent {
		c.told = c.read
	}
	s.unlock(urgent)
}

func (c *stream) receive(op *shm.Op) {
	b := c.s.end.Bytes(op)
	if c.direct != nil { // the first may have been read directly
		b = b[min(max(c.inbound.End()-op.M, 0), int64(len(b))):]
	}
	if len(b) > 0 {
		c.inbound.Append(b)
		c.tight, c.answered = op.Flag != 0, c.written
		c.wakeReader()
		c.countFlow(op.N)
	}
}

func (c *stream) endRead(err error) {
	if c.readErr == nil {
		c.readErr = err
		c.wakeReader()
	}
}
