package sim

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

func TestLatenessHasItsQuantiles(t *testing.T) {
	l, err := ParseLateness(" 20us, 300 us,3ms")
	if err != nil || l != latenessPresets["default"] {
		t.Fatalf("%v, %v", l, err)
	}
	random, draws := rand.New(rand.NewPCG(1, 1)), make([]int64, 1e6)
	for i := range draws {
		draws[i] = l.draw(random)
	}
	slices.Sort(draws)
	for i, rank := range []int{500_000, 990_000, 999_900} {
		if ratio := float64(draws[rank]) / float64(l[i]); ratio < 0.85 || ratio > 1.15 {
			t.Errorf("%v where %v was asked for", time.Duration(draws[rank]), l[i])
		}
	}
}

func TestBadHostsAreRefused(t *testing.T) {
	for want, a := range map[string]Agents{
		"not a host":     {Host: "real"},
		"never late":     {Lateness: "lab"},
		"no direct path": {DisableDirect: true},
		"its own jitter": {Host: agentHost, Jitter: time.Millisecond},
		"not a lateness": {Host: agentHost, Lateness: "20us"},
		"not a time":     {Host: agentHost, Lateness: "20,300,3000"},
		"must rise":      {Host: agentHost, Lateness: "3ms,300us,20us"},
		"between 0 and":  {Host: agentHost, BusyPoll: new(-time.Second)},
	} {
		if _, err := a.Wakeups(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// Through the agents, a lone packet wakes its source, its destination, and its source again for the ACK.
func TestAgentWakesLateOnlyAfterSleeping(t *testing.T) {
	took := func(lateness string, poll time.Duration) time.Duration {
		p := smallPlan()
		p.Layout.Delay = 5 * time.Microsecond
		p.Agents.Host, p.Agents.Lateness, p.Agents.BusyPoll = agentHost, lateness, &poll
		p.Agents.DisableDirect = true
		return simulate(t, p, workload.Flow{Dst: 1, Bytes: 100}).Flows[0].FCT
	}
	const late, always = 100 * time.Microsecond, "100us,100us,100us"
	prompt := took("none", 0)
	if sleeping, polling := took(always, 0)-prompt, took(always, time.Millisecond)-prompt; sleeping != 3*late || polling != 2*late {
		t.Errorf("lateness added %v, and %v to hosts that poll", sleeping, polling)
	}
}

func resentShare(r *result.Run) float64 {
	return float64(r.Counters[result.ResentBytes]) / float64(r.Counters[result.SentBytes])
}

func TestAgentAdaptsToShallowBuffers(t *testing.T) {
	p := smallPlan()
	p.Traffic.Workload, p.Traffic.Load, p.Agents.Host = "websearch", 0.6, agentHost
	if share := resentShare(simulate(t, p)); share > 0.02 {
		t.Errorf("%.1f%% resent", 100*share)
	}
}

func TestFullCoreWithoutECNLosesLittle(t *testing.T) {
	p := smallPlan()
	p.Layout = Layout{Name: "paper", Hosts: 32, Leaves: 2, Oversubscription: 16}
	p.Traffic.Workload, p.Traffic.Load = "websearch", 0.8
	if share := resentShare(simulate(t, p)); share > 0.02 {
		t.Errorf("%.1f%% resent", 100*share)
	}
}

// The core is busy but not full, and the round trip is 85 µs: windows that shrink must soon grow again.
func TestBusyCoreIsNotLeftIdle(t *testing.T) {
	p := smallPlan()
	p.Layout = Layout{Name: "capton", Hosts: 24, Leaves: 2}
	p.Traffic.Workload, p.Traffic.Load, p.Traffic.Flows = "websearch", 0.5, 1000
	var took, ideal time.Duration
	for _, f := range simulate(t, p).Flows {
		took, ideal = took+f.FCT, ideal+f.Ideal
	}
	if ratio := float64(took) / float64(ideal); ratio > 2.2 {
		t.Errorf("flows took %.2f times their ideal time in all", ratio)
	}
}

func FuzzParseLateness(f *testing.F) {
	f.Add("20us, 300 us,3ms")
	f.Add("none")
	f.Fuzz(func(t *testing.T, text string) {
		l, err := ParseLateness(text)
		if err != nil {
			return
		}
		if again, err := ParseLateness(l.String()); err != nil || again != l || l.draw(rand.New(rand.NewPCG(1, 1))) < 0 {
			t.Errorf("read as %v, and then as %v, %v", l, again, err)
		}
	})
}
