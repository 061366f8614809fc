package client

import (
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

func init() { shm.Nonblock = func(conn any) shm.Nonblocking { return nonblocking{conn.(*Conn)} } }

// nonblocking implements shm.Nonblocking. It holds the Conn, so that the stream is not collected.
type nonblocking struct{ conn *Conn }

// watcher is who waits for a stream without a goroutine.
type watcher struct {
	wake      func()
	wantsRoom bool
	flushing  bool  // the agent has been asked to tell when all has arrived
	askedAt   int64 // one more than where the agent was last asked for data
}

func (w *watcher) notify() {
	if w.wake != nil {
		w.wake()
	}
}

func (w *watcher) notifyOfRoom() {
	if w.wantsRoom || w.flushing {
		w.wantsRoom, w.flushing = false, false
		w.notify()
	}
}

func (n nonblocking) Watch(wake func()) {
	c := n.conn.stream
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	c.watcher.wake = wake
}

func (n nonblocking) TryRead(p []byte) (size int, more bool, err error) {
	c := n.conn.stream
	s := c.s
	s.mu.Lock()
	if s.poll(); !c.closed && c.hasUnread() {
		size, err = c.copyOut(p)
		s.mu.Lock()
	} else if err = c.usable(time.Time{}); err == nil {
		err = c.readErr
	}
	if !c.readReady() && c.watcher.askedAt != c.read+1 {
		c.watcher.askedAt = c.read + 1
		c.expectData(false)
	}
	more = c.readReady()
	s.unlock(false)
	return size, more, err
}

func (n nonblocking) TryWrite(p []byte) (size int, err error) {
	c := n.conn.stream
	s := c.s
	s.mu.Lock()
	s.poll()
	if err = c.writable(time.Time{}); err != nil || len(p) == 0 || c.watcher.wantsRoom {
		s.unlock(false)
		return 0, err
	}
	for c.writing = true; err == nil && size < len(p); {
		if target, full := c.awaitsRoom(len(p) - size); full {
			c.watcher.wantsRoom = true
			s.push(shm.Op{Kind: shm.OpAwait, ID: c.id, N: target})
			break
		}
		var copied int
		copied, err = c.copyIn(p[size:], shm.Op{})
		size += copied
	}
	c.writing = size < len(p)
	s.unlockAndNotify()
	return size, err
}

func (n nonblocking) TryFlush() (arrived bool, err error) {
	c := n.conn.stream
	s := c.s
	s.mu.Lock()
	s.poll()
	target := c.flushTarget()
	arrived = c.flushed(target, c.written)
	if !arrived {
		err = c.writeErr
	}
	ask := !arrived && err == nil && !c.watcher.flushing
	if ask {
		c.watcher.flushing = true
		s.push(shm.Op{Kind: shm.OpAwait, ID: c.id, N: target})
	}
	s.unlock(ask)
	return arrived, err
}

func (n nonblocking) Announce(size int64, options any) error {
	return n.conn.AnnounceWith(size, options.([]Option)...)
}

func (n nonblocking) Lost() error {
	c := n.conn.stream
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	return c.lost()
}

func (n nonblocking) End() error {
	c := n.conn.stream
	c.s.mu.Lock()
	defer c.s.unlockAndNotify()
	err := c.unfinished()
	if err == nil && !c.closed && !c.ended {
		c.end()
	}
	return err
}

func (n nonblocking) Close() {
	c := n.conn.stream
	op := shm.Op{Kind: shm.OpClose}
	c.s.mu.Lock()
	if c.unfinished() != nil {
		op.Kind = shm.OpAbort
	}
	c.s.mu.Unlock()
	_ = c.discard(op) // fails only if it is closed
}

func (n nonblocking) Abort() { _ = n.conn.Abort() }

func (n nonblocking) Abandon() {
	n.conn.cleanup.Stop()
	n.conn.stream.abandon()
}
