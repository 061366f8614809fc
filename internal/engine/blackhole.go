package engine

import (
	"math"
	"time"
)

const (
	// suspicions is how many rounds of resending in vain, with no full packet
	// known to have arrived, it takes to step down.
	suspicions = 4
	// A step down lasts minFallback at first, since heavy random loss looks the same, and passes.
	// Each time that it is needed again it lasts twice as long, up to maxFallback: the path may yet be repaired.
	minFallback, maxFallback = int64(time.Second), int64(time.Minute)
)

// blackHole finds paths that drop large packets or batches without a word,
// while small ones get through. Its steps are: unbatched; small; both.
type blackHole struct {
	step          uint8
	count         uint8
	since         int64 // the latest suspicion
	until         int64 // 0 while there is no fallback
	life, endedAt int64 // of the latest fallback
	pathMSS       int   // as the kernel reported it; 0 if it has not
}

func (h *blackHole) mss(p *Params) int {
	switch {
	case h.step >= 2:
		return p.MinMSS
	case h.pathMSS > 0:
		return h.pathMSS
	}
	return math.MaxInt
}

// Unbatched reports whether packets to the peer must be sent one at a time.
func (p *Peer) Unbatched() bool { return p.hole.step&1 != 0 }

// StopBatching says that a batch to the peer could not be sent.
func (p *Peer) StopBatching(now int64) { p.fallBack(now, p.hole.step|1) }

// ShrinkMSS says that the path to the peer carries no larger payload.
func (p *Peer) ShrinkMSS(now int64, mss int) {
	p.hole.pathMSS = max(mss, 256)
	p.fallBack(now, p.hole.step)
}

func (p *Peer) fallBack(now int64, step uint8) {
	h := &p.hole
	if h.until == 0 {
		if now-h.endedAt > maxFallback {
			h.life = 0
		}
		h.life = min(max(2*h.life, minFallback), maxFallback)
	}
	h.step, h.count = step, 0
	h.until = now + h.life
	p.e.Stats.Fallbacks++
	p.resize(now)
}

func (p *Peer) suspectBlackHole(now int64) {
	h := &p.hole
	if now-h.since < p.tuning.Retry || h.step == 3 {
		return
	}
	if h.since, h.count = now, h.count+1; h.count == suspicions {
		p.fallBack(now, h.step+1)
	}
}

// fullPacketArrived clears the suspicion, and ends a fallback that has had its time.
func (p *Peer) fullPacketArrived(now int64) {
	p.hole.count = 0
	if p.hole.until != 0 && now >= p.hole.until {
		p.hole = blackHole{life: p.hole.life, endedAt: now}
		p.resize(now)
	}
}
