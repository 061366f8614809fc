package sim

import (
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

func TestPFabricServesTheShortestFlowAtFullRate(t *testing.T) {
	p := smallPlan()
	p.Profiles = []string{"pfabric"}
	r := simulate(t, p, workload.Flow{Src: 1, Bytes: 3e6}, workload.Flow{Src: 2, Bytes: 2e6}, workload.Flow{Start: 10 * time.Microsecond, Src: 3, Bytes: 1e6})
	for i, want := range []float64{2, 1.5, 1} {
		if got := r.Flows[i].Slowdown(); got < 0.99*want || got > 1.04*want {
			t.Errorf("flow %d: slowdown %.3f, want %.1f", i, got, want)
		}
	}
	if r.Counters[result.DropsPrefix+"4_leaf_down"] == 0 || r.Counters[result.ResentBytes] == 0 {
		t.Errorf("three windows fitted in one port: %v", r.Counters)
	}
}

// probedQueue runs long flows to host 0 for 40 ms. Meanwhile flows of one byte measure the queue in front of them.
func probedQueue(t *testing.T, profile string, longFlows int) (packets result.Stats, share float64) {
	p := smallPlan()
	p.Layout, p.Profiles = Layout{Name: "pias", Hosts: 32}, []string{profile}
	var flows []workload.Flow
	for i := range longFlows {
		flows = append(flows, workload.Flow{Src: 16 + i, Bytes: 1e9})
	}
	for at := 20 * time.Millisecond; at < 40*time.Millisecond; at += 97 * time.Microsecond {
		flows = append(flows, workload.Flow{Start: at, Src: 1, Bytes: 1})
	}
	p.Drain = time.Millisecond
	r := attempt(t, p, flows...)
	var queued []float64
	for _, f := range r.Flows[longFlows:] {
		queued = append(queued, float64(f.FCT-f.Ideal)/1200)
	}
	for _, bytes := range r.Timeline.Bytes[200:400] {
		share += float64(bytes) * 8 / 0.02 / float64(PayloadRate(topologies["pias"]))
	}
	return result.Describe(queued), share
}

func TestDCTCPHoldsAQueueNearItsThresholdAtFullRate(t *testing.T) {
	for _, flows := range []int{2, 10} {
		queue, share := probedQueue(t, "dctcp", flows)
		t.Logf("%d flows: %.1f packets on average, p99 %.1f, %.2f%% of the link", flows, queue.Mean, queue.P99, 100*share)
		if queue.Mean < 50 || queue.P99 > 90 || share < 0.995 {
			t.Error("want about 65 packets, at the full rate")
		}
	}
	if queue, _ := probedQueue(t, "newreno", 2); queue.Mean < 100 {
		t.Errorf("without ECN the queue has only %.0f packets", queue.Mean)
	}
}

func TestPIASLetsShortFlowsPassTheQueue(t *testing.T) {
	if queue, share := probedQueue(t, "pias", 2); queue.P99 > 1.1 || share < 0.995 {
		t.Errorf("they waited for %+v packets, at %.3f of the link", queue, share)
	}
}

func TestBaselinesFinishOnEveryFabricAndHostDespiteLoss(t *testing.T) {
	for name := range topologies {
		for _, profile := range []string{"dctcp", "pias", "newreno", "pfabric"} {
			for _, host := range []string{idealHost, agentHost} {
				p := smallPlan()
				p.Layout, p.Profiles, p.Agents.Host = Layout{Name: name}, []string{profile}, host
				p.Faults = []string{"0s h1 leaf1 drop 5"}
				r := simulate(t, p, workload.Flow{Src: 1, Bytes: 300e3}, workload.Flow{Dst: topologies[name].Hosts() - 1, Bytes: 300e3})
				var delivered int64
				for _, bytes := range r.Timeline.Bytes {
					delivered += bytes
				}
				if resent := r.Counters[result.ResentBytes]; delivered != 600e3 || resent == 0 || profile != "pfabric" && resent > 120e3 {
					t.Errorf("%s on %s, %s: %d bytes delivered and %d resent", profile, name, host, delivered, resent)
				}
			}
		}
	}
}

func TestALoneFlowOfABaselineFillsALongPath(t *testing.T) {
	for _, profile := range []string{"dctcp", "pias", "pfabric"} {
		p := smallPlan()
		p.Layout, p.Profiles = Layout{Name: "pias"}, []string{profile}
		if r := simulate(t, p, workload.Flow{Src: 100, Bytes: 10e6}); r.Flows[0].Slowdown() > 1.03 || r.Counters[result.ResentBytes] != 0 {
			t.Errorf("%s: slowdown %.3f, %v", profile, r.Flows[0].Slowdown(), r.Counters)
		}
	}
}

// A flow is timed from its program's write, so only an agent has a process to wake.
func TestLatenessSparesTheBaselines(t *testing.T) {
	for _, profile := range []string{"dctcp", "pias", "newreno", "pfabric"} {
		p := smallPlan()
		p.Profiles, p.Agents.Host, p.Agents.Lateness = []string{profile}, agentHost, "1ms,1ms,1ms"
		if took := simulate(t, p, workload.Flow{Dst: 1, Bytes: 100}).Flows[0].FCT; took > 10*time.Microsecond {
			t.Errorf("%s took %v for one packet", profile, took)
		}
	}
}
