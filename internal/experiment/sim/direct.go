package sim

import (
	"math"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
)

const (
	// answerBytes is the far program's answer to a flow. A program's ACKs ride only on payload.
	answerBytes = 1
	noFlow      = -1
)

// end is a program's end of a kept stream. It does what hostagent/client does, and ring.go what the agent does.
type end struct {
	stream  *engine.Stream
	host    *host
	far     *end
	route   uint16 // stands for the socket's port
	dialled bool
	flow    int // that waits for its ACK, or noFlow

	source         direct.Source
	written, acked int64
	arrivals       direct.Arrivals
	level          uint8 // of the latest arrival
	read, readAt   int64
	told           int64 // what had been read at the last write

	open     bool // the path
	awaiting bool // it is counted in ring.awaiting
	closed   bool // the stream
}

// datagram is a packet from one program to another.
type datagram struct {
	direct.Header
	length int64
	to     *end
}

func newEnd(h *host, s *engine.Stream, route uint16) *end {
	c := &end{stream: s, host: h, route: route, flow: noFlow, open: true}
	c.source.Terms = s.DirectTerms()
	s.User, h.ring.paths = c, append(h.ring.paths, c)
	return c
}

func (c *end) party() party { return party{c.far.host.id, c.stream.Class} }

// writeDirect sends n bytes to the far program. If the terms refuse them, it does nothing.
func (c *end) writeDirect(now, n int64, class engine.Class) bool {
	w := direct.Write{Offset: c.written, Length: n, Acked: c.acked, Replied: c.read > c.told}
	if !c.host.w.UnknownSizes {
		w.Flow = n
	}
	source := c.source
	rung, admitted := source.Admit(now, w, &c.host.program.link)
	if !admitted {
		return false
	}
	c.source = source
	c.send(direct.Header{Level: rung.Level, Offset: c.written, Ack: c.read, Hold: uint32(min(now-c.readAt, math.MaxUint32))}, n)
	c.written, c.told = c.written+n, c.read
	read := c.read
	c.host.noteSoon(now, func(int64) {
		c.stream.Announce(now, w.Flow, class)
		c.stream.WriteDirect(now, int(n), rung.Level, read)
	})
	return true
}

// send cuts n bytes into datagrams, whose headers are as long as the agents'.
func (c *end) send(h direct.Header, n int64) {
	w := c.host.w
	for stop := h.Offset + n; h.Offset < stop; {
		length := min(stop-h.Offset, int64(c.source.Terms.MSS))
		packet := fabric.Packet{Src: c.host.id, Dst: c.far.host.id, Bytes: uint16(w.Params.Overhead + int(length)), Path: c.route, Level: h.Level}
		*w.post(packet) = parcel{direct: &datagram{h, length, c.far}}
		w.dataPackets++
		h.Offset += length
	}
}

func (d *datagram) arrive(now int64) {
	c := d.to
	if !c.open {
		return
	}
	if d.Ack > c.acked {
		c.host.note(func(int64) { c.stream.AckDirect(now-int64(d.Hold), d.Ack) })
		c.acknowledge(now, d.Ack)
	}
	c.arrivals.Add(c.read, d.Offset, d.Offset+d.length)
	c.level = d.Level
	c.readTo(now, c.read)
}

// readTo reads what the agent holds, and what has come directly after that. It answers a flow that is then whole.
func (c *end) readTo(now, held int64) {
	held = max(held, c.read)
	read := held + c.arrivals.Ready(held)
	if read == c.read || c.closed {
		return
	}
	if read > held {
		level := c.level
		c.host.noteSoon(now, func(heard int64) { c.stream.ReadDirect(heard, now, read, level) })
	}
	c.host.note(c.stream.Consumed)
	fresh := read - c.read
	c.read, c.readAt = read, now
	if c.dialled {
		return
	}
	c.host.w.meter.deliver(now, c.stream.Class.Tenant, fresh)
	if read == c.far.written {
		c.answer(now)
	}
}

func (c *end) answer(now int64) {
	if c.open && c.writeDirect(now, answerBytes, c.stream.Class) {
		return
	}
	c.written, c.told = c.written+answerBytes, c.read
	c.source.Relay(c.written)
	c.host.noteNow(now, func(heard int64) { c.stream.Write(heard, answerBytes) })
}

// acknowledge takes an ACK from the far program or from the far agent. The first to cover a flow ends it.
func (c *end) acknowledge(now, acked int64) {
	c.acked = max(c.acked, acked)
	if c.acked == c.written {
		c.endFlow(now, "")
	}
}

func (c *end) endFlow(now int64, failure string) {
	if c.flow != noFlow {
		c.host.w.end(now, c.flow, failure)
		c.flow = noFlow
		c.host.program.release(now, c)
	}
}

func (c *end) close(now int64) {
	if !c.closed {
		c.closed = true
		c.host.noteNow(now, func(heard int64) { c.stream.Close(heard, c.read) })
	}
}
