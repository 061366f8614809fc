package client

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// Only a stream that lasts can have a direct path. So a caller that keeps calling
// one server keeps its streams between calls, for as long as they can have one.

const (
	// keepAfter is how many calls to a server must succeed, each within keepTime of the last, before streams are kept.
	keepAfter = 4
	// keepTime is how long a stream is kept without a call, at least. At most it is twice that.
	keepTime = time.Second
	// maxKept is how many streams are kept for one server.
	maxKept = 256
	// maxKeptRequest is the longest request that opens a kept stream. An earlier server refuses it, and it is sent again.
	maxKeptRequest = 64 << 10
	// refusalTime is how long such a server then gets single calls.
	refusalTime = time.Minute
)

// route is what calls must share to share a stream, whose replies have its tenant and priority.
type route struct {
	to       netip.AddrPort
	tenant   uint32
	priority uint8
}

func (c *Client) routeOf(ctx context.Context, address string, options []Option) (route, error) {
	to, err := c.resolve(ctx, address)
	op := shm.Op{Kind: shm.OpDial}
	if err == nil {
		err = apply(&op, options)
	}
	return route{to, op.Tenant, op.Priority}, err
}

// keptStreams is safe for concurrent use. Its lock is taken before a session's.
type keptStreams struct {
	mu      sync.Mutex
	servers map[route]*server // nil while no timer runs
}

func (c *Client) kept() *keptStreams {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keeping == nil {
		c.keeping = &keptStreams{}
	}
	return c.keeping
}

// server is one that has lately been called.
type server struct {
	calls       int       // up to keepAfter
	called      bool      // since the last expiry
	singleUntil time.Time // no stream is kept before this
	idle        []*Conn   // the longest idle first
	unused      int       // how many of those have lain there since the last expiry
}

// take returns an idle stream or nil, and the version of the format to call in.
func (k *keptStreams) take(way route, requestSize int) (conn *Conn, version byte) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s := k.servers[way]
	for s != nil && len(s.idle) > 0 {
		last := len(s.idle) - 1
		conn, s.idle[last] = s.idle[last], nil
		s.idle, s.unused = s.idle[:last], min(s.unused, last)
		if s.keeps(conn, false) {
			return conn, keptStream
		}
		finish(conn)
	}
	if s == nil || s.calls < keepAfter || requestSize > maxKeptRequest || time.Now().Before(s.singleUntil) {
		return nil, singleCall
	}
	return nil, keptStream
}

// put takes the stream of a call that has succeeded, and closes it unless it may be kept.
func (k *keptStreams) put(way route, conn *Conn, mayKeep bool) {
	k.mu.Lock()
	s := k.server(way)
	s.calls, s.called = min(s.calls+1, keepAfter), true
	mayKeep = mayKeep && len(s.idle) < maxKept && s.keeps(conn, true)
	if mayKeep {
		s.idle = append(s.idle, conn)
	}
	k.mu.Unlock()
	if !mayKeep {
		finish(conn)
	}
}

// refuse notes that a server knows only single calls.
func (k *keptStreams) refuse(way route) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.server(way).singleUntil = time.Now().Add(refusalTime)
}

func (k *keptStreams) server(way route) *server {
	if k.servers == nil {
		k.servers = map[route]*server{}
		time.AfterFunc(keepTime, k.expire)
	}
	if k.servers[way] == nil {
		k.servers[way] = &server{}
	}
	return k.servers[way]
}

// expire closes the streams that no call has used since it last ran, and forgets the servers that have had none.
func (k *keptStreams) expire() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for way, s := range k.servers {
		for _, conn := range s.idle[:s.unused] {
			finish(conn)
		}
		s.idle = slices.Delete(s.idle, 0, s.unused)
		if !s.called {
			delete(k.servers, way)
		}
		s.unused, s.called = len(s.idle), false
	}
	if len(k.servers) == 0 {
		k.servers = nil
	} else {
		time.AfterFunc(keepTime, k.expire)
	}
}

// finish closes a stream whose bytes are all known to have arrived.
func finish(conn *Conn) {
	conn.cleanup.Stop()
	_ = conn.stream.discard(shm.Op{Kind: shm.OpClose})
}

// keeps reports whether a stream is sound and quiet, and has a direct path or may get one. If not, the server
// gets single calls for a while. A stopping agent gives no path, so its callers go back to those, which it can wait for.
func (s *server) keeps(conn *Conn, pooled bool) bool {
	c := conn.stream
	c.s.mu.Lock()
	defer c.s.unlock(false)
	c.s.poll()
	c.pooled = pooled
	if !c.readReady() && c.writeErr == nil && (c.path != nil || c.mayOffer()) {
		return true
	}
	if next := time.Now().Add(keepTime); next.After(s.singleUntil) {
		s.singleUntil = next
	}
	return false
}
