package main

import (
	"cmp"
	"context"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/phost-transport/phost/internal/experiment/bench"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

// fanIn is a measure in which three servers answer one client.
type fanIn struct {
	sizes     string // empty for those of --rpc-sizes
	load      float64
	busyLoops int

	p50, p99, mean, cpu *figure
}

var fanIns = map[string]fanIn{
	"fan-in": fanIn{sizes: "imc10", load: 0.6}.named("fan-in"),
	"busy":   fanIn{sizes: "imc10", load: 0.6, busyLoops: 2}.named("busy"),
	"sparse": fanIn{sizes: "1000B", load: 0.008}.named("sparse"),
	"rpc":    fanIn{load: 0.15}.named("rpc"),
}

func (f fanIn) named(name string) fanIn {
	f.p50 = &figure{name + " p50 <=100KB", result.FormatMicros}
	f.p99 = &figure{name + " p99 <=100KB", result.FormatMicros}
	f.mean = &figure{name + " mean", result.FormatMicros}
	f.cpu = &figure{name + " CPU", func(cores float64) string { return fmt.Sprintf("%.2f cores", cores) }}
	return f
}

func inLab(measure string) bool {
	_, found := fanIns[measure]
	return found
}

func fanInFigures() (all []*figure) {
	for _, name := range slices.Sorted(maps.Keys(fanIns)) {
		f := fanIns[name]
		all = append(all, f.p50, f.p99, f.mean, f.cpu)
	}
	return all
}

func (t *trial) runFanIn(ctx context.Context, seed uint64) (values, error) {
	f := fanIns[t.measure]
	e := bench.Experiment{LinkRate: t.rate, BaseRTT: bench.DefaultBaseRTT, Interval: bench.DefaultInterval}
	traffic := bench.Traffic{Pattern: workload.FanIn, Workload: cmp.Or(f.sizes, t.rpcSizes), Load: f.load, Duration: t.fanIn, Seed: seed}
	if err := e.SetTraffic(traffic, len(t.lab.Hosts)); err != nil {
		return nil, err
	}
	for _, h := range t.lab.Hosts {
		if err := t.startServer(h); err != nil {
			return nil, err
		}
	}
	for range f.busyLoops {
		if _, err := bench.StartOnHost(t.lab.Hosts[0], "", busyMessage, busyCommand, (t.fanIn + time.Minute).String()); err != nil {
			return nil, err
		}
	}
	cpu := -t.cpuSeconds()
	r, err := e.RunOnLab(ctx, t.lab, nil, t.transport)
	cpu += t.cpuSeconds()
	if err != nil {
		return nil, err
	}
	s := r.Summarize()
	if s.All.Failed > 0 || r.Invalid != "" {
		return nil, fmt.Errorf("%d flows failed: %q", s.All.Failed, r.Notes())
	}
	if f.busyLoops == 0 { // with them, every run notes that the CPU limited it
		for _, note := range r.Notes() {
			fmt.Fprintf(os.Stderr, "note on %s: %s\n", t.transport, note)
		}
	}
	return values{f.p50: s.Small.FCT.P50, f.p99: s.Small.FCT.P99, f.mean: s.All.FCT.Mean, f.cpu: cpu / t.fanIn.Seconds()}, nil
}

// busyCommand, as the first argument, makes this program a busy loop.
const busyCommand, busyMessage = "busy-loop", "looping"

// runBusyLoop keeps a processor busy until its lab ends, or at most for the given time.
func runBusyLoop(limit string) error {
	duration, err := time.ParseDuration(limit)
	if err != nil {
		return err
	}
	log.Print(busyMessage)
	var over atomic.Bool
	time.AfterFunc(duration, func() { over.Store(true) })
	for !over.Load() {
	}
	return nil
}
