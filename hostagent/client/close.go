package client

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/wire"
)

// closeGrace is how long a close waits for a busy agent although the write deadline
// has passed. Programs leave old deadlines in place, since a socket's close ignores them.
const closeGrace = 20 * time.Millisecond

func (c *stream) close() error {
	s := c.s
	s.mu.Lock()
	defer s.unlockAndNotify()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	s.poll()
	if err := c.unfinished(); err != nil {
		c.shut(shm.Op{Kind: shm.OpAbort})
		return c.opError("close", cmp.Or(c.lost(), err))
	}
	err := c.lost()
	c.shut(shm.Op{Kind: shm.OpClose})
	if err == nil {
		err = s.handOver(c.writeDeadline)
	}
	return c.opError("close", err)
}

func (c *stream) closeWrite() error {
	s := c.s
	s.mu.Lock()
	defer s.unlockAndNotify()
	if err := cmp.Or(c.usable(time.Time{}), c.unfinished()); err != nil {
		return c.opError("close", err)
	}
	s.poll()
	if !c.ended {
		c.end()
	}
	err := c.lost()
	if err == nil || errors.Is(err, wire.CodeClosed) { // the far program's reason may be waiting to be read
		err = s.handOver(c.writeDeadline)
	}
	return c.opError("close", err)
}

func (c *stream) end() {
	c.ended = true
	c.s.push(shm.Op{Kind: shm.OpEnd, ID: c.id})
	c.wakeWriters()
}

// discard closes the stream with an Op that the program need not stay for.
func (c *stream) discard(op shm.Op) error {
	c.s.mu.Lock()
	defer c.s.unlockAndNotify()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.shut(op)
	return nil
}

// abandon ends the stream as its program's exit would.
func (c *stream) abandon() {
	c.s.mu.Lock()
	defer c.s.unlockAndNotify()
	switch {
	case c.closed:
	case c.ended:
		c.shut(shm.Op{Kind: shm.OpClose})
	default:
		c.shut(shm.Op{Kind: shm.OpAbort, Flag: 1})
	}
}

// shut tells the agent the last word on the stream.
func (c *stream) shut(op shm.Op) {
	c.closed = true
	c.dropPath(direct.Idle)
	op.ID, op.N = c.id, c.read
	if op.Kind == shm.OpClose && c.dialled() && c.writeErr == nil && c.acked <= c.written && c.s.closing.add(c) {
		op.Flag = 1
	}
	if !c.dialled() {
		c.s.ports.free(c.remote)
	}
	if c.writingOut && c.s.err == nil && c.s.end.Revision() >= shm.KeepRevision {
		c.s.push(shm.Op{Kind: shm.OpKeep, ID: c.id, Flag: 1})
	}
	c.s.push(op)
	c.wakeReader()
	c.wakeWriters()
	c.s.release()
}

func (c *stream) unfinished() error {
	if c.announced > c.written {
		return fmt.Errorf("%d announced bytes have not been written", c.announced-c.written)
	}
	return nil
}

// lost returns why some of the bytes that were written will not arrive, if that is known.
func (c *stream) lost() error {
	if c.writeErr == nil || c.arrived() >= c.written {
		return nil
	}
	return c.writeErr
}

// arrived returns how many bytes the far agent has taken, less those that it is known to have thrown away.
func (c *stream) arrived() int64 {
	switch {
	case c.writeErr == nil:
	case errors.Is(c.writeErr, wire.CodeClosed):
		return c.peerRead
	case errors.Is(c.writeErr, wire.CodeNoListener):
		return 0
	}
	return c.acked
}
