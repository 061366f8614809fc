package engine

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/phost-transport/phost/internal/pqueue"
	"github.com/phost-transport/phost/wire"
)

const (
	// How long a peer without streams is remembered. The dialler forgets
	// first, so that it does not send to an epoch that is gone.
	dialerIdle   = int64(10 * time.Minute)
	acceptorIdle = int64(15 * time.Minute)
	// A silent peer is pinged this often within PeerTimeout. It is dead only
	// once half of those have really gone out: this host may have been paused.
	pingsPerTimeout = 16
	// maxReplies bounds answers that wait to be sent and belong to no stream.
	maxReplies = 4096
)

// Peer is one association with another agent. Only the side that said Hello opens
// streams in it, so two agents that dial each other have two.
type Peer struct {
	User any // for the App

	e             *Engine
	addr, local   netip.Addr
	epoch, remote uint64 // remote is 0 until the Welcome
	place         uint64 // as its Welcome gave it
	dialer        bool
	proven        bool // it has shown that it receives at addr
	gone          bool

	link         *Link    // the host's, or its loopback
	sources      *sources // of that link
	destinations *destinations

	theirs   limits
	offered  int      // the free tokens that it was last told of
	measured Measured // what tuning was derived from
	tuning   Tuning
	mss      int
	paths    paths
	hole     blackHole

	first   *Stream
	count   int
	streams map[uint64]*Stream
	history history

	heard        int64 // when it last spoke, or last had no reason to
	pingAt       int64
	pings        int
	hellosDue    int
	refusals     int // Hellos in a row that this host would not send
	pingDue, due bool

	outbound outbound
	inbound  inbound
	timer    pqueue.Item[timed]
}

// Addr returns the peer's address.
func (p *Peer) Addr() netip.Addr { return p.addr }

// Local returns the address that the peer knows this host by, once it has spoken.
func (p *Peer) Local() netip.Addr { return p.local }

// Epochs returns the numbers that name this association. remote is 0 until the peer has answered.
func (p *Peer) Epochs() (local, remote uint64) { return p.epoch, p.remote }

// Dialer reports whether this host said Hello.
func (p *Peer) Dialer() bool { return p.dialer }

// MSS returns the payload of a full packet to the peer.
func (p *Peer) MSS() int { return p.mss }

// Window returns the most that one flow may have in flight on the path to the peer.
func (p *Peer) Window() int { return p.tuning.Window }

// Batch returns the most payload that is sent to the peer at once.
func (p *Peer) Batch() int {
	if p.link.FullBatches {
		return max(p.tuning.Batch, p.link.MaxBatch/p.link.MSS*p.mss-p.link.StateSize)
	}
	return p.tuning.Batch
}

// Peer returns the peer that sends to an epoch, or nil.
func (e *Engine) Peer(epoch uint64) *Peer {
	cached := e.cached(epoch)
	if *cached == nil || (*cached).epoch != epoch {
		*cached = e.peers[epoch]
	}
	return *cached
}

func (e *Engine) cached(epoch uint64) **Peer { return &e.recent[epoch%uint64(len(e.recent))] }

// Peers yields every peer, in an order that depends on the seed alone.
func (e *Engine) Peers() iter.Seq[*Peer] {
	return func(yield func(*Peer) bool) {
		for _, epoch := range slices.Sorted(maps.Keys(e.peers)) {
			if p := e.peers[epoch]; p != nil && !yield(p) {
				return
			}
		}
	}
}

// Streams yields the peer's streams, newest first. Each may be ended as it is yielded.
func (p *Peer) Streams() iter.Seq[*Stream] {
	return func(yield func(*Stream) bool) {
		for s := p.first; s != nil; {
			next := s.next
			if !yield(s) {
				return
			}
			s = next
		}
	}
}

func (e *Engine) newPeer(now int64, addr netip.Addr) *Peer {
	p := &Peer{e: e, addr: addr, heard: now, streams: map[uint64]*Stream{}}
	for p.epoch == 0 || e.peers[p.epoch] != nil {
		p.epoch = e.random()
	}
	p.link, p.sources, p.destinations = &e.p.Link, &e.sources, &e.destinations
	e.peers[p.epoch], p.timer.Value = p, p
	p.theirs = limits{mss: e.p.MSS, free: e.p.FreeBytes}
	p.paths = newPaths(&e.p, &p.tuning, &e.Stats, p.epoch)
	p.retune(now)
	return p
}

// extraHeader returns what each packet to the peer has beyond Params.Overhead.
func (p *Peer) extraHeader() int {
	if p.addr.Is4() {
		return 0
	}
	return p.e.p.IPv6Extra
}

func (p *Peer) add(now int64, s *Stream) {
	if p.count == 0 {
		p.heard, p.pings, p.paths.searchAt, p.paths.searches = now, 0, Never, 0
		p.retune(now)
		p.resize(now)
		p.e.wake(&p.timer, now+p.e.p.PeerTimeout/pingsPerTimeout)
	}
	if s.peer, s.prev, s.next = p, nil, p.first; s.next != nil {
		s.next.prev = s
	}
	p.first = s
	p.count++
}

// name gives a dialled stream its id.
func (p *Peer) name(s *Stream) {
	p.history.last++
	s.id = p.history.last
	p.streams[s.id] = s
}

