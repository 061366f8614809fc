package datapath

import (
	"encoding/binary"
	"errors"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/wire"
)

const (
	ecnMask    = 3
	ecnCapable = 2
	ecnCE      = 3
	// receiveRounds bounds the system calls before the agent turns to sending.
	receiveRounds = 4
)

// receiver turns datagrams into the engine's packets.
type receiver struct {
	// packet waits in case the next one continues it, so that the engine handles a batch in one step.
	packet  engine.In
	pending bool
	payload [][]byte // of packet
	plain   []byte   // what was decrypted of the present message
	next    wire.Packet

	ahead  []seal.Ahead      // what the workers decrypted of each message
	opened *seal.Ahead       // of the present one
	task   func(message int) // decrypts one of ahead
}

// Receive handles datagrams that are waiting, and reports whether there may be more.
func (d *Path) Receive() (more bool) {
	for range receiveRounds {
		var messages []udp.Message
		if messages, more = d.Socket.Receive(); len(messages) > 0 {
			d.clock.Tick()
		}
		ahead := d.decryptAhead(messages)
		for i := range messages {
			if ahead {
				d.in.opened = &d.in.ahead[i]
			}
			d.receiveMessage(&messages[i])
		}
		d.in.opened = nil
		if !more {
			break
		}
	}
	return more
}

func (d *Path) receiveMessage(m *udp.Message) {
	allowed := d.set.Allows(m.Remote)
	d.in.plain = d.in.plain[:0]
	for rest, first := m.Data, true; len(rest) > 0 || first; first = false {
		datagram := rest
		if m.Segment > 0 && m.Segment < len(rest) {
			datagram = rest[:m.Segment]
		}
		rest = rest[len(datagram):]
		if d.counters.Received++; !allowed {
			d.drop(dropDenied, m.Remote)
		} else if d.receiveDatagram(m, datagram) {
			rest = d.receiveMore(datagram, rest)
		}
	}
	d.deliver()
}

// receiveMore is the short way through the middle of a batch: it joins the
// datagrams that differ from the last one only in their offset, and returns the others.
func (d *Path) receiveMore(last, rest []byte) []byte {
	r, p := &d.in, &d.in.packet.Packet
	for len(rest) >= len(last) && [offsetAt]byte(rest) == [offsetAt]byte(last) &&
		binary.BigEndian.Uint64(rest[offsetAt:]) == uint64(p.Offset)+uint64(p.Length) {
		r.payload, rest = append(r.payload, rest[payloadAt:len(last)]), rest[len(last):]
		p.Length += int32(len(last) - payloadAt)
		d.counters.Received++
	}
	return rest
}

// receiveDatagram reports whether the datagram was nothing but clear data from the middle of a batch.
func (d *Path) receiveDatagram(m *udp.Message, datagram []byte) (middle bool) {
	h, err := wire.ParseHeader(datagram)
	if err != nil {
		d.drop(reasonFor(err), m.Remote)
		return false
	}
	body := d.open(m, h, datagram)
	for first := true; len(body) > 0; first = false {
		var payload []byte
		if payload, body, err = d.in.next.Parse(body); err != nil {
			d.drop(reasonFor(err), m.Remote)
			return false
		}
		kind := d.in.next.Type
		if kind == 0 {
			continue
		}
		// A datagram from an unknown sender is answered at most once, so it cannot be amplified.
		lone := isLone(kind)
		if lone && !first || h.Seal != seal.KindClear && h.Seal != sealKind(kind) {
			d.drop(dropMalformed, m.Remote)
			return false
		}
		if !d.in.join(h.Epoch, payload) {
			d.deliver()
			if !lone && d.engine.Peer(h.Epoch) == nil {
				d.answerUnknownEpoch(m, h.Epoch)
				return false
			}
			d.in.packet = engine.In{
				Packet: d.in.next, Epoch: h.Epoch, From: m.Remote, To: m.Local, Marked: m.TOS&ecnMask == ecnCE, Waited: m.Waited,
			}
			d.in.pending, d.in.payload = true, append(d.in.payload[:0], payload)
		}
		if lone {
			return false
		}
		middle = kind == wire.Data && h.Seal == seal.KindClear && len(payload) == len(datagram)-payloadAt && d.in.next.Flags&(lastFlags|wire.FlagState) == 0
	}
	return middle
}

// join adds the next packet to the waiting one, if it is more of the same batch.
func (r *receiver) join(epoch uint64, payload []byte) bool {
	p, next := &r.packet.Packet, &r.next
	if !r.pending || p.Type != wire.Data || next.Type != wire.Data || epoch != r.packet.Epoch || next.Stream != p.Stream ||
		next.Offset != p.Offset+int64(p.Length) || p.Flags&wire.FlagFin != 0 || next.Flags&wire.FlagState != 0 && next.Seq != p.Seq {
		return false
	}
	p.Length += next.Length
	p.Flags |= next.Flags & lastFlags
	r.payload = append(r.payload, payload)
	return true
}

func (d *Path) deliver() {
	if d.in.pending {
		d.in.pending = false
		d.engine.Receive(d.clock.Now, &d.in.packet)
	}
}

func reasonFor(err error) dropReason {
	switch {
	case errors.Is(err, wire.ErrForeign):
		return dropForeign
	case errors.Is(err, wire.ErrVersion):
		return dropVersion
	case errors.Is(err, wire.ErrTruncated):
		return dropTruncated
	case errors.Is(err, seal.ErrReplay):
		return dropReplay
	case errors.Is(err, seal.ErrKey):
		return dropKey
	}
	return dropMalformed
}

// Payload returns the bytes of the Data packet that the engine is receiving, in
// pieces, and the stream offset of the first. They are valid until the engine returns.
func (d *Path) Payload() (offset int64, pieces [][]byte) {
	return d.in.packet.Packet.Offset, d.in.payload
}
