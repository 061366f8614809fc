// Package tcp is the simulator's TCP baselines: DCTCP (RFC 8257), PIAS, which
// is DCTCP on a demotion ladder, and Reno's congestion control without ECN.
//
// Connections are already open. Every packet is acknowledged at once and
// selectively, and losses are found by time, as in RACK (RFC 8985).
package tcp

import (
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

// Config is what all connections share. Times are in nanoseconds.
type Config struct {
	Payload, Header int64 // bytes in a full packet, and around it
	InitialWindow   int   // packets
	MaxWindow       int
	RTT             int64 // of the idle fabric, which stands in until the first ACK
	MinRTO          int64
	// Reordering is how long an overtaken packet may still take before it
	// counts as lost. With Lossless, only a timeout resends.
	Reordering int64
	Lossless   bool
	// ECN has sources react to marks.
	ECN bool
	// Level returns the queue for a flow that has sent so many bytes. ACKs have that of no bytes.
	Level func(priority int, sent int64) uint8
}

// Hosts is both ends of every flow. It names flows by the caller's numbers,
// which are also the numbers of its wake-ups.
type Hosts struct {
	Config
	sentBytes, resentBytes, dataPackets, timeouts int64

	net     *fabric.Fabric
	flows   map[int32]*flow
	parcels []parcel // by the fabric's packet number
}

type flow struct {
	id, src, dst   int32
	priority       int
	bytes, packets int64
	source
	received packetSet // the destination's only state
}

// parcel is a data packet, or the ACK that echoes one.
type parcel struct {
	flow *flow
	transmission
	ack, marked bool
	cumulative  int64
}

// New returns hosts on a fabric.
func New(net *fabric.Fabric, c Config) *Hosts {
	return &Hosts{Config: c, net: net, flows: map[int32]*flow{}}
}

// Start begins a flow.
func (h *Hosts) Start(id int32, w workload.Flow) {
	packets := max((w.Bytes+h.Payload-1)/h.Payload, 1)
	f := &flow{id: id, src: int32(w.Src), dst: int32(w.Dst), priority: w.Priority, bytes: w.Bytes, packets: packets, received: newPacketSet(packets)}
	f.source = source{
		acked: newPacketSet(packets), flying: newPacketSet(packets),
		window: newWindow(h.InitialWindow, h.MaxWindow), timer: newTimer(h.RTT, h.MinRTO), wakeAt: never,
	}
	h.flows[id] = f
	h.advance(f)
}

// Handle deals with a packet or a wake-up. It returns the flow, the bytes that
// its destination gained in order, and whether its last ACK has just arrived.
func (h *Hosts) Handle(e fabric.Event) (id int32, delivered int64, ended bool) {
	if e.Packet == 0 {
		if f := h.flows[e.Host]; f != nil && f.wakeAt == h.net.Now() {
			f.wakeAt = never
			h.advance(f)
		}
		return e.Host, 0, false
	}
	p := h.parcels[e.Packet]
	f := p.flow
	switch {
	case f.acked.prefix == f.packets:
		return f.id, 0, false
	case !p.ack:
		return f.id, h.receiveData(p, e.Marked), false
	}
	if h.receiveAck(p); f.acked.prefix == f.packets {
		delete(h.flows, f.id)
		return f.id, 0, true
	}
	h.advance(f)
	return f.id, 0, false
}

// Count adds the hosts' totals to a run's counters.
func (h *Hosts) Count(counters map[string]int64) {
	counters[result.SentBytes], counters[result.ResentBytes], counters[result.DataPackets] = h.sentBytes, h.resentBytes, h.dataPackets
	counters["timeouts"] = h.timeouts
}

func (h *Hosts) receiveData(p parcel, marked bool) (delivered int64) {
	f := p.flow
	before := f.received.prefix
	f.received.add(p.seq)
	p.ack, p.marked, p.cumulative = true, marked && h.ECN, f.received.prefix
	h.send(f.dst, f.src, 0, h.Level(f.priority, 0), p)
	return min(f.received.prefix*h.Payload, f.bytes) - min(before*h.Payload, f.bytes)
}

func (h *Hosts) send(src, dst int32, payload int64, level uint8, p parcel) {
	n := h.net.Send(fabric.Packet{Src: src, Dst: dst, Bytes: uint16(h.Header + payload), Path: uint16(p.flow.id), Level: level})
	for int(n) >= len(h.parcels) {
		h.parcels = append(h.parcels, parcel{})
	}
	h.parcels[n] = p
}

// packetSet is a set of a flow's packets.
type packetSet struct {
	words  []uint64
	prefix int64 // the first packet that has never been added
}

func newPacketSet(packets int64) packetSet { return packetSet{words: make([]uint64, packets/64+1)} }

func (s *packetSet) has(seq int64) bool { return s.words[seq/64]>>(seq%64)&1 != 0 }
func (s *packetSet) remove(seq int64)   { s.words[seq/64] &^= 1 << (seq % 64) }

func (s *packetSet) add(seq int64) {
	s.words[seq/64] |= 1 << (seq % 64)
	for s.has(s.prefix) {
		s.prefix++
	}
}
