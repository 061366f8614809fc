// Package monitor turns snapshots of the agent into its status and its metrics,
// and serves those over HTTP. It holds no lock, and no part of the agent.
package monitor

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/process/buildinfo"
	"github.com/phost-transport/phost/internal/status"
)

// Snapshot is a copy of what the agent's parts held at one moment.
type Snapshot struct {
	Now        int64 // nanoseconds since the start
	NotReady   string
	Settings   *settings.Settings
	Link       status.Link
	Thresholds []int64
	Controller *status.Controller
	Carrying   *status.Carrying

	Programs    local.Load
	Direct      local.DirectCounters
	Load        engine.Load
	Engine      engine.Stats
	Measured    engine.Info
	Datapath    datapath.Counters
	KernelDrops *uint64 // nil once the socket is closed
	Completions Completions

	peers   []status.Peer
	streams []status.Stream
}

// Status returns the snapshot as `phost status` shows it.
func (n *Snapshot) Status() *status.Status {
	set := n.Settings
	s := &status.Status{
		Version: buildinfo.Version(), UptimeSeconds: time.Duration(n.Now).Seconds(), Ready: n.NotReady == "", NotReady: n.NotReady,
		Listen: set.ListenText(), Port: set.Port, Link: n.Link,
		Profile: set.Profile, Policy: set.Policy, Spray: set.Spray, Thresholds: n.Thresholds,
		Load: status.Load{
			Clients: n.Programs.Clients, Listeners: n.Programs.Listeners, Peers: n.Load.Peers,
			Streams: n.Programs.Streams, BufferedBytes: n.Programs.Bytes, CreditBytes: n.Load.Credit,
		},
		Measured: &status.Measured{
			RTTMicros: micros(n.Measured.RTT), LatenessMicros: micros(n.Measured.Lateness),
			QueueBoundBytes: n.Measured.Queue, FreeBoundBytes: n.Measured.FreeBound,
			FreeBytes: n.Measured.Free, WindowBytes: n.Measured.Window, BatchBytes: n.Measured.Batch,
		},
		Controller: n.Controller, Carrying: n.Carrying, Direct: n.direct(), Counters: n.counters(), Probes: n.Datapath.Probes(n.Now),
		// In JSON, an empty list is [] and never null.
		Keys: []string{}, Peers: append([]status.Peer{}, n.peers...), Streams: append([]status.Stream{}, n.streams...),
	}
	for _, point := range set.Datapath().CodePoints {
		s.CodePoints = append(s.CodePoints, int(point))
	}
	if set.Keys != nil {
		s.Keys = set.Keys.Fingerprints()
	}
	if c := &n.Datapath; c.Mismatch.IsValid() && n.Now-c.MismatchAt < int64(time.Minute) {
		s.KeyMismatch = c.Mismatch.String()
	}
	return s
}

func (n *Snapshot) direct() *status.Direct {
	d := &status.Direct{
		Enabled: n.Settings.DirectMode() != shm.DirectOff, Open: n.Direct.Open, Opened: n.Direct.Opened,
		SentBytes: n.Engine.DirectSent, ReceivedBytes: n.Engine.DirectReceived, Fallbacks: map[string]uint64{},
	}
	for why := range direct.Reasons {
		if why.Fallback() {
			d.Fallbacks[why.String()] = n.Direct.Closed[why]
		}
	}
	return d
}

func micros(ns int64) float64 { return float64(ns) / 1e3 }

func (n *Snapshot) counters() status.Counters {
	e, own := &n.Engine, &n.Datapath
	c := status.Counters{
		StreamsDialed: e.Dialed, StreamsAccepted: e.Accepted, StreamsRefused: e.Refused, StreamsFailed: e.Failed,
		SentBytes: slices.Clone(e.SentBytes[:]), ReceivedBytes: slices.Clone(e.ReceivedBytes[:]),
		FreeBytes: e.FreeBytes, ResentBytes: e.ResentBytes, DuplicateBytes: e.DuplicateBytes, MarkedBytes: e.MarkedBytes, LiftedBytes: e.LiftedBytes,
		DatagramsSent: own.Sent, DatagramsReceived: own.Received, HostQueueHolds: own.Holds,
		TokensIssued: e.TokensIssued, TokensReissued: e.TokensReissued, TokensUsed: e.TokensUsed, TokensExpired: e.TokensExpired,
		Downgrades: e.Downgrades, RTSRetries: e.Probes, PathPenalties: e.PathPenalties, Fallbacks: e.Fallbacks,
		DelayedBytes: e.DelayedBytes, WindowCuts: e.Overflows, Wakeups: slices.Clone(e.Wakeups.Counts[:]),
		Drops: map[string]uint64{"stale": e.Stale, "invalid": e.Invalid, "no_buffer": e.NoBuffer, "peer_limit": e.NoPeer},
	}
	if n.KernelDrops != nil {
		c.Drops["kernel"] = *n.KernelDrops
	}
	maps.Copy(c.Drops, own.Drops())
	for i := range n.Completions {
		c.FlowsCompleted += n.Completions[i].count
	}
	return c
}

// ListPeers copies the busiest peers and their streams from an engine that is standing still.
func (n *Snapshot) ListPeers(e *engine.Engine) {
	peers := slices.SortedStableFunc(e.Peers(), func(p, q *engine.Peer) int {
		return cmp.Or(q.Info().Streams-p.Info().Streams, p.Addr().Compare(q.Addr()))
	})
	for _, p := range peers[:min(len(peers), status.MaxPeers)] {
		info, addr := p.Info(), p.Addr().String()
		n.peers = append(n.peers, status.Peer{
			Address: addr, Dialed: p.Dialer(), Ready: info.Ready, Streams: info.Streams, RTTMicros: micros(info.RTT),
			WindowBytes: info.Window, Payload: p.MSS(), Batching: n.Link.Offload && !p.Unbatched(), Paths: info.Paths, PathsSuspended: info.Suspended,
			BaseRTTMicros: micros(info.BaseRTT), DelayMicros: micros(info.Delay), LatenessMicros: micros(info.Lateness),
			BatchBytes: info.Batch, FreeBytes: info.Free,
		})
		for es := range p.Streams() {
			if len(n.streams) == status.MaxStreams {
				break
			}
			i := es.Info()
			n.streams = append(n.streams, status.Stream{
				Peer: addr, ID: es.ID(), Dialed: p.Dialer(), Port: es.Port(), Written: i.Written, Sent: i.Sent, Acked: i.Acked, Received: i.Received,
				TokensHeld: i.TokensHeld, TokensGranted: i.TokensGranted, Level: i.Level, Downgraded: i.Downgraded,
			})
		}
	}
}
