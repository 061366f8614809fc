package datapath

import (
	"encoding/binary"
	"slices"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/wire"
)

const (
	// lastFlags belong to the last datagram of a batch.
	lastFlags = wire.FlagFin | wire.FlagProbe
	// minPiece is the least payload that is worth the rest of a datagram.
	minPiece = 64
	// Where the stream offset and the payload lie in a clear datagram that is one Data packet without state.
	payloadAt = wire.HeaderSize + wire.DataSize
	offsetAt  = payloadAt - 8
)

// packer lays packets out as datagrams. Those that follow each other to one
// peer, on one path and level, share datagrams, and the datagrams share a message.
type packer struct {
	buffer  []byte
	open    bool
	message udp.Message
	peer    *engine.Peer
	header  wire.Header
	channel *seal.Channel

	start, datagram int // in buffer: of the open message, and of its last datagram
	room            int // what a datagram holds before it is sealed
	limit           int // of the message
	capacity        int // its datagrams
}

func (d *Path) tos(level uint8) uint8 {
	points := d.set.CodePoints
	return points[min(int(level), len(points)-1)] << 2
}

// pack adds one of the engine's packets to what will be sent.
func (d *Path) pack(out *engine.Out) {
	k, p := &d.out.packer, &out.Packet
	if (p.Type == wire.Hello || p.Type == wire.Ping) && out.Peer.Unanswered() > 1 {
		if out.Peer.Unanswered() >= suspectAfter && !slices.Contains(d.out.silent, out.Peer) {
			d.out.silent = append(d.out.silent, out.Peer)
		}
		if !d.mayRetry(out.Path) {
			return
		}
	}
	if isLone(p.Type) {
		d.packLone(out)
		return
	}
	size := p.EncodedSize()
	if p.Type == wire.Data {
		size += int(p.Length)
	}
	tos := d.tos(out.Level) | ecnCapable
	if !k.open || k.peer != out.Peer || k.message.Path != out.Path || k.message.TOS != tos || len(k.buffer)-k.start+size > k.limit {
		d.endMessage()
		d.beginMessage(out, tos)
	}
	if p.Type == wire.Data {
		d.packData(p, out.Stream)
		return
	}
	d.makeRoom(size)
	k.buffer = p.Append(k.buffer)
}

// packData splits a batch into datagrams.
func (d *Path) packData(batch *wire.Packet, stream *engine.Stream) {
	k, p, end := &d.out.packer, *batch, batch.Offset+int64(batch.Length)
	p.Flags &^= lastFlags
	for source := []byte(nil); p.Offset < end; {
		left := int(end - p.Offset)
		n := min(left, d.makeRoom(p.EncodedSize()+min(left, minPiece))-p.EncodedSize())
		if p.Length = int32(n); n == left {
			p.Flags |= batch.Flags & lastFlags
		}
		for k.buffer = p.Append(k.buffer); n > 0; {
			if len(source) == 0 {
				source = d.outbound(stream, p.Offset)
			}
			part := min(n, len(source))
			k.buffer, source = append(k.buffer, source[:part]...), source[part:]
			p.Offset, n = p.Offset+int64(part), n-part
		}
		if p.Flags&wire.FlagState == 0 && k.channel == nil && len(k.buffer)-k.datagram == k.room && int(p.Length) == k.room-payloadAt {
			packed := d.packMore(p.Offset, source[:min(int64(len(source)), max(end-p.Offset-1, 0))])
			p.Offset, source = p.Offset+int64(packed), source[packed:]
		}
		// Until the stream is known, any datagram may be the one that opens it.
		if p.Sample = (wire.Sample{}); p.Flags&wire.FlagOpen == 0 {
			p.Flags &^= wire.FlagState
		}
	}
}

