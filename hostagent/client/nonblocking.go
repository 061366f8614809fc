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
	askedAt   int64 // one more than where the agent was last asked for data
}

func (w *watcher) notify() {
	if w.wake != nil {
		w.wake()
	}
}

func (w *watcher) notifyOfRoom() {
	if w.wantsRoom {
		w.wantsRoom = false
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
	if s.poll(); !c.closed && c.read < c.inbound.End() {
		size, err = c.copyOut(p)
		s.mu.Lock()
	} else if err = c.usable(time.Time{}); err == nil {
		err = c.readErr
	}
	if !c.readReady() && c.watcher.askedAt != c.read+1 {
		c.watcher.askedAt = c.read + 1
		c.askForData(false)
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

func (n nonblocking) End() {
	c := n.conn.stream
	c.s.mu.Lock()
	defer c.s.unlockAndNotify()
	if !c.closed && !c.ended {
		c.end()
	}
}

func (n nonblocking) Abandon() {
	n.conn.cleanup.Stop()
	n.conn.stream.Abandon()
}
