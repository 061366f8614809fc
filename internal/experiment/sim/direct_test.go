package sim

import (
	"reflect"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

func agentPlan() Plan {
	p := smallPlan()
	p.Agents.Host = agentHost
	return p
}

func TestDirectFlowWaitsForNoAgent(t *testing.T) {
	run := func(lateness string) *result.Run {
		p := agentPlan()
		p.Agents.Lateness = lateness
		return simulate(t, p, workload.Flow{Dst: 7, Bytes: 5000})
	}
	prompt, late := run("none"), run("1ms,1ms,1ms")
	if f := late.Flows[0]; f.FCT != prompt.Flows[0].FCT || f.Slowdown() < 1 || f.Slowdown() > 1.1 {
		t.Errorf("%+v, and with prompt agents %v", f, prompt.Flows[0].FCT)
	}
	if c := late.Counters; c[DirectFlows] != 1 || c[DirectBytes] != 5000+answerBytes || c[result.SentBytes] != c[DirectBytes] {
		t.Errorf("counters: %v", c)
	}
}

func TestOnlyAdmittedFlowsGoDirectly(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Plan)
		bytes  int64
	}{
		"disabled":           {func(p *Plan) { p.Agents.DisableDirect = true }, 100},
		"the paper's":        {func(p *Plan) { p.Profiles = []string{"paper"} }, 100},
		"an ideal host":      {func(p *Plan) { p.Agents.Host = idealHost }, 100},
		"beyond free tokens": {func(p *Plan) { p.Layout.Name = "lab" }, 90e3},
		"the controller's":   {func(p *Plan) { p.Controller = true }, 20e3},
	} {
		p := agentPlan()
		c.change(&p)
		if counters := simulate(t, p, workload.Flow{Dst: 7, Bytes: c.bytes}).Counters; counters[DirectBytes] != 0 || counters[result.SentBytes] != c.bytes {
			t.Errorf("%s: %v", name, counters)
		}
	}
}

func TestDirectBurstIsHeldToTheLink(t *testing.T) {
	flows := make([]workload.Flow, 100)
	for i := range flows {
		flows[i] = workload.Flow{Dst: 1 + i%7, Bytes: 10e3}
	}
	if n := simulate(t, agentPlan(), flows...).Counters[DirectFlows]; n < 2 || n > 11 {
		t.Errorf("%d flows of 10 KB went directly at once", n)
	}
}

// The second flow starts in the pause after the fallback, and the third after it.
func TestAgentsRepairALostDirectFlow(t *testing.T) {
	p := agentPlan()
	p.Faults = []string{"0s h1 leaf1 cut", "100us h1 leaf1 restore"}
	var flows []workload.Flow
	for _, start := range []time.Duration{time.Microsecond, 30 * time.Millisecond, 100 * time.Millisecond} {
		flows = append(flows, workload.Flow{Start: start, Dst: 7, Bytes: 5000})
	}
	r := simulate(t, p, flows...)
	if took := int64(r.Flows[0].FCT); took < direct.Interval || took > 3*direct.Interval {
		t.Errorf("the repair took %v", r.Flows[0].FCT)
	}
	if c := r.Counters; c[result.ResentBytes] != 5000 || c[DirectLosses] != 1 || c[DirectFlows] != 2 {
		t.Errorf("counters: %v", c)
	}
}

func TestDirectFlowToADeadHostFails(t *testing.T) {
	p := agentPlan()
	p.Faults = []string{"0s h1 leaf1 cut"}
	if f := attempt(t, p, workload.Flow{Start: time.Microsecond, Src: 1, Bytes: 1}).Flows[0]; f.Error == "" || f.Error == unfinished {
		t.Errorf("%+v", f)
	}
}

func TestDirectBytesAreDeliveredOnce(t *testing.T) {
	for name, change := range map[string]func(*Plan){
		"no fault":      func(*Plan) {},
		"loss":          func(p *Plan) { p.Faults = []string{"0s leaves spine1 drop 20"} },
		"a dead spine":  func(p *Plan) { p.Layout.Balance, p.Faults = "ecmp", []string{"100us leaves spine1 drop 100"} },
		"unknown sizes": func(p *Plan) { p.UnknownSizes = true },
		"fair":          func(p *Plan) { p.Agents.Policy = "fair" },
	} {
		p := agentPlan()
		change(&p)
		r := simulate(t, p)
		offered, delivered := payloadOf(r)
		if delivered != offered || r.Counters[DirectFlows] == 0 || len(p.Faults) > 0 && r.Counters[DirectLosses] == 0 {
			t.Errorf("%s: %d bytes offered, %d delivered, with %v", name, offered, delivered, r.Counters)
		}
		if !reflect.DeepEqual(r, simulate(t, p)) {
			t.Errorf("%s: one seed gave two results", name)
		}
	}
}
