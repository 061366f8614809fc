package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/phost-transport/phost/wire"
)

// Two agents associate once, before their first stream. Each picks a random epoch,
// which the other must put in every datagram. So no packet from before a
// restart is ever accepted, and a forged address gets nothing but a Welcome.

const (
	maxUnproven     = 4096
	maxPeers        = 1 << 15 // that have dialled this host; the limits on streams bound those that it dials
	maxPeersPerAddr = 1024
	maxHelloWait    = int64(100 * time.Millisecond)
	maxMoves        = 3
)

// remote names an association as the peer does.
type remote struct {
	addr  netip.Addr
	epoch uint64
}

func (e *Engine) dial(now int64, to netip.Addr) *Peer {
	p := e.dialed[to]
	if p == nil {
		p = e.newPeer(now, to)
		p.dialer, p.hellosDue, e.dialed[to] = true, 1, p
		p.touch()
	}
	return p
}

// introduction returns a Hello or a Welcome. Only a peer that skips the report
// uses the window and the free tokens, and it keeps them, so they are not measured ones.
func (p *Peer) introduction(kind wire.Type) wire.Packet {
	own := &p.e.p
	fixed := own.tune(own.Link, own.unmeasured())
	return wire.Packet{
		Type: kind, Epoch: p.epoch, MSS: uint16(own.MSS), Window: uint32(fixed.Window), Free: uint32(fixed.FreeBytes), Report: p.report(), Place: own.Place,
	}
}

func (p *Peer) sendHello(now int64, out *Out) {
	p.address(out, wire.Hello, p.paths.rotate())
	out.Packet = p.introduction(wire.Hello)
	if p.hellosDue--; p.hellosDue == 0 {
		p.pingAt = now
		p.pings++
		p.e.wake(&p.timer, p.helloAt())
	}
}

func (p *Peer) helloAt() int64 {
	return p.pingAt + min(p.tuning.Retry<<min((p.pings+1)/2, 20), maxHelloWait)
}

func (p *Peer) expireHello(now int64) {
	switch {
	case now < p.helloAt():
		p.e.wake(&p.timer, p.helloAt())
	case p.count == 0 || now-p.heard >= p.e.p.HelloTimeout && p.pings >= pingsPerTimeout/2:
		p.forget(now, wire.CodeNoAnswer)
	default:
		// The Hello or its Welcome may have taken a dead route, so each round tries more paths.
		p.hellosDue = min(1<<min(p.pings, 3), len(p.paths.all))
		p.touch()
	}
}

func (e *Engine) validIntroduction(pkt *wire.Packet) bool {
	valid := pkt.Epoch != 0 && int(pkt.MSS) >= min(e.p.MinMSS, 256)
	if !valid {
		e.Stats.Invalid++
	}
	return valid
}

func (e *Engine) receiveHello(now int64, in *In) {
	if p := e.admit(now, in); p != nil {
		p.paths.detourAt = 0 // each Welcome takes a path of its own
		p.reply(now, p.introduction(wire.Welcome))
	}
}

// admit returns the association that a Hello asks for, or nil.
func (e *Engine) admit(now int64, in *In) *Peer {
	if !e.validIntroduction(&in.Packet) {
		return nil
	}
	if p := e.byRemote[remote{in.From, in.Packet.Epoch}]; p != nil {
		return p
	}
	for e.unproven.len() > 0 && (e.unproven.len() >= maxUnproven || e.unproven.peek().proven || e.unproven.peek().gone) {
		if p := e.unproven.pop(); !p.proven {
			p.unlist()
		}
	}
	if len(e.accepted[in.From]) >= maxPeersPerAddr {
		e.forgetSilent(now, in.From)
	}
	if e.acceptors >= maxPeers || len(e.accepted[in.From]) >= maxPeersPerAddr {
		e.Stats.NoPeer++
		return nil
	}
	p := e.newPeer(now, in.From)
	p.local = in.To
	e.acceptors++
	e.unproven.push(p)
	e.recognizeLoopback(p, in)
	p.learn(now, &in.Packet)
	return p
}

// forgetSilent makes room at an address. Most of so many associations are of agents that have exited.
// One that has not can move its next stream, since that is younger than the silence.
func (e *Engine) forgetSilent(now int64, addr netip.Addr) {
	for _, p := range slices.Clone(e.accepted[addr]) {
		if p.count == 0 && now-p.heard >= e.p.PeerTimeout {
			p.unlist()
		}
	}
}

