// Package engine is the protocol, with no socket, clock, goroutine or payload
// in it. The daemon, the simulator and the tests all drive it the same way:
//
//   - hand it what happened: Receive, and the calls on a Stream;
//   - call Poll until it has no more packets, and Changed until it has no more streams;
//   - come back by Deadline.
//
// Times are nanoseconds on the caller's clock, and never negative.
// The pHost paper's Algorithm 1 is in source.go and its Algorithm 2 in
// destination.go. docs/protocol.md explains the whole.
package engine

import (
	"math"
	"net/netip"

	"github.com/phost-transport/phost/internal/pqueue"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

// Never is the deadline of an engine that waits for nothing.
const Never = math.MaxInt64

// Later is the answer of App.Accept that has the peer offer the stream again, as after a loss.
const Later wire.Code = math.MaxUint8

// App holds the bytes of streams. Its methods must not call the engine.
type App interface {
	// Accept offers a stream that a peer opened. A code other than 0 or Later refuses it.
	Accept(s *Stream) wire.Code
	// Room returns how many bytes after s.Received() could be stored now.
	Room(s *Stream) int
	// Store keeps the part [from, to) of the packet being received, or reports that it cannot.
	Store(s *Stream, from, to int64) bool
	// Completed reports that the peer holds all of a flow that this side sent.
	Completed(s *Stream, bytes, duration int64)
}

// In is a packet that arrived. Data packets that follow each other in a
// stream may be joined into one.
type In struct {
	Packet   wire.Packet
	Epoch    uint64 // from the datagram's header
	From, To netip.Addr
	Marked   bool  // it carried an ECN mark
	Waited   int64 // since the kernel received it
}

// Out is a packet to send. A Data packet may be longer than the peer's MSS, and
// is then a batch: the first datagram carries the state (with FlagOpen, all
// do), and the last one FlagFin and FlagProbe.
type Out struct {
	Packet   wire.Packet
	Epoch    uint64 // for the datagram's header
	From, To netip.Addr
	Peer     *Peer   // nil for Gone
	Stream   *Stream // for Data: whose bytes to send
	Level    uint8   // the priority to send at
	Path     uint8
}

// Engine is one host's end of the protocol.
type Engine struct {
	Stats Stats

	p       Params
	app     App
	random  func() uint64
	started int64
	order   int64 // counts flows, to break ties in favour of the older

	peers     map[uint64]*Peer // by our epoch
	recent    [32]*Peer        // a cache of peers, by the epoch's low bits
	byRemote  map[remote]*Peer
	dialed    map[netip.Addr]*Peer
	accepted  map[netip.Addr][]*Peer // the proven ones that dialled this host
	acceptors int                    // all that did
	unproven  fifo[*Peer]

	sources      sources
	destinations destinations
	loopback     loopback

	late       lateness
	due        int64 // the latest Deadline, until Poll has been called for it
	typicalRTT int64
	sampled    bool     // typicalRTT is more than a guess
	measured   Measured // what p.Tuning was derived from

	controller *controllerClient // nil without a controller

	timers   pqueue.Queue[timed]
	replies  fifo[Out]
	duePeers fifo[*Peer]
	touched  fifo[*Stream]
	changed  fifo[*Stream]
}

// timed is a stream or a peer. Its timer is only ever moved earlier, so it may
// fire early, and then works out what is due.
type timed interface{ expire(now int64) }

// New returns an engine that started at now. For a daemon, random must be unpredictable.
func New(now int64, p Params, app App, random func() uint64) *Engine {
	e := &Engine{
		app: app, random: random, started: now, due: Never, typicalRTT: p.RTT,
		destinations: destinations{downlink: newDownlink(now)},
		loopback:     loopback{destinations: destinations{downlink: newDownlink(now)}},
		peers:        map[uint64]*Peer{}, byRemote: map[remote]*Peer{},
		dialed: map[netip.Addr]*Peer{}, accepted: map[netip.Addr][]*Peer{},
	}
	e.Configure(now, p)
	return e
}

// Params returns the parameters in force.
func (e *Engine) Params() *Params { return &e.p }

// Configure changes the parameters without disturbing any stream.
// Paths and PeerTimeout must stay as they were.
func (e *Engine) Configure(now int64, p Params) {
	e.p = p
	e.controller.configured()
	e.sources.pacer = pacing.NewBucket(p.Rate, p.Burst)
	e.destinations.pacer = pacing.NewBucket(p.Rate, p.Burst)
	e.measured = Measured{}
	e.retune(now)
	e.sources.queue = scheduler.NewQueue[*source](p.Policy, p.Starve, p.Lift)
	e.destinations.queue = scheduler.NewQueue[*destination](p.Policy, p.Starve, p.Lift)
	e.loopback.configure(&p)
	for peer := range e.Peers() {
		peer.measured, peer.paths.adaptive = Measured{}, p.Adaptive && p.Paths > 1
		peer.retune(now)
		for s := range peer.Streams() {
			s.out.entry = scheduler.Entry[*source]{Value: &s.out}
			s.in.entry = scheduler.Entry[*destination]{Value: &s.in}
			s.in.rank(now)
			s.touch()
		}
	}
}

// Receive handles one packet.
func (e *Engine) Receive(now int64, in *In) {
	e.late.observe(now, min(now-in.Waited, e.takeDue(now)), &e.Stats.Wakeups)
	switch in.Packet.Type {
	case wire.Hello:
		e.receiveHello(now, in)
		return
	case wire.Gone:
		e.receiveGone(now, in)
		return
	}
	peer := e.Peer(in.Epoch)
	switch {
	case peer == nil:
		e.UnknownEpoch(now, in.From, in.To, in.Epoch)
	case in.Packet.Type == wire.Welcome:
		peer.receiveWelcome(now, &in.Packet)
	case peer.remote != 0:
		peer.receive(now, in)
	}
}

// Poll fills out with the next packet that is due, if there is one.
// Control packets come first, and are never held back by pacing.
func (e *Engine) Poll(now int64, out *Out) bool {
	e.late.observe(now, e.takeDue(now), &e.Stats.Wakeups)
	for t := e.timers.Min(); t != nil && t.Key().A <= now; t = e.timers.Min() {
		e.timers.Remove(t)
		t.Value.expire(now)
	}
	if e.pollControl(now, out) || e.destinations.poll(now, out) || e.loopback.destinations.poll(now, out) {
		e.sentControl(now, out)
		return true
	}
	if e.pollData(now, out) {
		return true
	}
	// Looking for data may have found expired tokens to report.
	return e.touched.len() > 0 && e.Poll(now, out)
}

// pollData spends the token of the best flow, when the link is idle. An ACK that
// waits goes first, just as the data after it will go, so that the two can share a datagram.
func (e *Engine) pollData(now int64, out *Out) bool {
	src, lifted := e.nextSource(now)
	if src == nil {
		return false
	}
	if dst := &src.stream.in; dst.ackAt != Never && src.flowSize() <= src.peer.longFlow() {
		dst.sendToken(now, out, src.peer.controlPath(now, false))
		d := src.describe()
		out.Level, _ = e.p.level(&d)
		e.sentControl(now, out)
	} else {
		src.sendData(now, out, lifted)
	}
	return true
}

// takeDue returns the deadline that the caller has come back for, or now if it is early.
func (e *Engine) takeDue(now int64) int64 {
	due := e.due
	if due > now {
		return now
	}
	e.due = Never
	return due
}

func (e *Engine) sentControl(now int64, out *Out) {
	e.Stats.ControlPackets++
	if out.Peer == nil || out.Peer.OnLink() {
		e.sources.charge(now, e.p.ControlSize, e.p.Rate)
	}
}

// charge accounts for bytes that are put on the link.
func (all *sources) charge(now int64, bytes int, rate int64) {
	all.pacer.Take(now, bytes)
	all.sentUntil = max(all.sentUntil, now) + pacing.Time(rate, bytes)
}

func (e *Engine) pollControl(now int64, out *Out) bool {
	if e.replies.len() > 0 {
		*out = e.replies.pop()
		return true
	}
	for e.duePeers.len() > 0 {
		if e.duePeers.peek().pollControl(now, out) {
			return true
		}
		e.duePeers.pop().due = false
	}
	for e.touched.len() > 0 {
		if e.touched.peek().pollControl(now, out) {
			return true
		}
		e.touched.pop().touched = false
	}
	return false
}

// Deadline returns when Poll must next be called, once it has returned false.
func (e *Engine) Deadline(now int64) int64 {
	at := int64(Never)
	if t := e.timers.Min(); t != nil {
		at = t.Key().A
	}
	at = min(at, e.sources.deadline(now), e.destinations.deadline(now), e.loopback.sources.deadline(now), e.loopback.destinations.deadline(now))
	e.due = max(at, now)
	return at
}

// PostponeTimers moves the first timers to when their streams need them, so that Deadline is not
// early. Most are for an ACK or a retry that has since become needless. It pays where a wake-up costs work.
func (e *Engine) PostponeTimers() {
	for t := e.timers.Min(); t != nil; t = e.timers.Min() {
		s, isStream := t.Value.(*Stream)
		if !isStream {
			return
		}
		at := s.deadline(0)
		if at <= t.Key().A {
			return
		}
		e.timers.Remove(t)
		e.wake(t, at)
	}
}

// Changed returns a stream whose Answered, Received, Acked, errors or Done may have
// changed, or nil when there is none.
func (e *Engine) Changed() *Stream {
	if e.changed.len() == 0 {
		return nil
	}
	s := e.changed.pop()
	s.changed = false
	return s
}

func (e *Engine) wake(timer *pqueue.Item[timed], at int64) {
	if at != Never && (!timer.Queued() || at < timer.Key().A) {
		e.timers.Set(timer, pqueue.Key{A: at})
	}
}

func (e *Engine) nextOrder() int64 {
	e.order++
	return e.order
}

// wireSize returns what a batch of payload takes on the link.
func (e *Engine) wireSize(peer *Peer, payload int) int {
	packets := 1
	if payload += e.p.StateSize; payload > peer.mss {
		packets = (payload + peer.mss - 1) / peer.mss
	}
	return payload + packets*(e.p.Overhead+peer.extraHeader())
}
