package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// copyBlocks is how much Write copies before it lets the agent start on it.
const copyBlocks = 32

func (c *stream) announce(n int64, options []Option) error {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	op := shm.Op{Kind: shm.OpAnnounce, ID: c.id, N: n, Tenant: c.tenant, Priority: c.priority}
	err := errors.Join(apply(&op, options), c.unfinished())
	if n < 0 || n >= 1<<59 {
		err = fmt.Errorf("%d is not a size", n)
	}
	if err == nil {
		err = c.writable(time.Time{})
	}
	if err == nil {
		c.announced, c.announcedSize = c.written+n, n
		if op.Tenant != c.tenant || op.Priority != c.priority {
			c.announcedSize = math.MaxInt64
		}
		if c.path != nil {
			op.M = c.s.now()
		}
		c.s.push(op)
	}
	return c.opError("announce", err)
}

// write writes p, and if last, ends the stream in the same breath.
func (c *stream) write(p []byte, last bool) (n int, err error) { return c.writeFrom(p, nil, last) }

// writeFrom is write for bytes that lie in a run, unless that is nil.
func (c *stream) writeFrom(p []byte, run *shm.Run, last bool) (n int, err error) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	s := c.s
	s.mu.Lock()
	now := s.now()
	s.direct.crowd.Add(now, c.wroteAt)
	c.wroteAt = now
	if c.path.connected() && run == nil && !last && !s.direct.crowd.Crowded() {
		if n, err = c.writeDirect(now, p); n == len(p) && n > 0 || err != nil {
			s.unlock(false)
			return n, c.opError("write", err)
		}
	}
	c.writing = true
	relayed, err := c.writeAll(p[n:], run)
	if n += relayed; err == nil && !last {
		err = c.handOverWrite()
	}
	c.writing = false
	c.relayed(relayed)
	if last && err == nil {
		c.end()
		s.mu.Unlock() // a flush comes next, and notifies
		return n, nil
	}
	s.unlockAndNotify()
	return n, c.opError("write", err)
}

func (c *stream) writeAll(p []byte, run *shm.Run) (n int, err error) {
	s := c.s
	for {
		s.poll() // ACKs that nobody waited for free blocks too
		if err := c.writable(c.writeDeadline); err != nil || len(p) == 0 {
			return n, err
		}
		if target, full := c.awaitsRoom(len(p) - n); full {
			c.await(context.Background(), target)
			continue
		}
		copied, err := c.put(p[n:], run)
		if n += copied; err != nil || n == len(p) {
			return n, err
		}
		s.unlockAndNotify()
		s.mu.Lock()
	}
}

// awaitsRoom reports whether a writer with so many bytes left should wait, and until acked reaches what.
func (c *stream) awaitsRoom(left int) (target int64, full bool) {
	return c.acked + (c.written-c.acked+3)/4, c.acked < c.written && c.room() < min(left, c.outbound.Held()/8)
}

func (c *stream) writable(deadline time.Time) error {
	if err := c.usable(deadline); err != nil {
		return err
	}
	if c.ended {
		return errEnded
	}
	return report(&c.writeErr)
}

// put adds some of p to the stream, with no copy if it can.
func (c *stream) put(p []byte, run *shm.Run) (int, error) {
	if run == nil {
		return c.copyIn(p, shm.Op{})
	}
	if n := c.adopt(p, run); n > 0 {
		return n, nil
	}
	if rest := shm.BlockSize - int(c.written%shm.BlockSize); c.alignedWith(p) && rest < len(p) {
		p = p[:rest] // the blocks after this one can be adopted
	}
	return c.copyIn(p, shm.Op{})
}

// copyIn copies what fits of p into shared memory, with the session unlocked meanwhile.
// The Ops that it pushes have the flag, level and time of how.
func (c *stream) copyIn(p []byte, how shm.Op) (n int, err error) {
	s := c.s
	p = p[:min(len(p), c.room())]
	var pieces [copyBlocks][]byte
	var places [copyBlocks]uint32
	count := 0
	for blocks := 0; blocks < copyBlocks && n < len(p); blocks++ {
		b, at := c.outbound.Slice(&s.end.Pool, c.written+int64(n))
		if b == nil {
			break
		}
		size := min(len(b), len(p)-n)
		if n += size; count > 0 && places[count-1]+uint32(len(pieces[count-1])) == at {
			pieces[count-1] = pieces[count-1][:len(pieces[count-1])+size]
		} else {
			pieces[count], places[count] = b[:size], at
			count++
		}
	}
	if n == 0 {
		return 0, errFull
	}
	c.copying = true
	c.recharge()
	s.planTrim()
	s.users++
	s.mu.Unlock()
	for _, piece := range pieces[:count] {
		p = p[copy(piece, p):]
	}
	s.mu.Lock()
	c.copying = false
	defer s.release()
	defer c.freeBlocks()
	if err := c.writable(time.Time{}); err != nil {
		return 0, err
	}
	for i, piece := range pieces[:count] {
		how.Kind, how.ID, how.At, how.N = shm.OpWrite, c.id, places[i], int64(len(piece))
		s.push(how)
	}
	c.written += int64(n)
	return n, nil
}

// await sleeps, with the session unlocked, until acked may have reached target.
func (c *stream) await(ctx context.Context, target int64) {
	c.s.push(shm.Op{Kind: shm.OpAwait, ID: c.id, N: target})
	c.awaitNews(ctx)
}

// awaitNews sleeps, with the session unlocked, until writers are woken.
func (c *stream) awaitNews(ctx context.Context) {
	if news := c.news; c.s.spin(true, nil, func() bool { return c.news != news }) {
		return
	}
	c.s.wait(ctx, &c.progress, c.writeDeadline, true)
}

func (c *stream) wakeWriters() {
	c.news++
	c.watcher.notifyOfRoom()
	c.progress.wake()
	if c.writing {
		c.s.moved.wake()
	}
}

// flushTarget returns what acked must reach for all that has been written, and its end.
func (c *stream) flushTarget() int64 {
	if c.ended {
		return c.written + 1
	}
	return c.written
}

// flushed reports whether it has. A far program that read every byte and closed needs no end.
func (c *stream) flushed(target, written int64) bool {
	return c.arrived() >= target || c.arrived() >= written && errors.Is(c.writeErr, wire.CodeClosed)
}

func (c *stream) flush(ctx context.Context) error {
	c.s.mu.Lock()
	defer c.s.unlock(false)
	written, target := c.written, c.flushTarget()
	for {
		err := c.usable(c.writeDeadline)
		switch {
		case err != nil:
		case c.flushed(target, written):
			return nil
		case c.writeErr != nil:
			err = report(&c.writeErr)
		case ctx.Err() != nil:
			err = context.Cause(ctx)
		default:
			c.await(ctx, target)
			continue
		}
		return c.opError("flush", err)
	}
}

func (c *stream) acknowledge(op *shm.Op) {
	if c.acked, c.window = op.N, int(op.At); c.acked >= c.written && c.acked >= c.announced {
		c.drainedAt = c.acked
	}
	c.freeBlocks()
	c.wakeWriters()
}

func (c *stream) endWrite(err error) {
	if c.writeErr == nil {
		c.writeErr = err
		c.freeBlocks()
		c.wakeWriters()
		c.watcher.notify()
	}
}
