package client

import (
	"crypto/rand"
	"errors"
	"net/netip"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/directudp"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
)

// This file opens and closes direct paths, and direct.go uses them. A path may
// close at any moment, with nothing lost: every byte is in shared memory as well.

const (
	// reviewPeriod is how often a session looks at its paths.
	reviewPeriod = time.Second
	// idleReviews is how many in a row find a path unused before it closes.
	idleReviews = 2
	// offerGap is the least time between two of a session's offers. After a stall, many streams
	// earn a path at once, and to open them all would prolong it.
	offerGap = int64(10 * time.Millisecond)
	// probeGap is the least time between two probes, and blockedProbes how many must fail for a path to count as blocked.
	probeGap, blockedProbes = int64(2 * time.Millisecond), 3
)

// path is one end of a stream's direct path. The session's lock guards it.
type path struct {
	seq     uint32
	socket  *directudp.Socket
	encoder *direct.Encoder
	decoder *direct.Decoder // nil until the far end's offer has come
	source  direct.Source
	sealed  bool

	up       bool // a probe has been answered
	probes   int
	probedAt int64
	peerRead int64
	sleeping bool // the reader, on the socket

	used          bool
	reviews, idle int // so far, and since it was last used
}

// sessionPaths is what a session's paths share.
type sessionPaths struct {
	clockStart time.Time // of the agent's clock
	link       direct.Link
	offeredAt  int64
	crowd      direct.Crowd
	streams    map[*stream]struct{}
	reviewer   *time.Timer // nil while there are none
}

// now reads the agent's clock.
func (s *session) now() int64 { return int64(time.Since(s.direct.clockStart)) }

func (p *path) connected() bool { return p != nil && p.decoder != nil }

// countFlow counts bytes that went through the agents, and offers a path once the stream has earned one.
func (c *stream) countFlow(bytes int64) {
	if c.path != nil || !c.dialled() || !c.mayOffer() {
		return
	}
	now, all := c.s.now(), &c.s.direct
	if c.demand.Add(now, bytes) && now-all.offeredAt >= offerGap && !all.crowd.Crowded() && !c.local.Addr().IsUnspecified() {
		all.offeredAt = now
		c.offers++
		c.openPath(c.offers)
	}
}

// mayOffer reports whether nothing is known against a path.
func (c *stream) mayOffer() bool {
	s := c.s
	return s.err == nil && !c.closed && c.writeErr == nil && s.end.Direct() != shm.DirectOff && c.party.backoff.Allows(s.now())
}

func (c *stream) pushOffer(o direct.Offer) {
	op := shm.Op{Kind: shm.OpOffer, ID: c.id}
	*op.Offer() = o
	c.s.push(op)
	c.s.owesNotify = c.s.err == nil && c.s.publish(true)
}

// openPath makes this end's socket and offers it, or tells the agent why there is none.
func (c *stream) openPath(seq uint32) {
	s, offer := c.s, direct.Offer{Seq: seq}
	socket, err := directudp.Open(c.local.Addr())
	if err != nil {
		offer.Reason = direct.Socket
		if errors.Is(err, directudp.ErrLimit) {
			offer.Reason = direct.Limit
		}
		c.attemptEnded(offer.Reason, false)
		c.pushOffer(offer)
		return
	}
	offer.Port = socket.Port
	rand.Read(offer.Secret[:])
	c.path = &path{seq: seq, socket: socket, sealed: s.end.Direct() != shm.DirectClear}
	c.path.encoder = direct.NewEncoder(&offer.Secret, c.path.sealed)
	c.path.source.Relay(c.written)
	if c.direct == nil {
		c.direct = &arrivals{}
	}
	if s.direct.reviewer == nil {
		s.direct.streams, s.direct.reviewer = map[*stream]struct{}{}, time.AfterFunc(reviewPeriod, s.reviewPaths)
	}
	s.direct.streams[c] = struct{}{}
	c.pushOffer(offer)
}

// offered takes the far end's offer, or the agent's word that the path is closed.
func (c *stream) offered(o *direct.Offer) {
	if o.Port != 0 && !c.dialled() && !c.closed {
		c.dropPath(direct.Renew)
		c.openPath(o.Seq)
	}
	switch p := c.path; {
	case p == nil || p.seq != o.Seq:
	case o.Port == 0:
		c.receiveWaiting() // such as the last reply, which the far program sent just before it closed
		c.dropPath(o.Reason)
		if c.pooled && o.Reason == direct.Drain { // a stopping agent would wait for it
			c.shut(shm.Op{Kind: shm.OpClose})
			c.s.owesNotify = true
		}
	case p.connected():
	case p.socket.Connect(netip.AddrPortFrom(c.remote.Addr(), o.Port)) != nil:
		c.closePath(direct.Blocked)
	default:
		p.decoder = direct.NewDecoder(&o.Secret, p.sealed)
		c.probe(direct.FlagProbe) // which also opens a stateful firewall for the far end's
		c.wakeReader()            // to sleep on the socket
	}
}

// probe sends a datagram with no payload. One that fails is as good as lost.
func (c *stream) probe(flags direct.Flags) {
	p := c.path
	if flags&direct.FlagProbe != 0 {
		p.probes++
		p.probedAt = c.s.now()
	}
	_ = p.socket.Send(p.encoder, direct.Header{Flags: flags}, nil, &p.source.Terms)
}

// answerProbe takes the flags of a datagram from the far end.
func (c *stream) answerProbe(flags direct.Flags) {
	p := c.path
	p.up = p.up || flags&direct.FlagAnswer != 0
	switch {
	case flags&direct.FlagProbe == 0:
	case p.up:
		c.probe(direct.FlagAnswer)
	default:
		c.probe(direct.FlagAnswer | direct.FlagProbe)
	}
}

// closePath closes the path, and tells the agent why.
func (c *stream) closePath(why direct.Reason) {
	seq := c.path.seq
	c.dropPath(why)
	c.pushOffer(direct.Offer{Seq: seq, Reason: why})
}

// dropPath closes the path, if there is one, where the agent knows of it.
func (c *stream) dropPath(why direct.Reason) {
	if p := c.path; p != nil {
		p.socket.Close()
		c.path = nil
		delete(c.s.direct.streams, c)
		c.attemptEnded(why, p.used)
	}
}

func (c *stream) attemptEnded(why direct.Reason, used bool) {
	c.demand.Closed(why, used)
	c.party.backoff.Closed(c.s.now(), why)
}

// reviewPaths closes those that are idle, or have not come up.
func (s *session) reviewPaths() {
	s.mu.Lock()
	defer s.unlock(false)
	s.poll()
	for c := range s.direct.streams {
		c.reviewPath()
	}
	if len(s.direct.streams) == 0 {
		s.direct.streams, s.direct.reviewer = nil, nil
	} else {
		s.direct.reviewer.Reset(reviewPeriod)
	}
}

func (c *stream) reviewPath() {
	p := c.path
	if !p.up || p.idle >= idleReviews {
		c.receiveWaiting()
	}
	p.reviews++
	p.idle++
	switch {
	case c.path == nil, p.reviews == 1: // it may have opened just now
	case !p.connected():
		c.closePath(direct.Peer)
	case !p.up && p.probes >= blockedProbes:
		c.closePath(direct.Blocked)
	case p.idle > idleReviews:
		c.closePath(direct.Idle)
	case p.encoder.Worn():
		c.closePath(direct.Renew)
	}
}
