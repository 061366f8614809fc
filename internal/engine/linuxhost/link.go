// Package linuxhost says what the engine may assume of an agent on a Linux host
// with an Ethernet link. The agent and its model in the simulator both use it.
package linuxhost

import (
	"net/netip"
	"time"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/wire"
)

const (
	// Paths is how many source ports an agent sprays over by default.
	Paths = 16
	// BatchMessages is the most messages in a batch. They share a path, and so a system call.
	BatchMessages = 4
	// MinMTU is what any path is assumed to carry.
	MinMTU = 1280

	// loopbackRate stands for the rate between one host's programs, in bits a second. It is more than a processor can copy.
	loopbackRate = 200e9
	// bufferBatches is how many batches the receive buffer must hold.
	bufferBatches = 8
	// ethernetOverhead is a frame's header, checksum, preamble and gap.
	ethernetOverhead = 38
	// expectedRTT stands for the round trip until the first echo.
	expectedRTT = 100 * time.Microsecond
	// leastLateness is about one turn of the agent's loop.
	leastLateness = 20 * time.Microsecond
	// A batch is worth its wake-up and its system call once it has batchBytes. On a slow link it is cut short
	// at maxBatchTime, since a short flow may have to wait for it. On a fast one it lasts minBatchTime.
	batchBytes                 = 24 << 10
	minBatchTime, maxBatchTime = 25 * time.Microsecond, 200 * time.Microsecond
)

// Host is what an agent knows of its link and its settings.
type Host struct {
	Rate         int64 // in bits a second
	MTU          int
	SealOverhead int // what encryption adds to a datagram
	Buffer       int // payload that the receiving socket holds
}

// Link describes the host to the engine.
func (h Host) Link() engine.Link {
	outer := udp.HeaderSize(netip.IPv4Unspecified())
	extra := udp.HeaderSize(netip.IPv6Unspecified()) - outer
	headers := outer + wire.HeaderSize + h.SealOverhead + wire.DataSize
	token := wire.Packet{Type: wire.Token, Report: wire.Report{Rate: 1}}
	messages := h.batchMessages()
	return engine.Link{
		Rate: h.Rate,
		MSS:  h.MTU - headers, MinMSS: min(h.MTU, MinMTU) - headers - extra,
		Overhead: ethernetOverhead + headers, IPv6Extra: extra, StateSize: wire.StateSize,
		ControlSize: ethernetOverhead + headers + extra - wire.DataSize + token.EncodedSize(),
		MaxBatch:    messages * min(udp.MaxMessage/(h.MTU-outer), udp.MaxSegments) * (h.MTU - headers),
		FullBatches: messages > 1, Buffer: h.Buffer,
		RTT: int64(expectedRTT), Jitter: int64(leastLateness),
		BatchTime: min(max(pacing.Time(h.Rate, batchBytes), int64(minBatchTime)), int64(maxBatchTime)),
	}
}

// batchMessages returns how many messages make a batch. They all land in one socket of the peer,
// which is taken to be like this host's, so small buffers need batches that several sources can send at once.
func (h Host) batchMessages() int {
	bytes := pacing.Bytes(h.Rate, int64(minBatchTime))
	if h.Buffer > 0 {
		bytes = min(bytes, h.Buffer/bufferBatches)
	}
	return min(max(bytes/udp.MaxMessage, 1), BatchMessages)
}

// Loopback describes the way from the agent to itself. Those flows leave half of the socket's buffer to the link's.
func (h Host) Loopback() engine.Link {
	h.Rate, h.Buffer = loopbackRate, h.Buffer/2
	return h.Link()
}
