// Package pfabric is the simulator's baseline: pFabric (Alizadeh et al., SIGCOMM
// 2013) as the pHost paper ran it. Switches order packets by what their flow
// has left, and hosts keep a small window that only a timeout cuts.
package pfabric

import (
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

// Config is what all flows share.
type Config struct {
	Payload, Header          int64 // bytes
	InitialWindow, MaxWindow int64 // packets
	Timeout                  int64 // ns
}

// Derive scales the pHost paper's settings, which are windows of 12 and 15
// packets and a timeout of 45 µs at 10 Gbit/s. As in pFabric's paper, the first
// window covers a round trip, and the timeout is about three windows long.
func Derive(payload, header, rate int64, roundTripPackets int) Config {
	window := max(12, int64(roundTripPackets))
	timeout := 45e3 * float64(window) / 12 * 10e9 / float64(rate)
	return Config{Payload: payload, Header: header, InitialWindow: window, MaxWindow: window * 5 / 4, Timeout: int64(timeout)}
}

// Hosts is both ends of every flow. It names flows by the caller's numbers,
// which are also the numbers of its wake-ups.
type Hosts struct {
	Config
	sentBytes, resentBytes, dataPackets int64

	net     *fabric.Fabric
	flows   map[int32]*flow
	parcels []parcel // by the fabric's packet number
}

type flow struct {
	id, src, dst   int32
	bytes, packets int64

	// The source.
	next, high, acked, sacked int64
	window, threshold, grown  int64
	timeoutAt                 int64

	// The destination. The source peeks at it, as with perfect selective ACKs.
	received int64
	beyond   map[int64]bool
}

type parcel struct {
	flow        *flow
	ack         bool
	seq, sacked int64
}

// New returns hosts on a fabric.
func New(net *fabric.Fabric, c Config) *Hosts {
	return &Hosts{Config: c, net: net, flows: map[int32]*flow{}}
}

// Count adds the hosts' totals to a run's counters.
func (h *Hosts) Count(counters map[string]int64) {
	counters[result.SentBytes], counters[result.ResentBytes], counters[result.DataPackets] = h.sentBytes, h.resentBytes, h.dataPackets
}

// Start begins a flow.
func (h *Hosts) Start(id int32, w workload.Flow) {
	f := &flow{
		id: id, src: int32(w.Src), dst: int32(w.Dst), bytes: w.Bytes, packets: max((w.Bytes+h.Payload-1)/h.Payload, 1),
		window: h.InitialWindow, threshold: h.MaxWindow, timeoutAt: h.net.Now() + h.Timeout, beyond: map[int64]bool{},
	}
	h.flows[id] = f
	h.net.Wake(id, f.timeoutAt)
	h.fillWindow(f)
}

// Handle deals with a packet or a wake-up. It returns the flow, the bytes that
// its destination gained in order, and whether its last ACK has just arrived.
func (h *Hosts) Handle(e fabric.Event) (id int32, delivered int64, ended bool) {
	if e.Packet == 0 {
		if f := h.flows[e.Host]; f != nil {
			h.checkTimeout(f)
		}
		return e.Host, 0, false
	}
	p := h.parcels[e.Packet]
	switch f := p.flow; {
	case f.acked == f.packets:
		return f.id, 0, false
	case p.ack:
		h.receiveAck(f, p)
		return f.id, 0, f.acked == f.packets
	default:
		return f.id, h.receiveData(f, p.seq), false
	}
}

func (h *Hosts) fillWindow(f *flow) {
	for ; f.next < min(f.acked+f.sacked+f.window, f.packets); f.next++ {
		if f.next < f.received || f.beyond[f.next] {
			continue
		}
		size := min(h.Payload, f.bytes-f.next*h.Payload)
		h.sentBytes += size
		h.dataPackets++
		if f.next < f.high {
			h.resentBytes += size
		}
		f.high = max(f.high, f.next+1)
		packet := fabric.Packet{Src: f.src, Dst: f.dst, Bytes: uint16(h.Header + size), Path: uint16(f.id), Level: 1}
		h.send(packet, f.packets-f.acked-f.sacked, parcel{flow: f, seq: f.next})
	}
}

func (h *Hosts) receiveData(f *flow, seq int64) (delivered int64) {
	before := f.received
	if seq > f.received {
		f.beyond[seq] = true
	} else if seq == f.received {
		for f.received++; f.beyond[f.received]; f.received++ {
			delete(f.beyond, f.received)
		}
	}
	ack := parcel{flow: f, ack: true, seq: f.received, sacked: int64(len(f.beyond))}
	h.send(fabric.Packet{Src: f.dst, Dst: f.src, Bytes: uint16(h.Header), Path: uint16(f.id)}, 0, ack)
	return min(f.received*h.Payload, f.bytes) - min(before*h.Payload, f.bytes)
}

func (h *Hosts) receiveAck(f *flow, p parcel) {
	f.sacked, f.next = p.sacked, max(f.next, p.seq)
	if p.seq <= f.acked {
		return
	}
	if f.acked = p.seq; f.acked == f.packets {
		delete(h.flows, f.id)
		return
	}
	if f.grown++; f.window < f.threshold || f.grown >= f.window {
		f.window, f.grown = min(f.window+1, h.MaxWindow), 0
	}
	f.timeoutAt = h.net.Now() + h.Timeout
	h.fillWindow(f)
}

func (h *Hosts) checkTimeout(f *flow) {
	if now := h.net.Now(); now >= f.timeoutAt {
		f.next, f.window, f.threshold, f.timeoutAt = f.acked, 1, max(f.window/2, 2), now+h.Timeout
		if f.received > f.acked { // the ACK was lost, and only a packet draws another
			h.receiveData(f, f.acked)
		}
		h.fillWindow(f)
	}
	h.net.Wake(f.id, f.timeoutAt)
}

func (h *Hosts) send(packet fabric.Packet, rank int64, p parcel) {
	n := h.net.SendRanked(packet, rank)
	for int(n) >= len(h.parcels) {
		h.parcels = append(h.parcels, parcel{})
	}
	h.parcels[n] = p
}