// packMore is the short way through the middle of a batch: it repeats a full
// datagram's headers for as long as source and the message last. It returns the bytes packed.
func (d *Path) packMore(offset int64, source []byte) int {
	k := &d.out.packer
	size, headers := k.room-payloadAt, [payloadAt]byte(k.buffer[k.datagram:])
	count := min(len(source)/size, k.capacity-(len(k.buffer)-k.start)/k.room)
	for i := range count {
		k.datagram += k.room
		datagram := k.buffer[k.datagram : k.datagram+k.room]
		*(*[payloadAt]byte)(datagram) = headers
		binary.BigEndian.PutUint64(datagram[offsetAt:], uint64(offset)+uint64(i*size))
		copy(datagram[payloadAt:], source[i*size:])
	}
	k.buffer = k.buffer[:k.datagram+k.room]
	d.counters.Sent += uint64(count)
	return count * size
}

// makeRoom starts another datagram unless size bytes fit in this one, and returns how many do.
func (d *Path) makeRoom(size int) int {
	k := &d.out.packer
	if left := k.room - (len(k.buffer) - k.datagram); left >= size {
		return left
	}
	if k.datagram-k.start >= (k.capacity-1)*k.message.Segment {
		d.endMessage()
		k.open, k.start = true, len(k.buffer)
	} else {
		padded := k.buffer[:k.datagram+k.room] // all but a message's last datagram have one size
		clear(padded[len(k.buffer):])
		k.buffer = padded
		d.endDatagram()
	}
	k.beginDatagram()
	return k.room - (len(k.buffer) - k.datagram)
}

func (d *Path) beginMessage(out *engine.Out, tos uint8) {
	k := &d.out.packer
	k.open, k.start, k.peer = true, len(k.buffer), out.Peer
	k.header, k.channel = wire.Header{Epoch: out.Epoch}, nil
	k.room = wire.HeaderSize + wire.DataSize + out.Peer.MSS()
	k.message = udp.Message{Segment: k.room, Remote: out.To, Local: out.Peer.Local(), TOS: tos, Path: out.Path}
	if keys := d.set.Keys; keys != nil {
		k.header.Seal, k.header.KeyID, k.channel = seal.KindChannel, keys.ID(), channelOf(out.Peer)
		k.room, k.message.Segment = k.room+seal.CounterSize, k.room+seal.Overhead
	}
	// A switch may treat a message as one packet, so it is no longer than a batch.
	k.limit = max(out.Peer.Batch(), k.room)
	if k.capacity = min(udp.MaxMessage/k.message.Segment, udp.MaxSegments); !d.Socket.Offload() || out.Peer.Unbatched() {
		k.capacity = 1
	}
	k.beginDatagram()
}

func (k *packer) beginDatagram() {
	k.datagram = len(k.buffer)
	if k.buffer = k.header.Append(k.buffer); k.channel != nil {
		k.buffer = k.buffer[:len(k.buffer)+seal.CounterSize]
	}
}

func (d *Path) endDatagram() {
	k := &d.out.packer
	if d.counters.Sent++; k.channel != nil {
		k.buffer = k.buffer[:len(k.buffer)+seal.Overhead-seal.CounterSize]
	}
}

func (d *Path) endMessage() {
	if k := &d.out.packer; k.open {
		d.endDatagram()
		k.open, k.message.Data = false, k.buffer[k.start:]
		n := note{peer: k.peer}
		if k.channel != nil {
			n.sealer = k.channel.Reserve(d.set.Keys, (k.datagram-k.start)/k.message.Segment+1)
		}
		d.out.messages, d.out.notes = append(d.out.messages, k.message), append(d.out.notes, n)
	}
}

// packLone gives a packet that belongs to no association a datagram of its own.
func (d *Path) packLone(out *engine.Out) {
	d.endMessage()
	k, header := &d.out.packer, wire.Header{Epoch: out.Epoch}
	start := len(k.buffer)
	if keys := d.set.Keys; keys == nil {
		k.buffer = out.Packet.Append(header.Append(k.buffer))
	} else {
		header.Seal, header.KeyID = sealKind(out.Packet.Type), keys.ID()
		k.buffer = append(k.buffer, keys.SealLone(header.Append(nil), out.Packet.Append(nil), sealContext(header.Seal, out.From))...)
	}
	d.counters.Sent++
	message := udp.Message{Data: k.buffer[start:], Remote: out.To, Local: out.From, TOS: d.tos(0), Path: out.Path}
	d.out.messages, d.out.notes = append(d.out.messages, message), append(d.out.notes, note{peer: out.Peer, lone: out.Packet.Type})
}
