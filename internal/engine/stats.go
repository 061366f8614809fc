package engine

import "github.com/phost-transport/phost/dscp"

// Stats counts what an engine has done. Credit is counted in payload bytes.
type Stats struct {
	Associations uint64 // in which the peer has answered

	Dialed, Accepted, Refused uint64 // streams
	Failed                    uint64 // streams that were cut short

	SentBytes, ReceivedBytes [dscp.Levels]uint64 // payload, by level
	FreeBytes                uint64              // sent on free tokens
	DirectSent               uint64              // of those, by programs themselves
	DirectReceived           uint64              // read by programs before this agent had them
	ResentBytes              uint64
	DuplicateBytes           uint64 // received again
	MarkedBytes              uint64 // received with an ECN mark
	LiftedBytes              uint64 // sent at the top level because their flow was starved
	ControlPackets           uint64

	TokensIssued, TokensReissued, TokensUsed, TokensExpired uint64
	Downgrades                                              uint64
	Probes                                                  uint64 // RTSs sent again for want of an answer
	PathPenalties                                           uint64 // times that a path was found late or dead
	DelayedBytes                                            uint64 // received while their source reported a queue in the fabric
	Overflows                                               uint64 // times that loss in a queue cut a window
	Fallbacks                                               uint64 // steps down to smaller or unbatched packets

	Wakeups Wakeups

	// Packets that were dropped.
	Stale    uint64 // for an unknown epoch or a finished stream
	Invalid  uint64 // against the protocol
	NoBuffer uint64
	NoPeer   uint64 // Hellos over the limit of peers
}

// Load is the state that an engine holds. It is all zero, apart from Peers,
// once every stream is done.
type Load struct {
	Peers, Streams int
	Credit         int64 // granted and not yet answered
	Queued         bool  // some flow waits to send or to be granted
}

// Load returns the engine's present load.
func (e *Engine) Load() Load {
	load := Load{Peers: len(e.peers), Credit: e.destinations.granted + e.loopback.destinations.granted}
	for _, peer := range e.peers {
		load.Streams += peer.count
	}
	load.Queued = queued(&e.sources, &e.destinations) || queued(&e.loopback.sources, &e.loopback.destinations)
	return load
}

func queued(out *sources, in *destinations) bool {
	sender, _ := out.queue.Next(0)
	grantee, _ := in.queue.Next(0)
	return sender != nil || grantee != nil
}

// Info describes what the engine has measured, and what it derives from that for a typical peer.
type Info struct {
	Measured
	Window, Batch   int
	Free, FreeBound int // the free tokens of a short flow to this host, and the most that it offers
}

// Info describes what the engine has measured.
func (e *Engine) Info() Info {
	bound := max(int(e.destinations.downlink.free.bytes), e.p.MSS)
	return Info{Measured: e.measured, Window: e.p.Window, Batch: e.p.Batch, Free: min(e.p.FreeBytes, bound), FreeBound: bound}
}

// StreamInfo describes a stream for people.
type StreamInfo struct {
	Written, Sent, Acked, Received int64
	TokensHeld, TokensGranted      int64 // bytes
	Level                          uint8
	Downgraded                     bool
}

// Info describes the stream.
func (s *Stream) Info() StreamInfo {
	return StreamInfo{
		Written: s.out.written, Sent: s.out.next, Acked: s.out.acked, Received: s.in.received,
		TokensHeld: s.out.credit - s.out.spent, TokensGranted: s.in.outstanding(),
		Level: s.out.level, Downgraded: s.in.downgraded,
	}
}

// PeerInfo describes a peer for people.
type PeerInfo struct {
	Ready            bool
	Streams, Window  int
	RTT, BaseRTT     int64 // smoothed, and with no queue that priority avoids
	Lateness, Delay  int64 // as the peer reports it, and the queueing that the latest data to it met
	Batch, Free      int
	Paths, Suspended int
}

// Info describes the peer.
func (p *Peer) Info() PeerInfo {
	info := PeerInfo{Ready: p.remote != 0, Streams: p.count, Window: p.tuning.Window, RTT: p.paths.rtt.smooth, Paths: len(p.paths.all)}
	info.BaseRTT, info.Lateness, info.Delay = p.paths.rtt.base, p.theirs.lateness, p.paths.delay
	info.Batch, info.Free = p.tuning.Batch, p.free()
	for i := range p.inbound.windows {
		info.Window = min(info.Window, int(p.inbound.windows[i].size))
	}
	for i := range p.paths.all {
		if p.paths.all[i].suspended() {
			info.Suspended++
		}
	}
	return info
}
