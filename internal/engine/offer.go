package engine

import (
	"net/netip"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/wire"
)

// The engine only passes the two programs' offers on. One that is lost is not repeated:
// the stream stays with the agents, and the dialler makes another attempt in its own time.

// directPath is what the engine knows of a stream's direct path.
type directPath struct {
	ours, theirs direct.Offer
	due          bool // ours is to be sent
	news         bool // theirs has not been taken

	sent int64 // the end of the last bytes that the program sent
	lost bool  // the destination has asked for some of those again
}

func (c *common) directPath() *directPath {
	if c.direct == nil {
		c.direct = &directPath{}
	}
	return c.direct
}

// Offer tells the far program of this one's end of a direct path, or that it has closed it. The stream must be Answered.
func (s *Stream) Offer(o direct.Offer) {
	d := s.directPath()
	d.ours, d.due, d.lost = o, true, false
	if o.Port == 0 && s.out.acked < d.sent {
		s.out.probeDue = true // those bytes may never be read
	}
	s.touch()
}

// TakeOffer returns the far program's latest offer, once.
func (s *Stream) TakeOffer() (o direct.Offer, ok bool) {
	if s.direct == nil || !s.direct.news {
		return direct.Offer{}, false
	}
	s.direct.news = false
	return s.direct.theirs, true
}

func (s *Stream) sendOffer(now int64, out *Out) {
	o := &s.direct.ours
	s.direct.due = false
	s.peer.address(out, wire.Offer, s.peer.controlPath(now, false))
	p := &out.Packet
	p.Stream, p.Seq, p.Port, p.Code, p.Secret = s.id, o.Seq, o.Port, wire.Code(o.Reason), o.Secret
}

// receiveOffer takes only what is news, since packets are repeated and overtake each other. An attempt opens once, and closes once.
func (s *Stream) receiveOffer(p *wire.Packet) {
	d := s.directPath()
	later := int32(p.Seq - d.theirs.Seq)
	if later < 0 || later == 0 && (p.Port != 0 || d.theirs.Port == 0) {
		return
	}
	d.theirs, d.news = direct.Offer{Secret: p.Secret, Seq: p.Seq, Port: p.Port, Reason: direct.Reason(p.Code).Known()}, true
	s.notify()
}

// AssociatedOffer is the Seq of the offers that AssociateStream takes to have been traded.
const AssociatedOffer = 1

// AssociateStream is Associate for a stream: it opens one at both ends without sending a packet, as if
// its programs had traded offers earlier. It returns nil if the acceptor has lost the association, or refuses.
func AssociateStream(now int64, dialer *Engine, from netip.Addr, acceptor *Engine, to netip.Addr, port uint16, class Class) (near, far *Stream) {
	Associate(now, dialer, from, acceptor, to)
	peer := acceptor.Peer(dialer.dial(now, to).remote)
	if peer == nil {
		return nil, nil
	}
	near = dialer.Dial(now, to, port, class, false)
	near.peer.name(near)
	far = peer.open(now, &wire.Packet{Stream: near.id, Port: port, Tenant: class.Tenant, Priority: class.Priority})
	if far == nil {
		near.finish(now)
		return nil, nil
	}
	near.answered, near.opened = true, now
	offer := direct.Offer{Seq: AssociatedOffer, Port: port}
	for _, s := range [...]*Stream{near, far} {
		s.direct = &directPath{ours: offer, theirs: offer}
		s.in.edge = int64(s.in.room())
	}
	near.out.edge, far.out.edge = far.in.edge, near.in.edge
	return near, far
}
