package phostgrpc

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
)

const (
	// maxBusy is how many connections the calls of one class may occupy. Further calls share those.
	maxBusy = 128
	// maxIdle is how long a connection is kept without a call.
	maxIdle = 10 * time.Second
	// largeBytes is the most that another call can wait behind without much harm: half a millisecond at 1 Gbit/s.
	largeBytes = 64 << 10
)

// class says which calls may share a connection.
type class int

const (
	smallUnary class = iota
	largeUnary
	streaming
	classes
)

var errClosed = errors.New("the channel is closed")

// connection is a ClientConn that carries one call at a time, for as long as there are enough of them.
//
// A balancer could pool connections inside one ClientConn, but only a service
// config can choose it, and that would displace the program's own, with its retry policy.
type connection struct {
	grpc      *grpc.ClientConn
	announcer announcer

	// The pool's lock guards the rest.
	calls     int
	class     class
	idleSince time.Time
}

// pool gives each call in flight a connection, and so a phost stream, of its own.
type pool struct {
	open    func(...grpc.DialOption) (*grpc.ClientConn, error)
	maxIdle time.Duration
	closing sync.WaitGroup

	mu     sync.Mutex
	all    map[*connection]struct{} // nil once the pool is closed
	idle   []*connection            // the longest idle first
	busy   [classes][]*connection   // those with calls that may take more
	reaper *time.Timer              // nil unless it is running
}

func newPool(open func(...grpc.DialOption) (*grpc.ClientConn, error)) *pool {
	return &pool{open: open, maxIdle: maxIdle, all: map[*connection]struct{}{}}
}

// take returns the connection for a call, which must release it. Sized says that the call has a single request.
func (p *pool) take(class class, sized bool) (*connection, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.all == nil {
		return nil, errClosed
	}
	c := p.choose(class)
	// Each connection backs off by itself. It must not fail calls once another has found the server back.
	for c != nil && c.grpc.GetState() == connectivity.TransientFailure && p.anyReady() {
		p.withdraw(c)
		c = p.choose(class)
	}
	if c == nil {
		c = new(connection)
		var err error
		if c.grpc, err = p.open(grpc.WithStatsHandler(&c.announcer)); err != nil {
			return nil, err
		}
		p.all[c] = struct{}{}
	}
	if c.calls == 0 {
		remove(&p.idle, c)
		c.class, p.busy[class] = class, append(p.busy[class], c)
	}
	c.calls++
	c.announcer.enabled.Store(sized && c.calls == 1)
	return c, nil
}

// choose returns the best connection for a call, or nil if that is a new one.
// It takes the one that was used last, so that those which are not needed grow old.
func (p *pool) choose(class class) *connection {
	switch {
	case len(p.busy[class]) == maxBusy:
		return slices.MinFunc(p.busy[class], func(a, b *connection) int { return cmp.Compare(a.calls, b.calls) })
	case len(p.idle) > 0:
		return p.idle[len(p.idle)-1]
	}
	return nil
}

func (p *pool) anyReady() bool {
	for c := range p.all {
		if c.grpc.GetState() == connectivity.Ready {
			return true
		}
	}
	return false
}

// release takes a connection back from a call that ended with err.
func (p *pool) release(c *connection, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.calls--
	if c.calls > 0 || p.all == nil {
		return
	}
	withdrawn := !remove(&p.busy[c.class], c)
	if withdrawn || c.announcer.leftBacklog(err) {
		p.discard(c)
		return
	}
	c.idleSince, p.idle = time.Now(), append(p.idle, c)
	if p.reaper == nil && len(p.idle) > 1 {
		p.reaper = time.AfterFunc(p.maxIdle-time.Since(p.idle[0].idleSince), p.reap)
	}
}

// withdraw gives a connection no further calls, and closes it once it has none.
func (p *pool) withdraw(c *connection) {
	if remove(&p.idle, c) {
		p.discard(c)
	} else {
		remove(&p.busy[c.class], c)
	}
}

// discard closes a connection in the background, since that may wait for the server.
func (p *pool) discard(c *connection) {
	delete(p.all, c)
	p.closing.Go(func() { c.grpc.Close() })
}

// reap closes the connections that have been idle for long, except one for the next call.
// That one is left to gRPC's own idle timeout.
func (p *pool) reap() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.idle) > 1 {
		if left := p.maxIdle - time.Since(p.idle[0].idleSince); left > 0 {
			p.reaper.Reset(left)
			return
		}
		p.withdraw(p.idle[0])
	}
	p.reaper = nil
}

func (p *pool) close() {
	p.mu.Lock()
	for c := range p.all {
		p.discard(c)
	}
	if p.reaper != nil {
		p.reaper.Stop()
	}
	p.all, p.idle, p.busy = nil, nil, [classes][]*connection{}
	p.mu.Unlock()
	p.closing.Wait()
}

// remove takes c out of a list, and reports whether it was there.
func remove(list *[]*connection, c *connection) bool {
	i := slices.Index(*list, c)
	if i >= 0 {
		*list = slices.Delete(*list, i, i+1)
	}
	return i >= 0
}