func (p *Peer) learn(now int64, pkt *wire.Packet) {
	p.remote, p.heard, p.pings = pkt.Epoch, now, 0
	p.e.byRemote[remote{p.addr, p.remote}] = p
	p.theirs = limits{mss: int(pkt.MSS), window: max(int(pkt.Window), 1), free: int(pkt.Free), lateness: unreportedLateness}
	p.receiveReport(now, pkt.Report)
	p.retune(now)
	p.resize(now)
	p.e.wake(&p.timer, now+p.e.p.PeerTimeout/pingsPerTimeout)
}

func (p *Peer) receiveWelcome(now int64, pkt *wire.Packet) {
	if p.remote != 0 || !p.e.validIntroduction(pkt) || p.e.byRemote[remote{p.addr, pkt.Epoch}] != nil {
		return
	}
	p.hellosDue, p.place = 0, pkt.Place
	p.learn(now, pkt)
	for _, s := range p.oldestFirst() {
		s.touch()
	}
}

func (p *Peer) oldestFirst() []*Stream {
	list, i := make([]*Stream, p.count), p.count
	for s := range p.Streams() {
		i--
		list[i] = s
	}
	return list
}

// Associate has two engines associate without sending a packet, as if they had done so
// earlier. It is for simulations, which start in a fabric's steady state.
func Associate(now int64, dialer *Engine, from netip.Addr, acceptor *Engine, to netip.Addr) {
	p := dialer.dial(now, to)
	if p.remote != 0 {
		return
	}
	if q := acceptor.admit(now, &In{Packet: p.introduction(wire.Hello), From: from, To: to}); q != nil {
		welcome := q.introduction(wire.Welcome)
		p.receiveWelcome(now, &welcome)
		q.prove()
	}
}

// prove notes that the peer receives at its address. Only then does the association
// count against that address, so that forged Hellos cannot lock it out.
func (p *Peer) prove() {
	if p.proven {
		return
	}
	p.proven = true
	p.e.Stats.Associations++
	if !p.dialer {
		p.e.accepted[p.addr] = append(p.e.accepted[p.addr], p)
	}
}

// UnknownEpoch answers a datagram for an epoch that this engine does not know.
// Receive calls it; so does a caller that cannot decrypt such a datagram.
func (e *Engine) UnknownEpoch(now int64, from, to netip.Addr, epoch uint64) {
	e.Stats.Stale++
	if n := e.replies.len(); epoch == 0 || n >= maxReplies/16 || n > 0 && e.replies.last().Packet.Epoch == epoch {
		return
	}
	// A peer is forgotten only after PeerTimeout of silence.
	gone := wire.Packet{Type: wire.Gone, Epoch: epoch, Memory: min(now-e.started, e.p.PeerTimeout), Place: e.p.Place}
	e.replies.push(Out{Packet: gone, From: to, To: from, Path: uint8(e.random() % uint64(e.p.Paths))})
}

// receiveGone ends an association that is unknown at the peer's address. A stream starts again in a new one
// only if the agent that had the association cannot have taken it: none of it has left, or that agent had
// stopped, or forgotten, before it did. Only an agent in the same place can vouch for that, within its memory.
// A standby, or one of several hosts with one address, knows nothing of the other.
func (e *Engine) receiveGone(now int64, in *In) {
	p := e.byRemote[remote{in.From, in.Packet.Epoch}]
	if p == nil {
		return
	}
	p.unlist()
	successor := p.place != 0 && p.place == in.Packet.Place
	for _, s := range p.oldestFirst() {
		unseen := !s.answered && (s.id == 0 || successor && now-s.opened < in.Packet.Memory)
		if !unseen || s.aborting() || s.moves == maxMoves {
			s.fail(now, wire.CodePeerRestarted)
			s.finish(now)
			continue
		}
		s.move(now)
	}
}

// move starts an unanswered stream again, in the association that new streams to its address use.
func (s *Stream) move(now int64) {
	old := s.peer
	old.remove(now, s)
	s.moves++
	s.out.rewind(now)
	s.e.dial(now, old.addr).add(now, s)
	s.touch()
}

// rewind returns an unanswered stream to before its first packet.
func (src *source) rewind(now int64) {
	src.peer.sources.queue.Done(now, &src.entry)
	src.id = 0
	src.next, src.edge, src.freeEdge, src.told, src.cursor, src.burst = 0, 0, 0, 0, 0, 0
	src.seq, src.backoff, src.retryAt = 0, 0, Never
	src.fresh, src.finSent, src.probeDue = src.written > 0, false, false
}
