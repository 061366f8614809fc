package client

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

const (
	// agentAway is how long a listener waits for its agent to come back.
	agentAway = 15 * time.Second
	// relistenPause is the time between its attempts. Until one succeeds, the new agent refuses its streams.
	relistenPause = 20 * time.Millisecond
	// portAttempts is how many ports Listen tries when it may choose.
	portAttempts = 1000
)

// listener is a service port. It outlives its sessions, so it has a lock of its own, which is taken after theirs.
type listener struct {
	client *Client
	ctx    context.Context // ends at Close
	cancel context.CancelFunc

	mu      sync.Mutex
	changed event
	local   netip.AddrPort
	binding *binding
	waiting []*stream
	closed  bool
	err     error
}

// binding is a listener in one session, whose lock guards it.
type binding struct {
	*listener
	s        *session
	id       uint64
	answer   event
	answered bool
	bound    bool
	refusal  error
}

// Listen accepts streams to a service port of this host. Each one that Accept returns is a *Conn.
// With port 0 it chooses a free one, which the listener's Addr tells.
//
// If the agent restarts, the listener takes its port again. Accept fails only if it cannot for 15 s.
func (c *Client) Listen(ctx context.Context, port uint16) (net.Listener, error) {
	l := &listener{client: c}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	if err := l.bindFirst(ctx, port); err != nil {
		l.Close()
		return nil, &net.OpError{Op: "listen", Net: network, Addr: addr{netip.AddrPortFrom(netip.IPv4Unspecified(), port)}, Err: err}
	}
	return l, nil
}

func (l *listener) bindFirst(ctx context.Context, port uint16) (err error) {
	if port != 0 {
		return l.bind(ctx, port)
	}
	for range portAttempts {
		err = l.bind(ctx, firstDynamicPort+rand.N[uint16](dynamicPorts))
		if !errors.Is(err, wire.CodePortInUse) {
			break
		}
	}
	return err
}

// bind takes a port in the client's present session.
func (l *listener) bind(ctx context.Context, port uint16) error {
	s, err := l.client.acquire(ctx)
	if err != nil {
		return err
	}
	l.mu.Lock()
	if !l.local.IsValid() || l.local.Port() != port {
		l.local = netip.AddrPortFrom(netip.IPv4Unspecified(), port)
	}
	l.mu.Unlock()
	b := &binding{listener: l, s: s, id: s.newID()}
	s.listeners[b.id] = b
	s.users++
	s.push(shm.Op{Kind: shm.OpListen, ID: b.id, Port: port})
	s.wait(ctx, &b.answer, time.Time{}, true)
	defer s.unlockAndNotify()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case b.refusal != nil:
		err = b.refusal
	case !b.answered:
		err = ctx.Err()
	case l.closed:
		err = net.ErrClosed
	default:
		b.bound, l.binding = true, b
		return nil
	}
	b.unbind()
	return err
}

func (b *binding) unbind() {
	if s := b.s; s.listeners[b.id] == b {
		delete(s.listeners, b.id)
		s.push(shm.Op{Kind: shm.OpUnlisten, ID: b.id})
		s.release()
	}
}

func (s *session) listening(op *shm.Op) {
	b := s.listeners[op.ID]
	if b == nil {
		return
	}
	if op.Code != 0 {
		b.refusal = op.Code
	} else {
		b.mu.Lock()
		b.local = netip.AddrPortFrom(netip.AddrFrom16(op.Addr).Unmap(), b.local.Port())
		b.mu.Unlock()
	}
	b.answered = true
	b.answer.wake()
}

// lose ends the binding of a session that has failed.
func (b *binding) lose(err error) {
	b.refusal = err
	b.answer.wake()
	if !b.bound {
		return
	}
	b.unbind()
	if b.client.embedded != nil { // which never comes back
		b.fail(err)
	} else {
		go b.rebind(b.Addr().(addr).Port())
	}
}

func (l *listener) rebind(port uint16) {
	ctx, cancel := context.WithTimeout(l.ctx, agentAway)
	defer cancel()
	cause := errAgentGone
	for ctx.Err() == nil {
		err := l.bind(ctx, port)
		if err == nil {
			return
		}
		if ctx.Err() == nil {
			cause = err
		}
		sleep(ctx, nil, time.Now().Add(relistenPause))
	}
	l.fail(fmt.Errorf("could not listen again in the %v since the agent stopped: %w", agentAway, cause))
}

func (l *listener) fail(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err == nil {
		l.err = err
		l.changed.wake()
	}
}

func (s *session) incoming(op *shm.Op) {
	host := netip.AddrFrom16(op.Addr).Unmap()
	c := s.newStream(op.ID, netip.AddrPortFrom(host, 0))
	c.remote, c.tenant, c.priority = s.ports.take(host), op.Tenant, op.Priority
	if b := s.listeners[uint64(op.N)]; b == nil || !b.offer(c) { // the agent has yet to hear of the listener's end
		c.shut(shm.Op{Kind: shm.OpAbort, Code: wire.CodeNoListener})
		s.owesNotify = true
	}
}

func (l *listener) offer(c *stream) (taken bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		c.local = l.local
		l.waiting = append(l.waiting, c)
		l.changed.wakeOne()
	}
	return !l.closed
}

func (l *listener) Accept() (net.Conn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.waiting) == 0 {
		if l.err != nil {
			return nil, &net.OpError{Op: "accept", Net: network, Addr: addr{l.local}, Err: l.err}
		}
		l.changed.wait(context.Background(), time.Time{}, &l.mu, l.mu.Unlock)
	}
	c := l.waiting[0]
	l.waiting[0], l.waiting = nil, l.waiting[1:]
	return newConn(c), nil
}

// Close aborts the streams that were not accepted.
func (l *listener) Close() error {
	l.mu.Lock()
	closed, b, waiting := l.closed, l.binding, l.waiting
	l.closed, l.binding, l.waiting, l.err = true, nil, nil, net.ErrClosed
	l.changed.wake()
	l.mu.Unlock()
	if closed {
		return &net.OpError{Op: "close", Net: network, Addr: l.Addr(), Err: net.ErrClosed}
	}
	l.cancel()
	if b != nil {
		b.s.mu.Lock()
		b.unbind()
		b.s.unlockAndNotify()
	}
	for _, c := range waiting {
		_ = c.discard(shm.Op{Kind: shm.OpAbort})
	}
	return nil
}

func (l *listener) Addr() net.Addr {
	l.mu.Lock()
	defer l.mu.Unlock()
	return addr{l.local}
}
