package carrying

import (
	"net/netip"
	"sync"
	"time"
)

const (
	// A destination that fell back is probed in the background, with pauses that double.
	firstProbePause = 250 * time.Millisecond
	lastProbePause  = 4 * time.Second
	probeTimeout    = 500 * time.Millisecond
	// fallbackLife is how long it is remembered after its latest connection.
	fallbackLife = 10 * time.Minute
	maxFallbacks = 4096
)

// destination is what a fallback applies to: a server as seen from one address of this host, or with only to.Addr a whole host.
type destination struct {
	from netip.Addr
	to   netip.AddrPort
}

func serverOf(e endpoints) destination { return destination{e.client.Addr(), e.server} }

func hostOf(e endpoints) destination { return destination{to: netip.AddrPortFrom(e.server.Addr(), 0)} }

// fallbackCache remembers where connections cannot be carried, so that later ones need not wait.
type fallbackCache struct {
	mu      sync.Mutex
	entries map[destination]*fallback
}

type fallback struct {
	why    outcome
	usedAt time.Time
}

func (f *fallbackCache) lookup(e endpoints) (why outcome, known bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, d := range [...]destination{hostOf(e), serverOf(e)} {
		if entry := f.entries[d]; entry != nil {
			entry.usedAt = time.Now()
			return entry.why, true
		}
	}
	return carried, false
}

// add reports whether the destination is new, and there was room for it.
func (f *fallbackCache) add(d destination, why outcome) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.entries[d] != nil || len(f.entries) >= maxFallbacks {
		return false
	}
	if f.entries == nil {
		f.entries = map[destination]*fallback{}
	}
	f.entries[d] = &fallback{why, time.Now()}
	return true
}

// keep takes the result of a probe. It forgets a destination whose reason has passed, or that nobody connects to.
func (f *fallbackCache) keep(d destination, result outcome, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	entry := f.entries[d]
	if result == entry.why && now.Sub(entry.usedAt) < fallbackLife {
		return true
	}
	delete(f.entries, d)
	return false
}

// remember has later connections fall back at once, if the reason is one that lasts and that a probe can see.
func (c *Carrier) remember(e endpoints, why outcome) {
	d := serverOf(e)
	switch why {
	case noAnswer:
		d = hostOf(e)
	case notListed, wrongAddress:
	default:
		return
	}
	if c.plain.add(d, why) {
		c.Log.Debug("leaving connections to plain TCP", "server", e.server, "reason", reasons[why])
		c.running.Go(func() { c.probe(d, e) })
	}
}

// probe asks the far agent again and again, until the destination is forgotten.
// The first time is at once, since the agent may only have been late.
func (c *Carrier) probe(d destination, e endpoints) {
	for pause := firstProbePause; ; pause = min(2*pause, lastProbePause) {
		result := carried // which forgets a destination that a reload has dropped
		if c.set.Load().Lists(e.server.Addr(), e.server.Port()) {
			_, result = c.ask(request{kindProbe, e}, "", probeTimeout, func() bool { return false })
		}
		if !c.plain.keep(d, result, time.Now()) {
			return
		}
		select {
		case <-c.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}
