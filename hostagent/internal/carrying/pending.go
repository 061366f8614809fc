package carrying

import (
	"context"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// pending holds the connections of this host's clients, from their SYN until their handshake is over.
type pending struct {
	mu       sync.Mutex
	attempts map[endpoints]*attempt
	peers    map[netip.Addr]*askedPeer
	closed   bool
}

// askedPeer is a host that some attempts lead to.
type askedPeer struct{ attempts, answers int }

// attempt is one pending connection. The lock of its pending guards it.
type attempt struct {
	endpoints
	pending       *pending
	peer          *askedPeer
	answersBefore int
	diverted      bool

	ended  chan struct{} // closed once one of these is set
	socket int
	again  *syn
}

// start runs a new attempt on a goroutine, unless pending is closed.
func (p *pending) start(running *sync.WaitGroup, e endpoints, run func(*attempt)) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return false
	}
	if p.attempts == nil {
		p.attempts, p.peers = map[endpoints]*attempt{}, map[netip.Addr]*askedPeer{}
	}
	peer := p.peers[e.server.Addr()]
	if peer == nil {
		peer = &askedPeer{}
		p.peers[e.server.Addr()] = peer
	}
	peer.attempts++
	a := &attempt{endpoints: e, pending: p, peer: peer, answersBefore: peer.answers, ended: make(chan struct{}), socket: -1}
	p.attempts[e] = a
	running.Go(func() { run(a) })
	return true
}

func (p *pending) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
}

// repeat takes a SYN if its connection is already pending.
func (p *pending) repeat(s *syn) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch a := p.attempts[s.endpoints]; {
	case a == nil:
		return false
	case a.diverted:
		a.again = s
		a.remove()
	default:
		s.drop()
	}
	return true
}

// connected takes a socket that was accepted. It resets one whose SYN this agent did not divert.
func (p *pending) connected(fd int, e endpoints) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if a := p.attempts[e]; a != nil && a.diverted {
		a.socket = fd
		a.remove()
	} else {
		unix.Close(fd)
	}
}

func (a *attempt) remove() {
	p := a.pending
	if p.attempts[a.endpoints] != a {
		return
	}
	delete(p.attempts, a.endpoints)
	if a.peer.attempts--; a.peer.attempts == 0 {
		delete(p.peers, a.server.Addr())
	}
	close(a.ended)
}

// peerIsAnswering reports whether the far agent has answered another attempt since this one began.
func (a *attempt) peerIsAnswering() bool {
	a.pending.mu.Lock()
	defer a.pending.mu.Unlock()
	return a.peer.answers > a.answersBefore
}

// divert notes that the far agent has connected, so the client's connection is now expected.
func (a *attempt) divert() {
	a.pending.mu.Lock()
	defer a.pending.mu.Unlock()
	a.peer.answers++
	a.diverted = true
}

// finish ends the attempt.
func (a *attempt) finish(answered bool) {
	a.pending.mu.Lock()
	defer a.pending.mu.Unlock()
	if answered {
		a.peer.answers++
	}
	a.remove()
}

// await ends a diverted attempt. It returns the client's socket or else -1, and its SYN if that came again.
func (a *attempt) await(ctx context.Context, timeout time.Duration) (socket int, again *syn) {
	select {
	case <-a.ended:
	case <-ctx.Done():
	case <-time.After(timeout):
	}
	a.finish(false)
	return a.socket, a.again
}
