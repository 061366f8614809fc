package client

import (
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
)

// stream is the state of a Conn. The session keeps it until the agent has forgotten it.
type stream struct {
	s             *session
	id            uint64
	party         *party
	local, remote netip.AddrPort
	tenant        uint32
	priority      uint8
	answerDue     bool // Dial waits for the far listener
	closed        bool
	watcher       watcher

	path    *path // nil unless a direct path is open, or opening
	demand  direct.Demand
	wroteAt int64  // on the agent's clock
	pooled  bool   // Call keeps it, and no call is using it
	offers  uint32 // that this end has made, if it dialled

	closing, excess bool // how the session counts it once it is closed

	readMu       sync.Mutex // one Read at a time
	readable     event
	readDeadline time.Time
	inbound      shm.Extents // what has come through the agent
	direct       *arrivals   // what has come directly; nil until there is a path
	read, told   int64       // told: as last made sure that the agent knows
	answered     int64       // what had been written when data last came
	writingOut   bool        // WriteTo's writer has some of the unread bytes
	tight        bool        // the agent is short of buffer space
	readErr      error

	writeMu          sync.Mutex // one Write at a time
	progress         event
	news             uint32 // counts the times that writers were woken
	writeDeadline    time.Time
	outbound         shm.Table
	budgeted         int
	written, acked   int64 // acked counts one more for the end
	credited         int64 // bytes that have earned the party credit
	announced        int64 // where the latest announced flow ends
	announcedSize    int64 // of that flow, or more than any if it has a class of its own
	peerRead         int64
	window           int   // of the path, as the agent last said
	drainedAt        int64 // where the stream last had nothing to send
	ended            bool
	writing, copying bool
	writeErr         error
}

// newStream adds a stream that was dialled, or with port 0 one that was accepted.
func (s *session) newStream(id uint64, remote netip.AddrPort) *stream {
	c := &stream{s: s, id: id, party: s.join(remote), remote: remote}
	c.local = netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	s.streams[id] = c
	s.users++
	return c
}

func (c *stream) dialled() bool { return c.party.addr.Port() != 0 }

// forget drops a stream that the agent has released.
func (s *session) forget(c *stream) {
	c.endWrite(errAgentGone)
	s.closing.remove(c)
	s.leave(c.party)
	delete(s.streams, c.id)
}

func (c *stream) setDeadline(deadline *time.Time, t time.Time) error {
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	if c.closed {
		return c.opError("set", net.ErrClosed)
	}
	if *deadline = t; deadline == &c.readDeadline {
		c.wakeReader()
	} else {
		c.wakeWriters()
	}
	return nil
}

// usable returns why a call with this deadline must not go on.
func (c *stream) usable(deadline time.Time) error {
	if c.closed {
		return net.ErrClosed
	}
	if !deadline.IsZero() && time.Until(deadline) <= 0 {
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (c *stream) opError(op string, err error) error {
	if err == nil {
		return nil
	}
	return &net.OpError{Op: op, Net: network, Addr: addr{c.remote}, Err: err}
}
