package sim

import (
	"encoding/binary"
	"net/netip"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/wire"
)

// receiveBuffer is room for any window: applications read at once.
const receiveBuffer = 64 << 20

// host joins one engine to the fabric, and plays its applications.
type host struct {
	*engine.Engine
	w  *world
	id int32
	// The fabric cannot cancel a wake-up, so these are the two earliest that are pending.
	wakeAt, laterAt int64
	loop            *loop    // nil for an ideal host, which is never late
	program         *program // nil without the direct path
	ring            ring
}

// parcel is the contents of a packet in the fabric.
type parcel struct {
	packet wire.Packet
	epoch  uint64
	src    int32
	direct *datagram // in place of the rest, if it is for a program
}

func address(host int32) netip.Addr {
	var a [4]byte
	binary.BigEndian.PutUint32(a[:], 10<<24|uint32(host))
	return netip.AddrFrom4(a)
}

func hostAt(addr netip.Addr) int32 {
	a := addr.As4()
	return int32(binary.BigEndian.Uint32(a[:]) &^ (0xff << 24))
}

// asleep reports whether something that happens now has to wait for the host to wake.
func (h *host) asleep(now int64) bool {
	l := h.loop
	if l == nil {
		return false
	}
	at := l.notice(now)
	if at > now && l.runAt == 0 {
		l.runAt = at
		h.w.net.Wake(h.id, at)
	}
	return l.runAt != 0
}

// handle does a piece of work at once, or when the host has woken.
func (h *host) handle(now int64, w *work) {
	if w.arrived = now; h.asleep(now) {
		h.loop.waiting = append(h.loop.waiting, *w)
		return
	}
	h.readRing(now)
	h.do(now, w)
	h.pump(now)
}

func (h *host) do(now int64, w *work) {
	switch {
	case w.message != nil:
		h.w.arbiter.tell(now, h, w.message)
	case w.packet.Type == 0:
		h.w.dial(now, w.flow)
	default:
		in := &h.w.in
		in.Packet, in.Epoch, in.Marked, in.Waited = w.packet, w.epoch, w.marked, now-w.arrived
		in.From, in.To = address(w.src), address(h.id)
		h.Receive(now, in)
	}
}

func (h *host) wake(now int64) {
	due := now == h.wakeAt
	if due {
		h.wakeAt, h.laterAt = h.laterAt, engine.Never
	}
	switch l := h.loop; {
	case l != nil && l.runAt == now:
		h.readRing(now)
		for i := range l.waiting {
			h.do(now, &l.waiting[i])
		}
		l.runAt, l.waiting = 0, l.waiting[:0]
		h.pump(now)
	case due && !h.asleep(now):
		h.readRing(now)
		h.pump(now)
	}
}

// pump sends what the engine has to send, and arranges the next visit.
func (h *host) pump(now int64) {
	for out := &h.w.out; h.Poll(now, out); {
		h.transmit(out)
	}
	if a := h.w.arbiter; a != nil {
		a.collect(now, h)
	}
	for s := h.Changed(); s != nil; s = h.Changed() {
		switch user := s.User.(type) {
		case *inbound:
			h.w.meter.deliver(now, s.Class.Tenant, s.Received()-user.counted)
			user.counted = s.Received()
		case outbound:
			h.w.checkEnded(now, int(user), s)
		case *end:
			user.report(now)
		}
	}
	if l := h.loop; l != nil {
		l.turnAt = now
	}
	h.wakeBy(min(h.Deadline(now), h.serveRing(now)))
}

// wakeBy has the host take a turn at a time, or as soon after as it wakes.
func (h *host) wakeBy(at int64) {
	if at < h.wakeAt {
		h.wakeAt, h.laterAt = at, h.wakeAt
		h.w.net.Wake(h.id, at)
	}
}

// transmit cuts a batch into packets, as engine.Out describes.
func (h *host) transmit(out *engine.Out) {
	p, link := &out.Packet, &h.w.Params.Link
	if p.Type != wire.Data {
		size := link.ControlSize
		if h.loop != nil { // an agent's packets have their encoded sizes
			size = link.Overhead - wire.DataSize + p.EncodedSize()
		}
		h.send(out, size)
		return
	}
	const lastFlags = wire.FlagFin | wire.FlagProbe
	last, left := p.Flags&lastFlags, p.Length
	for p.Flags &^= lastFlags; left > 0; left -= p.Length {
		state := 0
		if p.Flags&wire.FlagState != 0 {
			state = link.StateSize
		}
		if p.Length = min(left, int32(out.Peer.MSS()-state)); p.Length == left {
			p.Flags |= last
		}
		h.send(out, link.Overhead+state+int(p.Length))
		h.w.dataPackets++
		p.Offset, p.Sample = p.Offset+int64(p.Length), wire.Sample{}
		if p.Flags&wire.FlagOpen == 0 {
			p.Flags &^= wire.FlagState
		}
	}
}

func (h *host) send(out *engine.Out, bytes int) {
	p := h.w.post(fabric.Packet{Src: h.id, Dst: hostAt(out.To), Bytes: uint16(bytes), Path: uint16(out.Path), Level: out.Level})
	*p = parcel{packet: out.Packet, epoch: out.Epoch, src: h.id}
}

// post puts a packet in the fabric, and returns the place for its contents.
func (w *world) post(p fabric.Packet) *parcel {
	n := w.net.Send(p)
	for int(n) >= len(w.parcels) {
		w.parcels = append(w.parcels, parcel{})
	}
	return &w.parcels[n]
}

// A stream's User is an outbound, which is its flow's index, an *inbound, or the *end of a kept stream.
type (
	outbound int
	inbound  struct{ counted int64 }
)

// Accept implements engine.App.
func (*host) Accept(s *engine.Stream) wire.Code {
	s.User = &inbound{}
	return 0
}

// Room implements engine.App.
func (*host) Room(*engine.Stream) int { return receiveBuffer }

// Store implements engine.App.
func (*host) Store(*engine.Stream, int64, int64) bool { return true }

// Completed implements engine.App. A stream carries one flow at a time, so its ACKs say the same.
func (*host) Completed(*engine.Stream, int64, int64) {}
