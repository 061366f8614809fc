package engine

import (
	"slices"
	"sort"
)

const (
	// maxGaps bounds a stream's gaps. Data that would make more is dropped.
	maxGaps = 2048
	// gapPatience bounds, in units of the reordering time, how long more
	// urgent traffic can excuse a gap.
	gapPatience = 32
)

// gap is bytes that were sent and have not arrived. Spraying and priorities
// both reorder packets, so a gap is a loss only once it is ripe: the link has
// had time to carry it, not counting the time taken by more urgent levels.
type gap struct {
	span
	since  int64 // when it appeared or was last asked for
	urgent int64 // destinations.urgent at that time
	level  uint8
	tries  uint8
	ripe   bool
}

type gaps struct {
	list    []gap // in order
	ripe    int
	ripenAt int64
	awaited int64 // bytes of the gaps that have never been ripe
}

// urgent returns the link time taken so far by levels above this one.
func (all *destinations) urgent(level uint8) (sum int64) {
	for _, t := range all.arrivals[:level] {
		sum += t
	}
	return sum
}

// extend notes that the source has sent everything before end.
func (dst *destination) extend(now, end int64, level uint8) {
	gs := &dst.gaps
	worst := max(level, dst.level, dst.floor)
	if dst.level = level; dst.received == dst.high && dst.outstanding() == 0 && end <= dst.high {
		dst.floor = 0
	}
	if end <= dst.high {
		return
	}
	if len(gs.list) >= maxGaps {
		last := &gs.list[len(gs.list)-1]
		gs.count(*last, -1)
		last.end = end // what lay beyond it will be asked for again
	} else {
		gs.list = append(gs.list, gap{span: span{dst.high, end}, since: now, urgent: -1, level: worst})
	}
	gs.count(gs.list[len(gs.list)-1], 1)
	dst.high = end
}

// store keeps the bytes of a packet, and closes the gaps that they fill.
func (dst *destination) store(now, start, end int64) {
	e, gs := dst.e, &dst.gaps
	first := sort.Search(len(gs.list), func(i int) bool { return gs.list[i].end > start })
	if first == len(gs.list) || gs.list[first].start >= end {
		e.Stats.DuplicateBytes += uint64(end - start)
		dst.resentInVain(now)
		return
	}
	g := gs.list[first]
	splits := g.start < start && end < g.end
	if splits && len(gs.list) >= maxGaps || !e.app.Store(dst.stream, max(start, g.start), end) {
		e.Stats.NoBuffer++
		dst.ackNow(now, false)
		return
	}
	gs.fill(first, start, end)
	dst.advance(now)
}

// advance moves received up to the first gap.
func (dst *destination) advance(now int64) {
	gs, received := &dst.gaps, dst.high
	if len(gs.list) > 0 {
		received = gs.list[0].start
	}
	if received > dst.received {
		dst.received, dst.advancedAt, dst.replied = received, now, true
		dst.notify()
	}
}

// fill takes [start, end) out of the gaps, of which first is the first that it touches.
func (gs *gaps) fill(first int, start, end int64) {
	last := first
	for ; last < len(gs.list) && gs.list[last].start < end; last++ {
		gs.count(gs.list[last], -1)
	}
	left, right := gs.list[first], gs.list[last-1]
	left.end, right.start = start, end
	rest := make([]gap, 0, 2)
	for _, g := range [...]gap{left, right} {
		if g.start < g.end {
			rest = append(rest, g)
			gs.count(g, 1)
		}
	}
	gs.list = slices.Replace(gs.list, first, last, rest...)
}

func (gs *gaps) count(g gap, n int) {
	if g.ripe {
		gs.ripe += n
	} else if g.tries == 0 {
		gs.awaited += int64(n) * (g.end - g.start)
	}
}

// watchNewGap starts the clock of a gap that the latest packet left open.
func (dst *destination) watchNewGap(now int64) {
	gs := &dst.gaps
	for i := len(gs.list) - 1; i >= 0 && gs.list[i].urgent < 0; i-- {
		dst.watch(now, &gs.list[i])
	}
}

func (dst *destination) watch(now int64, g *gap) {
	g.since, g.urgent = now, dst.peer.destinations.urgent(g.level)
	gs := &dst.gaps
	gs.ripenAt = min(gs.ripenAt, dst.ripeAt(g))
	dst.e.wake(&dst.timer, gs.ripenAt)
}

// ripeAt returns when the gap will be ripe if no more urgent traffic comes.
func (dst *destination) ripeAt(g *gap) int64 {
	wait := dst.peer.paths.stretch(dst.peer.tuning.Reorder) + dst.peer.inbound.skew.at(g.since, dst.peer.tuning.Reorder)
	excuse := min(dst.peer.destinations.urgent(g.level)-g.urgent, gapPatience*wait)
	return g.since + wait<<(g.tries/2) + excuse
}

func (dst *destination) ripen(now int64) {
	gs := &dst.gaps
	gs.ripenAt = Never
	for i := range gs.list {
		g := &gs.list[i]
		if g.ripe {
			continue
		}
		if at := dst.ripeAt(g); at > now {
			gs.ripenAt = min(gs.ripenAt, at)
			continue
		}
		gs.count(*g, -1)
		g.ripe = true
		gs.count(*g, 1)
		if g.tries == 0 || dst.window().small() {
			dst.observeLoss(now, g)
		}
	}
}

// lostGap returns the first ripe gap, if the buffer has room for some of it, and that room.
func (dst *destination) lostGap() (*gap, int64) {
	if dst.gaps.ripe == 0 {
		return nil, 0
	}
	g := &dst.gaps.list[slices.IndexFunc(dst.gaps.list, func(g gap) bool { return g.ripe })]
	room := dst.received + int64(dst.room()) - g.start
	if room <= 0 {
		return nil, 0
	}
	return g, room
}

// reissued notes that the first n bytes of the ripe gap at start were asked for again.
func (dst *destination) reissued(now, start, n int64) {
	gs := &dst.gaps
	i := sort.Search(len(gs.list), func(i int) bool { return gs.list[i].start >= start })
	if rest := gs.list[i]; start+n < rest.end {
		rest.start = start + n
		gs.list = slices.Insert(gs.list, i+1, rest)
		gs.ripe++
	}
	g := &gs.list[i]
	g.end, g.ripe, g.tries = start+n, false, min(g.tries+1, 12)
	gs.ripe--
	dst.watch(now, g)
}
