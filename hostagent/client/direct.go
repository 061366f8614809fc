package client

import (
	"math"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/directudp"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
)

// maxWaiting bounds the messages that are taken from a socket at once. A window of single datagrams fits.
const maxWaiting = 256

// arrivals is what has come directly and is not yet read. It outlives the path.
type arrivals struct {
	window direct.Window
	at     int64 // of the latest
	level  uint8
	readAt int64
	told   int64 // what had been read at the last write
}

func (a *arrivals) consumed(read, now int64) {
	a.readAt = now
	a.window.Next(read) // gives back the buffer, if that was all
}

// writeDirect writes p and sends it to the far program, if the terms allow. It returns 0 if not.
// The session is unlocked meanwhile.
func (c *stream) writeDirect(now int64, p []byte) (n int, err error) {
	s := c.s
	s.poll()
	rung, admitted := c.admit(now, len(p))
	if !admitted {
		return 0, nil
	}
	path, terms := c.path, c.path.source.Terms
	path.used, path.idle = true, 0
	h := direct.Header{Level: rung.Level, Offset: c.written}
	if n, err = c.copyIn(p, shm.Op{Flag: 1, Priority: rung.Level, M: now}); err != nil {
		return 0, err
	}
	h.Ack, h.Hold = c.read, uint32(min(max(now-c.direct.readAt, 0), math.MaxUint32))
	c.direct.told = c.read

	// The agent can see the bytes before they leave, but is woken only after. It must be if it holds up the next write.
	s.owesSoon = true
	notify := s.publish(c.room() < c.writeAhead()/2)
	s.users++
	s.mu.Unlock()
	sendErr := path.socket.SetTOS(rung.TOS)
	if sendErr == nil {
		sendErr = path.socket.Send(path.encoder, h, p[:n], &terms)
	}
	if notify {
		s.notifier.Notify()
	}
	s.mu.Lock()
	if sendErr != nil && c.path == path {
		c.closePath(direct.Blocked)
	}
	s.release()
	c.writing = true
	err = c.handOverWrite()
	c.writing = false
	return n, err
}

// admit returns the mark of a write that may go directly.
func (c *stream) admit(now int64, size int) (direct.Rung, bool) {
	if p := c.path; p != nil && !p.up {
		c.receiveWaiting() // a program that only writes has no reader to take the answer
		if c.path == p && !p.up && now-p.probedAt >= probeGap {
			c.probe(direct.FlagProbe)
		}
	}
	p := c.path
	if p == nil || !p.up || size == 0 || c.writeErr != nil || c.writable(c.writeDeadline) != nil || c.room() < size {
		return direct.Rung{}, false
	}
	w := direct.Write{Offset: c.written, Length: int64(size), Acked: max(c.acked, p.peerRead), Replied: c.read > c.direct.told}
	if c.announced > c.written {
		w.Flow = max(c.announcedSize, w.Length)
	}
	link := &c.s.direct.link
	link.OpensAt = c.s.end.LinkOpensAt()
	return p.source.Admit(now, w, link)
}

// relayed notes a write that went through the agent.
func (c *stream) relayed(n int) {
	switch {
	case n == 0:
	case c.path != nil:
		c.path.source.Relay(c.written)
		c.direct.told = c.read
	case c.announced >= c.written:
		c.countFlow(c.announcedSize)
	default:
		c.countFlow(int64(n))
	}
}

// sleepOnPath waits, with the session unlocked, for a datagram, the deadline, or an interrupt.
func (c *stream) sleepOnPath() {
	p := c.path
	p.sleeping = true
	p.socket.SetDeadline(c.readDeadline)
	c.s.unlock(false)
	m, err := p.socket.Await()
	c.s.mu.Lock()
	p.sleeping = false
	c.receiveMessage(p, m, err)
}

// interrupt wakes the reader, if it sleeps on the path.
func (p *path) interrupt() {
	if p != nil && p.sleeping {
		p.socket.SetDeadline(time.Unix(1, 0))
	}
}

// receive needs no lock. A nil path has no message.
func (p *path) receive() (*directudp.Message, error) {
	if p == nil {
		return nil, nil
	}
	return p.socket.Receive()
}

// receiveWaiting takes what lies in the socket, for a caller that is not the reader.
func (c *stream) receiveWaiting() {
	p := c.path
	for i := 0; i < maxWaiting && c.path == p && p.connected(); i++ {
		m, err := p.receive()
		if m == nil && err == nil {
			break
		}
		c.receiveMessage(p, m, err)
	}
	if len(c.unreadDirect()) > 0 {
		c.wakeReader()
	}
}

// receiveMessage takes what came of a read of a path's socket. The path may have closed meanwhile.
// Until it is up, an error says little: a firewall may refuse the far end's probe, and pass this one's.
func (c *stream) receiveMessage(p *path, m *directudp.Message, err error) {
	if err != nil && p.up && c.path == p {
		c.closePath(direct.Blocked)
	}
	if m == nil {
		return
	}
	now := c.s.now()
	for datagram := range m.Datagrams() {
		h, payload, ok := p.decoder.Open(datagram)
		if !ok || c.closed {
			continue
		}
		if c.path == p {
			c.answerProbe(h.Flags)
		}
		if h.Ack > max(p.peerRead, c.acked) && h.Ack <= c.written {
			p.peerRead = h.Ack
			c.s.push(shm.Op{Kind: shm.OpPeerRead, ID: c.id, N: h.Ack, M: now - int64(h.Hold)})
		}
		if len(payload) > 0 && c.readErr == nil {
			p.used, p.idle = true, 0
			c.direct.at, c.direct.level, c.answered = now, h.Level, c.written
			c.direct.window.Store(c.read, h.Offset, payload)
		}
	}
}

// unreadDirect returns bytes that have come directly, and are the next to be read.
func (c *stream) unreadDirect() []byte {
	if c.direct == nil {
		return nil
	}
	return c.direct.window.Next(c.read)
}

// consumeDirect tells the agent of bytes that were read before it had them, and unlocks the session.
func (c *stream) consumeDirect() {
	s := c.s
	c.inbound.SkipTo(c.read)
	c.told = c.read
	s.push(shm.Op{Kind: shm.OpRead, ID: c.id, N: c.read, Flag: 1, Priority: c.direct.level, M: c.direct.at})
	s.owesSoon = true
	s.unlock(false)
}
