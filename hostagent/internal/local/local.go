// Package local serves the programs of this host: the Unix socket, sessions in
// shared memory, streams, listeners and the accounting of their buffers. It
// hands streams to the engine, and knows nothing of how packets travel.
package local

import (
	"net/netip"
	"slices"
	"sync"

	"github.com/phost-transport/phost/hostagent/internal/clock"
	"github.com/phost-transport/phost/hostagent/internal/ratelog"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/engine"
)

// Loop is what programs need of the loop that drives them. Its lock guards
// Programs and the engine, and the other methods are called with it held.
type Loop interface {
	sync.Locker
	// Work acts on what a client has said, on the caller's goroutine.
	Work()
	// Poll takes a turn for a client that is busy polling, and reports whether there was work.
	Poll() (busy bool)
	// EndPoll ends a run of Polls. A caller that is not returning soon is about to sleep.
	EndPoll(returning bool)
}

// Poller wakes the loop each time that something arrives on a descriptor. The loop then calls Readable with the id.
type Poller interface {
	AddEdges(fd int, id int32, events uint32) error
	Remove(fd int)
}

// Options are what Programs work with.
type Options struct {
	Engine *engine.Engine
	Loop   Loop
	Poller Poller
	Clock  *clock.Clock
	Log    *ratelog.Logger
	// Status returns the answer to a status request. It is called without the lock.
	Status func() any
}

// Programs is the state of all local programs. Its methods need the loop's lock, unless they say otherwise.
type Programs struct {
	engine *engine.Engine
	loop   Loop
	poller Poller
	clock  *clock.Clock
	log    *ratelog.Logger
	status func() any
	set    *Settings

	sessions  map[*session]struct{}
	bySocket  map[int32]*session
	active    []*session // their rings are read on every turn, so they need not notify
	listeners map[uint16]*listener
	wakeups   wakeups

	owners                 map[Credentials]*owner
	peers                  map[netip.Addr]*peerAccount
	pairs                  map[parties]*pair
	total                  account
	connections, lingering int // of all owners

	withPaths   []*session // which have direct paths, or lately had
	termsAt     int64      // when those of all their paths are next reviewed
	linkOpensAt int64      // as those were last told
	direct      DirectCounters

	closed            []closedStream
	sweepAt, expireAt int64
	engineDue         bool // a report has given the engine something to send

	draining, refusing, stopped bool
}

// New returns Programs with no program yet.
func New(o Options, set Settings) *Programs {
	return &Programs{
		engine: o.Engine, loop: o.Loop, poller: o.Poller, clock: o.Clock, log: o.Log, status: o.Status, set: &set,
		sessions: map[*session]struct{}{}, bySocket: map[int32]*session{}, listeners: map[uint16]*listener{},
		owners: map[Credentials]*owner{}, peers: map[netip.Addr]*peerAccount{}, pairs: map[parties]*pair{},
		sweepAt: engine.Never,
	}
}

// Configure changes the settings. Direct paths start again, so that none outlives a key or a rule.
func (p *Programs) Configure(set Settings) {
	p.closePaths(direct.Renew)
	p.set = &set
	for s := range p.sessions {
		s.tellSettings()
	}
}

// Readable handles the poller's event for a session's socket.
func (p *Programs) Readable(id int32, hungUp bool) {
	if s := p.bySocket[id]; s != nil && hungUp && s.hungUp() {
		s.leave()
	} else if s != nil {
		s.notified()
	}
}

// ReadRings carries out what clients have asked for, and reports whether there is more.
func (p *Programs) ReadRings() (more bool) {
	for _, s := range p.active {
		more = s.readRing() || more
	}
	return more
}

// Report tells clients what has changed in their streams, and returns when it must next be called.
func (p *Programs) Report() (deadline int64) {
	p.engineDue = false
	if p.clock.Now >= p.sweepAt {
		p.sweep()
	}
	for es := p.engine.Changed(); es != nil; es = p.engine.Changed() {
		if st, ok := es.User.(*stream); ok {
			st.report()
		}
	}
	deadline = min(p.wakeups.expire(p.clock.Now), p.serveDirect())
	for _, s := range p.active {
		s.publish()
	}
	if p.engineDue {
		return p.clock.Now
	}
	return min(deadline, p.sweepAt)
}

// Waiting reports whether a client that need not notify has asked for something.
func (p *Programs) Waiting() bool {
	return slices.ContainsFunc(p.active, (*session).asks)
}

// Unread reports whether a client has yet to look at something that it was told.
func (p *Programs) Unread() bool {
	return slices.ContainsFunc(p.active, func(s *session) bool { return !s.gone && s.end.Unread() })
}

// Polled reports whether a client is busy polling for news from the agent. One with direct paths may be polling those.
func (p *Programs) Polled() bool {
	return slices.ContainsFunc(p.active, func(s *session) bool { return !s.gone && s.socket >= 0 && !s.listed && s.end.Awake() })
}

// Sleep has clients notify from now on. It fails if one has just asked for something.
func (p *Programs) Sleep() bool {
	awake := p.active[:0]
	for _, s := range p.active {
		s.notices++
		if s.active = !s.gone && !s.sleep(); s.active {
			awake = append(awake, s)
		}
	}
	clear(p.active[len(awake):])
	p.active = awake
	return len(awake) == 0
}

// Load is what programs hold.
type Load struct {
	Usage
	Clients, Sessions, Listeners int
	Accounts                     int // of peers, and of pairs of a client and a peer
}

// Load returns what programs hold now.
func (p *Programs) Load() Load {
	load := Load{Usage: p.total.Usage, Clients: len(p.owners), Sessions: len(p.sessions), Listeners: len(p.listeners), Accounts: len(p.peers) + len(p.pairs)}
	if p.listeners[carriedPort] != nil { // which is no program's
		load.Clients, load.Listeners = load.Clients-1, load.Listeners-1
	}
	return load
}

// Close ends every session and refuses new ones. The loop must take no further turn.
func (p *Programs) Close() {
	for s := range p.sessions {
		p.hangUp(s, true)
		s.free()
	}
	p.stopped = true
}
