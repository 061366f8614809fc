package engine

import (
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
