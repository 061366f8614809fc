package engine

import "github.com/phost-transport/phost/dscp"

// A path is a source port, which ECMP switches hash to a route. Each has at
// most one sample in flight, which the peer echoes. Long flows reuse the paths
// whose echoes come back promptly, so each route gets what it can carry. Short
// flows keep to paths with a clean record, and control packets to the best one.
//
// A path is judged against the others: a paused host or a busy last link delays
// them all. It gets a penalty when its sample is overtaken by one that left much later.
// A path that is late or silent is suspended until it answers a probe.
//
// This file chooses paths, and samples.go judges them.

const (
	// trustAfter is how many prompt echoes since its last penalty make a path fit for short flows.
	trustAfter = 8
	maxPrompt  = 4 * trustAfter
)

type path struct {
	sample  sample
	earlier sample // an unanswered one that sample replaced: the round trip may have grown
	waiting bool   // for the echo of sample
	count   uint8  // numbers the samples

	echoedAt int64 // when the latest sample that was echoed left
	until    int64 // when suspended: the time of the next probe
	prompt   uint8
	penalty  uint8
	queued   bool // it is in recycled
	probeDue bool
}

func (pa *path) suspended() bool { return pa.until != 0 }

// paths is the choice of paths to one peer.
type paths struct {
	tuning   *Tuning
	stats    *Stats
	adaptive bool

	all         []path
	recycled    fifo[uint8]
	turn, best  uint8
	current     uint8 // of long flows
	left, least int   // bytes until they take another, and in all
	detour      uint8
	detourAt    int64
	reviewAt    int64
	probesDue   bool

	rtt      roundTrip
	delay    int64 // the queueing that the latest data sample met
	spreadAt int64 // see spread.go
	ctlAt    int64 // tokens carry no sample before this time
	checkAt  int64 // nor does a probe check the round trip
	// passed holds, by level, when the newest echoed sample of that level or a less urgent one left.
	passed [dscp.Levels]int64
	lostAt int64 // when the latest sample left on a confirmed path that then fell silent

	searchAt int64 // when to probe more paths, unless an echo comes first; Never if none is awaited
	searches uint8

	echoes fifo[pendingEcho]
	echoAt int64
}

func newPaths(p *Params, t *Tuning, stats *Stats, seed uint64) paths {
	first := uint8(seed % uint64(p.Paths))
	return paths{
		tuning: t, stats: stats, adaptive: p.Adaptive && p.Paths > 1,
		all: make([]path, p.Paths), least: minRun * (p.MSS - p.StateSize), turn: first, best: first, echoAt: Never, searchAt: Never,
	}
}

// confirmed reports whether a path has worked since a confirmed one last fell silent. Routes fail many paths at once.
func (ps *paths) confirmed(pa *path) bool { return !pa.suspended() && pa.echoedAt > ps.lostAt }

func (ps *paths) trusted(pa *path) bool {
	return ps.confirmed(pa) && pa.penalty == 0 && pa.prompt >= trustAfter
}

func (ps *paths) merit(i uint8) int {
	pa := &ps.all[i]
	m := int(pa.prompt) - int(pa.penalty)<<8
	if pa.suspended() {
		m -= 1 << 16
	} else if ps.confirmed(pa) {
		m += 1 << 16
	}
	return m
}

// chooseBest moves on to another path if one is as good.
func (ps *paths) chooseBest() {
	old := ps.best
	for step := 1; step < len(ps.all); step++ {
		i := uint8((int(old) + step) % len(ps.all))
		if lead := ps.merit(i) - ps.merit(ps.best); lead > 0 || lead == 0 && ps.best == old {
			ps.best = i
		}
	}
}

func (ps *paths) rotate() uint8 {
	ps.turn = (ps.turn + 1) % uint8(len(ps.all))
	return ps.turn
}

// next returns the next path in turn that passes a test, or else the best one.
func (ps *paths) next(fit func(*path) bool) (uint8, bool) {
	for range ps.all {
		if i := ps.rotate(); fit(&ps.all[i]) {
			return i, true
		}
	}
	return ps.best, false
}

// forControl returns the path for a control packet.
func (ps *paths) forControl(now int64, repeated bool) uint8 {
	switch {
	case len(ps.all) == 1:
		return 0
	case repeated:
		// Those that leave together share a path, and so can share
		// datagrams: thousands of streams may time out at once when the peer lags.
		if now != ps.detourAt {
			ps.detour, ps.detourAt = ps.another(now), now
		}
		return ps.detour
	case !ps.adaptive:
		return ps.rotate()
	}
	ps.review(now)
	return ps.best
}

// another returns a path for a packet whose predecessor may have been lost on a dead one.
func (ps *paths) another(now int64) uint8 {
	if ps.adaptive {
		ps.review(now)
		if i, ok := ps.next(ps.confirmed); ok {
			return i
		}
		if i, ok := ps.next(func(pa *path) bool { return !pa.suspended() && !pa.waiting }); ok {
			return i
		}
	}
	return ps.rotate()
}

// forData returns the path for a batch of a flow of the given size. Where batches are short,
// a few share a path and its sample, or the echoes would take much of the link.
func (ps *paths) forData(now, size, long int64) uint8 {
	if size <= long || !ps.adaptive {
		return ps.choose(now, size, long)
	}
	if ps.left <= 0 || ps.all[ps.current].suspended() {
		ps.current, ps.left = ps.choose(now, size, long), ps.least
	}
	ps.left -= ps.tuning.Batch
	return ps.current
}

// choose returns a path for data. Only long flows explore.
func (ps *paths) choose(now, size, long int64) (i uint8) {
	if size <= int64(ps.tuning.Batch) || !ps.adaptive {
		return ps.forControl(now, false)
	}
	if ps.review(now); size <= long {
		i, _ = ps.next(ps.trusted)
		return i
	}
	for ps.recycled.len() > 0 {
		i = ps.recycled.pop()
		if ps.all[i].queued = false; !ps.all[i].suspended() {
			return i
		}
	}
	i, ok := ps.next(func(pa *path) bool { return !pa.suspended() && !pa.waiting })
	if !ok { // a path with a penalty is used only while it can be sampled
		i, _ = ps.next(func(pa *path) bool { return !pa.suspended() && pa.penalty == 0 })
	}
	return i
}

// recycle gives a prompt path the next batch. Four such echoes undo a penalty.
func (ps *paths) recycle(i uint8) {
	pa := &ps.all[i]
	if pa.prompt = min(pa.prompt+1, maxPrompt); pa.prompt%4 == 0 && pa.penalty > 0 {
		pa.penalty--
	}
	if !pa.queued {
		pa.queued = true
		ps.recycled.push(i)
	}
}
