package engine

import (
	"fmt"
	"testing"

	"github.com/phost-transport/phost/internal/direct"
)

// seedsForAll is how many seeds are enough for all that directTotals counts to occur.
const seedsForAll = 40

// directTotals counts what happened on direct paths, over many seeds.
type directTotals struct {
	seeds          int
	sent, received uint64 // bytes
	repaired       int    // paths closed for a loss, on streams that still delivered everything
	reopened       int    // streams that had a path again after that
	blocked        int    // datagrams
}

// testDirectFaults is the part of TestFaults in which programs use the direct path.
func testDirectFaults(t *testing.T) {
	var sum directTotals
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { runDirectFaults(t, seed, &sum) })
	}
	t.Logf("%+v", sum)
	missed := sum.sent == 0 || sum.received == 0 || sum.repaired == 0 || sum.reopened == 0 || sum.blocked == 0
	if missed && sum.seeds >= seedsForAll {
		t.Errorf("the direct path was not put to the test: %+v", sum)
	}
}

// directFaults is the fault simulation with programs that use the direct path, beside those that do not.
type directFaults struct {
	*faults
	sum      *directTotals
	programs map[*end]*program
	links    map[*host]*direct.Link
	blocked  map[*host]bool // a firewall stops the direct datagrams to it, and no others
}

func runDirectFaults(t *testing.T, seed uint64, sum *directTotals) {
	f := &directFaults{newFaults(t, seed), sum, map[*end]*program{}, map[*host]*direct.Link{}, map[*host]bool{}}
	for _, h := range f.hosts {
		h.accept, h.rings.eager, f.links[h] = f.accept, f.rng.IntN(2) == 0, &direct.Link{}
	}
	for range f.rng.IntN(6) {
		f.after(f.rng.Int64N(faultSpan), f.startStream)
	}
	for range 2 + f.rng.IntN(10) {
		f.after(f.rng.Int64N(faultSpan), f.startProgram)
	}
	for range f.rng.IntN(3) {
		f.after(f.rng.Int64N(4*faultSpan), f.block)
		f.after(f.rng.Int64N(4*faultSpan), f.startFault)
	}
	f.finish(600e9)
	f.checkOutcomes()
	f.checkPrograms()
	sum.seeds++
}

func (f *directFaults) block() {
	h := pick(f.faults, f.hosts...)
	f.blocked[h] = true
	f.after(pick(f.faults, ms, 20*ms, 60e9), func() { f.blocked[h] = false })
}

func (f *directFaults) routeDirect(from, to *host) []int64 {
	if f.blocked[to] {
		f.sum.blocked++
		return nil
	}
	return f.mangle(&datagram{from: from, to: to})
}

func (f *directFaults) startProgram() {
	class := Class{Tenant: uint32(f.rng.IntN(3)), Priority: uint8(f.rng.IntN(8))}
	f.play(pick(f.faults, f.hosts...).dial(pick(f.faults, f.hosts...), 1, class, false), true)
}

func (f *directFaults) accept(c *end) {
	if f.programs[c.far] == nil {
		f.serve(c)
	} else {
		f.play(c, false)
	}
}

// play has a program take some steps, answer what it reads, read at some speed, and end somehow.
func (f *directFaults) play(c *end, dialled bool) {
	p := newProgram(c, dialled, f.links[c.host], f.routeDirect)
	p.far, f.programs[c] = func() *program { return f.programs[c.far] }, p
	answers := f.rng.IntN(30)
	p.onRead = func() {
		if answers > 0 && p.read == p.far().written {
			answers--
			f.writeFlow(p)
		}
	}
	f.step(p, 5+f.rng.IntN(60))
	if f.rng.IntN(5) == 0 {
		f.after(f.rng.Int64N(2*faultSpan), func() { f.dawdle(p, 5) })
	}
	if f.rng.IntN(6) == 0 {
		f.after(f.rng.Int64N(4*faultSpan), func() {
			f.rude[c] = true
			pick(f.faults, p.close, p.abort)()
		})
	}
}

func (f *directFaults) step(p *program, left int) {
	if p.dialled {
		p.openPath()
	}
	switch f.rng.IntN(24) {
	case 0:
		p.closePath()
	case 1, 2:
		p.flush()
	default:
		f.writeFlow(p)
	}
	if left == 0 {
		p.closeWrite()
		return
	}
	f.after(pick(f.faults, 0, 20*us, 300*us, ms, 3*ms, 12*ms), func() { f.step(p, left-1) })
}

// writeFlow writes a flow that is most often short, in one part or two.
func (f *directFaults) writeFlow(p *program) {
	size, parts := 1+f.rng.IntN(pick[int](f.faults, 10, 500, 500, 3000, 3000, 3000, 8000, 20e3)), 1+f.rng.IntN(2)
	if f.rng.IntN(100) == 0 {
		size = 100e3
	}
	if f.rng.IntN(2) == 0 {
		p.announce(int64(size * parts))
	}
	for range parts {
		p.write(size)
	}
}

func (f *directFaults) dawdle(p *program, times int) {
	p.stalled = times > 0
	if !p.stalled {
		p.readAll()
		return
	}
	p.readSome(f.rng.Int64N(5000))
	f.after(pick(f.faults, ms, ms, 20*ms, 2e9), func() { f.dawdle(p, times-1) })
}

// checkPrograms checks that the programs saw what their engines report.
func (f *directFaults) checkPrograms() {
	for _, h := range f.hosts {
		f.sum.sent += h.e.Stats.DirectSent
		f.sum.received += h.e.Stats.DirectReceived
		if h.e.Stats.Invalid != 0 {
			f.fatalf("%v took %d packets to be against the protocol", h.addr, h.e.Stats.Invalid)
		}
		for _, c := range h.ends {
			if p := f.programs[c]; p != nil && !p.gone() {
				f.checkProgram(p)
			}
		}
	}
}

func (f *directFaults) checkProgram(p *program) {
	a := p.agent
	if a.Complete() && p.read != p.far().written {
		f.fatalf("a program read %d bytes of %d, and then a clean end", p.read, p.far().written)
	}
	if a.open {
		f.fatalf("a path outlived its stream")
	}
	if a.Delivered() && a.losses > 0 {
		f.sum.repaired += a.losses
		f.sum.reopened += min(a.losses-1, 1)
	}
}