func (p *Peer) remove(now int64, s *Stream) {
	if s.prev != nil {
		s.prev.next = s.next
	} else {
		p.first = s.next
	}
	if s.next != nil {
		s.next.prev = s.prev
	}
	s.prev, s.next = nil, nil
	delete(p.streams, s.id)
	p.history.finished(s)
	s.out.countPending(false)
	s.out.settleFree()
	if p.count--; p.count == 0 {
		p.heard, p.inbound.deferred = now, fifo[*destination]{}
	}
}

func (p *Peer) receive(now int64, in *In) {
	pkt := &in.Packet
	p.heard, p.pings = now, 0
	p.prove()
	p.inbound.heard(now)
	if p.dialer {
		p.local = in.To
	}
	p.receivePathNews(now, in)
	if pkt.Type == wire.Ping {
		return
	}
	if pkt.Type == wire.Reset && pkt.Flags&wire.FlagProbe != 0 {
		p.reply(now, wire.Packet{Type: wire.Reset, Stream: pkt.Stream, Code: wire.CodeForgotten})
	}
	s := p.stream(pkt.Stream)
	if s == nil {
		if s = p.receiveUnknown(now, pkt); s == nil {
			return
		}
	}
	if !s.answered {
		s.notify()
	}
	switch pkt.Type {
	case wire.Token:
		s.out.settleFree()
		s.out.receiveToken(now, pkt)
	case wire.Reset:
		s.out.settleFree()
		s.receiveReset(now, pkt)
	case wire.Offer:
		s.receiveOffer(pkt)
	default:
		if !s.in.receive(now, in) {
			p.e.Stats.Invalid++
			s.Abort(now, wire.CodeProtocol)
		}
	}
}

// stream returns a live stream, or nil. Most often it is the newest.
func (p *Peer) stream(id uint64) *Stream {
	if s := p.first; s != nil && s.id == id && id != 0 {
		return s
	}
	return p.streams[id]
}

// address starts a packet to the peer.
func (p *Peer) address(out *Out, kind wire.Type, path uint8) {
	*out = Out{Epoch: p.remote, To: p.addr, Peer: p, Path: path}
	out.Packet.Type = kind
	if !p.dialer {
		out.From = p.local
	}
}

// reply sends a packet that belongs to no live stream.
func (p *Peer) reply(now int64, pkt wire.Packet) {
	if p.e.replies.len() < maxReplies {
		p.e.replies.push(Out{})
		out := p.e.replies.last()
		p.address(out, pkt.Type, p.controlPath(now, true))
		if out.Packet = pkt; pkt.Type == wire.Token {
			p.finishControl(now, out)
		}
	}
}

// touch has the next Poll look at the peer.
func (p *Peer) touch() {
	if !p.due {
		p.due = true
		p.e.duePeers.push(p)
	}
}

func (p *Peer) pollControl(now int64, out *Out) bool {
	switch {
	case p.gone:
		return false
	case p.hellosDue > 0:
		p.sendHello(now, out)
	case p.pingDue:
		p.pingDue = false
		p.sendProbe(now, out, p.controlPath(now, false))
	default:
		return p.pollPaths(now, out)
	}
	return true
}

func (p *Peer) expire(now int64) {
	if p.remote == 0 {
		p.expireHello(now)
		return
	}
	next := p.checkAlive(now)
	if p.gone {
		return
	}
	if p.count > 0 {
		p.paths.search(now)
	}
	p.servePaths(now)
	p.e.wake(&p.timer, next)
}

// checkAlive pings or forgets a silent peer, and returns when to check again.
func (p *Peer) checkAlive(now int64) int64 {
	timeout := p.e.p.PeerTimeout
	interval := timeout / pingsPerTimeout
	if p.count == 0 {
		if p.dialer {
			timeout = max(timeout, dialerIdle)
		} else if p.proven {
			timeout = max(timeout, acceptorIdle)
		}
		if now-p.heard >= timeout {
			p.forget(now, wire.CodePeerLost)
		}
		return p.heard + timeout
	}
	if at := max(p.heard, p.pingAt) + interval; at > now {
		return at
	}
	if now-p.heard >= timeout && p.pings >= pingsPerTimeout/2 {
		p.forget(now, wire.CodePeerLost)
		return Never
	}
	p.pingAt, p.pingDue = now, true
	p.pings++
	p.touch()
	return now + interval
}

// forget ends the association, and fails its streams.
func (p *Peer) forget(now int64, code wire.Code) {
	for s := range p.Streams() {
		s.fail(now, code)
		s.finish(now)
	}
	p.unlist()
}

func (p *Peer) unlist() {
	e := p.e
	if p.gone {
		return
	}
	p.gone = true
	e.timers.Remove(&p.timer)
	delete(e.peers, p.epoch)
	*e.cached(p.epoch) = nil
	if p.destinations.downlink.last == p {
		p.destinations.downlink.last = nil
	}
	delete(e.byRemote, remote{p.addr, p.remote})
	if p.dialer {
		p.Retire()
		return
	}
	e.acceptors--
	e.accepted[p.addr] = slices.DeleteFunc(e.accepted[p.addr], func(other *Peer) bool { return other == p })
	if len(e.accepted[p.addr]) == 0 {
		delete(e.accepted, p.addr)
	}
}
