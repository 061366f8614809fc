package sim

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/input/units"
)

// smallPlan is two racks of the paper's fabric, small enough for tests.
func smallPlan() Plan {
	return Plan{
		Layout:   Layout{Name: "paper", Hosts: 8, Leaves: 2},
		Traffic:  workload.Traffic{Pattern: workload.AllToAll, Workload: "detail", Load: 0.5, Flows: 300, Seed: 1},
		Agents:   Agents{Policy: "srpt", Queues: 8},
		Profiles: []string{"default"},
	}
}

// simulate runs the plan, with the given flows if there are any, and wants every flow to finish.
func simulate(t testing.TB, p Plan, flows ...workload.Flow) *result.Run {
	t.Helper()
	r := attempt(t, p, flows...)
	for _, f := range r.Flows {
		if f.Error != "" {
			t.Fatalf("%+v", f)
		}
	}
	return r
}

func attempt(t testing.TB, p Plan, flows ...workload.Flow) *result.Run {
	t.Helper()
	if err := p.Prepare(); err != nil {
		t.Fatal(err)
	}
	x := p.experiments[0]
	if flows != nil {
		x.Flows = flows
	}
	r, err := Run(t.Context(), x, nil)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestIdealIsThePaperAuthors(t *testing.T) {
	for dst, delay := range map[int]time.Duration{15: 800, 16: 1632} {
		for _, packets := range []int64{1, 8, 1000} {
			want := time.Duration((1500*packets+120)*8/10) + delay
			if got := Ideal(topologies["paper"], workload.Flow{Dst: dst, Bytes: 1460 * packets}); got != want {
				t.Errorf("%d packets to host %d: %v, want %v", packets, dst, got, want)
			}
		}
	}
}

func TestCAPTONAndPIASRoundTrips(t *testing.T) {
	for _, name := range []string{"capton", "pias"} {
		if rtt := hostLink(topologies[name], 0).RTT; rtt != 85200 {
			t.Errorf("%s: the round trip is %d ns", name, rtt)
		}
	}
}

func TestLoneFlowTakesItsIdealTime(t *testing.T) {
	for _, c := range []struct {
		profile string
		bytes   int64
		within  float64
	}{
		{"default", 1, 1}, {"default", 1461, 1}, {"default", 7 * 1460, 1}, {"default", 1e5, 1.025}, {"default", 1e6, 1.005},
		{"paper", 8 * 1460, 1}, {"paper", 1e6, 1.035}, // it paces tokens 2.7% below the link's rate
	} {
		p := smallPlan()
		p.Layout, p.Profiles = Layout{Name: "paper"}, []string{c.profile}
		if got := simulate(t, p, workload.Flow{Dst: 100, Bytes: c.bytes}).Flows[0].Slowdown(); got < 1 || got > c.within {
			t.Errorf("%+v: slowdown %.4f", c, got)
		}
	}
}

func TestSeedFixesTheResult(t *testing.T) {
	p := smallPlan()
	p.Layout.Balance, p.Faults = "ecmp", []string{"0s leaf1 spine1 drop 5"}
	first := simulate(t, p)
	if !reflect.DeepEqual(first, simulate(t, p)) {
		t.Error("one seed gave two results")
	}
	if p.Traffic.Seed++; reflect.DeepEqual(first.Flows, simulate(t, p).Flows) {
		t.Error("two seeds gave one result")
	}
}

func TestEveryByteIsDeliveredOnce(t *testing.T) {
	for name, change := range map[string]func(*Plan){
		"paper profile":     func(p *Plan) { p.Profiles = []string{"paper"} },
		"pFabric with loss": func(p *Plan) { p.Profiles, p.Faults = []string{"pfabric"}, []string{"0s leaves spine1 drop 20"} },
		"tiny buffers":      func(p *Plan) { p.Layout.Buffer = 3000 },
		"unknown sizes":     func(p *Plan) { p.UnknownSizes, p.Agents.Queues, p.Agents.Thresholds = true, 2, []string{"5KB"} },
		"daemon's batches":  func(p *Plan) { p.Layout, p.Agents.Jitter = Layout{Name: "lab"}, 200*time.Microsecond },
		"DeTail":            func(p *Plan) { p.Layout.Balance, p.Layout.Oversubscription = "detail", 4 },
		"a dead spine":      func(p *Plan) { p.Layout.Balance, p.Faults = "ecmp", []string{"100us leaves spine1 drop 100"} },
		"a cut link":        func(p *Plan) { p.Faults = []string{"100us h1 leaf1 cut", "2ms h1 leaf1 restore"} },
	} {
		p := smallPlan()
		change(&p)
		r := simulate(t, p)
		offered, delivered := payloadOf(r)
		if sent := r.Counters[result.SentBytes] - r.Counters[result.ResentBytes]; delivered != offered || sent != offered {
			t.Errorf("%s: %d bytes offered, %d sent, %d delivered", name, offered, sent, delivered)
		}
	}
}

func TestChainedFlowStartsWhenTheLastEnds(t *testing.T) {
	flows := simulate(t, smallPlan(), workload.Flow{Src: 1, Bytes: 1e4}, workload.Flow{Src: 2, Bytes: 1e4, Chained: true}).Flows
	if flows[1].Start != flows[0].End() {
		t.Errorf("it started at %v, and the first ended at %v", flows[1].Start, flows[0].End())
	}
}

func TestFlowsThatDoNotFinishAreReported(t *testing.T) {
	p := smallPlan()
	p.Faults = []string{"0s h1 leaf1 cut"}
	if f := attempt(t, p, workload.Flow{Src: 1, Bytes: 1}).Flows[0]; !strings.Contains(f.Error, "stopped answering") {
		t.Errorf("a flow to a dead host: %+v", f)
	}
	p.Faults, p.Drain = nil, time.Millisecond
	if f := attempt(t, p, workload.Flow{Src: 1, Bytes: 1e9}).Flows[0]; f.Error != unfinished || f.FCT != p.Drain {
		t.Errorf("a flow that outlasts the run: %+v", f)
	}
}

func TestBacklogIsWhatArrivedAndWasNotDelivered(t *testing.T) {
	// A link carries 1.217 MB of payload in a millisecond.
	c := simulate(t, smallPlan(), workload.Flow{Src: 1, Bytes: 3e6}, workload.Flow{Start: 2 * time.Millisecond, Src: 2, Bytes: 1}).Counters
	if midway, final := c[MidwayBacklog]/1e4, c[FinalBacklog]/1e4; midway != 178 || final != 57 {
		t.Errorf("counters: %v", c)
	}
}

func TestCancelEndsARun(t *testing.T) {
	p := smallPlan()
	p.Traffic.Workload = "1GB"
	if err := p.Prepare(); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, p.experiments[0], nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestPlanWritesARunForEachProfile(t *testing.T) {
	p := smallPlan()
	p.Profiles, p.Files.JSON = []string{"default", "paper"}, filepath.Join(t.TempDir(), "r.json")
	if err := errors.Join(p.Prepare(), p.Run(t.Context(), io.Discard)); err != nil {
		t.Fatal(err)
	}
	runs, err := result.Load(p.Files.JSON)
	if err != nil || len(runs) != 2 || runs[1].Name != "paper" || runs[1].Settings["load"] != "0.5" || len(runs[1].Flows) != 300 {
		t.Errorf("saved %v, %v", runs, err)
	}
}

func TestLayoutKeepsWhatIsNotChanged(t *testing.T) {
	for layout, want := range map[Layout][3]int64{ // leaves, hosts of each, core rate
		{Name: "paper", Hosts: 1440}:                 {90, 16, 40e9},
		{Name: "paper", Leaves: 2}:                   {2, 16, 40e9},
		{Name: "paper", Oversubscription: 4}:         {9, 16, 10e9},
		{Name: "capton", LinkRate: 100 * units.Gbit}: {12, 12, 100e9},
		{Name: "lab", Hosts: 33}:                     {1, 33, 16.5e9},
	} {
		got, err := layout.Topology()
		if err != nil || [3]int64{int64(got.Leaves), int64(got.HostsPerLeaf), int64(got.CoreRate)} != want {
			t.Errorf("%+v gave %+v, %v", layout, got, err)
		}
	}
}

func TestBadPlansAreRefused(t *testing.T) {
	for want, change := range map[string]func(*Plan){
		"not a topology":       func(p *Plan) { p.Layout.Name = "ring" },
		"divide evenly":        func(p *Plan) { p.Layout.Hosts = 9 },
		"2 to 65536 hosts":     func(p *Plan) { p.Layout.Hosts = 1 << 20 },
		"1 to 64":              func(p *Plan) { p.Layout.Spines = -1 },
		"1500 bytes":           func(p *Plan) { p.Layout.Buffer = 1000 },
		"never reached":        func(p *Plan) { p.Layout.ECN = units.MiB },
		"not a routing":        func(p *Plan) { p.Layout.Balance = "luck" },
		"not a profile":        func(p *Plan) { p.Profiles = []string{"fast"} },
		"needs known sizes":    func(p *Plan) { p.Profiles, p.UnknownSizes = []string{"pfabric"}, true },
		"takes no controller":  func(p *Plan) { p.Profiles, p.Controller = []string{"dctcp"}, true },
		"among 4 pods":         func(p *Plan) { p.Layout.Name = "detail" },
		"no core switches":     func(p *Plan) { p.Faults = []string{"0s spine1 core1 cut"} },
		"not a policy":         func(p *Plan) { p.Agents.Policy = "fifo" },
		"need the policy fair": func(p *Plan) { p.Agents.Weights = map[string]string{"a": "2"} },
		"a weight is":          func(p *Plan) { p.Agents.Weights = map[string]string{"a": "NaN"} },
		"must rise":            func(p *Plan) { p.Agents.Thresholds = []string{"2KB", "2000"} },
		"at most 1 thresholds": func(p *Plan) { p.Agents.Queues, p.Agents.Thresholds = 2, []string{"1", "2"} },
		"64 paths":             func(p *Plan) { p.Agents.Paths = 65 },
		"the last leaf is":     func(p *Plan) { p.Faults = []string{"0s leaf3 spine1 cut"} },
	} {
		p := smallPlan()
		change(&p)
		if err := p.Prepare(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// BenchmarkPaperTopology reports the simulator's speed on the paper's fabric.
func BenchmarkPaperTopology(b *testing.B) {
	for _, profile := range []string{"default", "paper"} {
		b.Run(profile, func(b *testing.B) {
			p := smallPlan()
			p.Layout, p.Profiles = Layout{Name: "paper"}, []string{profile}
			p.Traffic.Workload, p.Traffic.Load, p.Traffic.Flows = "imc10", 0.6, DefaultFlows
			var packets int64
			for b.Loop() {
				packets += simulate(b, p).Counters[result.DataPackets]
			}
			b.ReportMetric(float64(packets)/b.Elapsed().Seconds(), "packets/s")
		})
	}
}

// payloadOf returns the bytes of a run's flows, and those that its timeline saw arrive.
func payloadOf(r *result.Run) (offered, delivered int64) {
	for _, f := range r.Flows {
		offered += f.Bytes
	}
	for _, bytes := range r.Timeline.Bytes {
		delivered += bytes
	}
	return offered, delivered
}
