package engine

import (
	"flag"
	"fmt"
	"testing"

	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

var (
	firstSeed = flag.Uint64("seed", 1, "first seed of the fault simulation")
	seeds     = flag.Uint64("seeds", 60, "number of seeds of the fault simulation")
)

// TestFaults runs many hosts through random faults. The checks on every byte
// are in testNet; here are those on how each stream ended, and in routes_test.go those on how soon.
func TestFaults(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			runFaults(t, seed)
			runRouteFaults(t, seed)
		})
	}
	t.Run("direct", testDirectFaults)
}

// With this seed, a flow whose first bytes were all lost is granted and stopped faster than it retries.
func TestGrantsThatComeAndGoDoNotPutOffARetry(t *testing.T) { runFaults(t, 4449) }

func runFaults(t *testing.T, seed uint64) {
	f := newFaults(t, seed)
	for range 5 + f.rng.IntN(30) {
		f.after(f.rng.Int64N(faultSpan), f.startStream)
	}
	f.finish(600e9)
	f.checkOutcomes()
}

// faultSpan is the time in which streams and faults start.
const faultSpan = 30 * ms

type faults struct {
	*testNet
	loss, duplication float64
	jitter            int64
	violent           bool // hosts restart or are cut off for long, so streams may fail
	cut               map[*host]bool
	rude              map[*end]bool // one side aborted or closed early
}

func newFaults(t *testing.T, seed uint64) *faults {
	f := &faults{testNet: newNet(t, seed), cut: map[*host]bool{}, rude: map[*end]bool{}}
	rng, likeAgents := f.rng, seed%2 == 0
	params := make([]Params, 2+rng.IntN(7))
	for i := range params {
		if params[i] = f.randomParams(seed%5 == 0); likeAgents {
			params[i].Loopback = loopbackOf(params[i].Link)
		}
	}
	f.testNet = newNet(t, seed, params...)
	f.label, f.quiet, f.route = fmt.Sprintf("seed %d (replay with -seed %[1]d -seeds 1) ", seed), true, f.mangle
	f.loss = pick(f, 0, 0.01, 0.05, 0.2)
	f.duplication, f.jitter, f.violent = pick(f, 0, 0.02, 0.2), pick(f, 1, 100*us, 5*ms), rng.IntN(2) == 0
	for _, h := range f.hosts {
		h.buffer, h.accept, h.reluctant = pick[int64](f, 700, 20e3, 1e6), f.serve, rng.IntN(4) == 0
		h.postpones = likeAgents
	}
	if seed%3 == 0 {
		f.addController()
	}
	for range rng.IntN(5) {
		f.after(rng.Int64N(faultSpan), f.startFault)
	}
	return f
}

func pick[T any](f *faults, from ...T) T { return from[f.rng.IntN(len(from))] }

// randomParams sets each host up differently from its peers.
func (f *faults) randomParams(paper bool) Params {
	link := noisy
	link.Rate, link.MSS, link.Buffer = pick[int64](f, 1e8, 1e9, 1e10), pick(f, 600, 1000, 8900), pick[int](f, 0, 100e3)
	if f.rng.IntN(2) == 0 {
		link.Jitter, link.BatchTime = 20*us, 25*us
	}
	p := Default(link)
	if paper && f.rng.IntN(3) > 0 {
		p = Paper(link)
	}
	p.Paths = pick(f, 1, 4, 16)
	p.Policy = pick[scheduler.Policy](f, scheduler.SRPT{}, scheduler.EDF{}, scheduler.Fair{}, scheduler.Priority{})
	return p
}

func (f *faults) mangle(d *datagram) (delays []int64) {
	if f.cut[d.from] || f.cut[d.to] || f.rng.Float64() < f.loss {
		return nil
	}
	d.marked = f.rng.Float64() < f.loss
	delays = append(delays, 10*us+f.rng.Int64N(f.jitter))
	if f.rng.Float64() < f.duplication {
		delays = append(delays, 10*us+f.rng.Int64N(pick(f, f.jitter, f.jitter, 50*ms, 30e9)))
	}
	return delays
}

func (f *faults) startFault() {
	h, length := pick(f, f.hosts...), pick(f, ms, 50*ms, 500*ms)
	if f.violent && f.rng.IntN(3) == 0 {
		length = 20e9
	}
	switch f.rng.IntN(4) {
	case 0:
		f.cut[h] = true
		f.after(length, func() { f.cut[h] = false })
	case 1:
		h.paused = true
		f.after(length, h.resume)
	case 2:
		h.e.Configure(f.now, h.params)
	case 3:
		if f.violent {
			pick(f, h.restart, h.failOver)()
		}
	}
}

func (f *faults) startStream() {
	class := Class{Tenant: uint32(f.rng.IntN(3)), Priority: uint8(f.rng.IntN(8)), Deadline: pick(f, 0, f.now+ms)}
	port := uint16(1)
	if f.rng.IntN(20) == 0 {
		port = deadPort
	}
	f.serve(pick(f, f.hosts...).dial(pick(f, f.hosts...), port, class, f.rng.IntN(4) == 0))
}

// serve plays an application: it writes some flows, reads at some speed, and ends somehow.
func (f *faults) serve(c *end) {
	at := int64(0)
	for range f.rng.IntN(4) {
		size, parts := f.rng.IntN(pick[int](f, 2, 3000, 3000, 60e3, 400e3)), 1+f.rng.IntN(2)
		announce := f.rng.IntN(2) == 0
		for part := range parts {
			at += pick(f, 0, 0, 100*us, 5*ms)
			f.after(at, func() {
				if announce && part == 0 && !c.lost && !c.fin {
					c.Announce(f.now, int64(size*parts), c.Class)
				}
				c.write(size)
			})
		}
	}
	f.after(at, c.closeWrite)
	if f.rng.IntN(5) == 0 {
		c.stalled = true
		f.readSlowly(c, 5)
	}
	if f.rng.IntN(8) == 0 {
		f.after(f.rng.Int64N(faultSpan), func() {
			if f.rude[c] = true; f.rng.IntN(2) == 0 {
				c.close()
			} else if !c.lost {
				c.Abort(f.now, wire.CodeAborted)
			}
		})
	}
}

func (f *faults) readSlowly(c *end, times int) {
	f.after(pick(f, ms, ms, 50*ms, 15e9), func() {
		if c.consume(f.rng.Int64N(30e3)); times > 0 {
			f.readSlowly(c, times-1)
		} else {
			c.stalled = false
			c.consume(c.Received())
		}
	})
}

func (f *faults) checkOutcomes() {
	for _, h := range f.hosts {
		for _, c := range h.ends {
			if !c.lost {
				f.checkOutcome(c)
			}
		}
	}
}

func (f *faults) checkOutcome(c *end) {
	if !c.Delivered() && c.writeErr() == 0 || !c.Complete() && c.ReadErr() == 0 && !c.in.closed {
		f.fatalf("a stream ended with neither success nor an error: %+v", *c.Stream)
	}
	switch {
	case f.violent || f.rude[c] || f.rude[c.far]:
	case c.Port() == deadPort:
		if c.writeErr() != wire.CodeNoListener {
			f.fatalf("dialling no listener gave %q", c.writeErr())
		}
	case c.far == nil || !c.far.oneWay && !c.Delivered() || !c.oneWay && !c.Complete():
		f.fatalf("a stream failed with no cause: read %q, write %q", c.ReadErr(), c.writeErr())
	}
}
