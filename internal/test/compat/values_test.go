package compat

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// These tests use each named value of a flag or setting, since help can go on
// listing a name that the parser has lost. The release runs them too, so the
// lists hold only what was released, and since says by which release.

var (
	policies  = []string{"srpt", "edf", "fair", "priority"}
	workloads = []string{"websearch", "datamining", "imc10", "detail", "bimodal", "bimodal:0.9"}
	changes   = []string{"slow 100mbit", "drop 1", "cut", "restore"} // to a link
)

// each puts every value in the format.
func each(format string, values ...string) (filled []string) {
	for _, value := range values {
		filled = append(filled, fmt.Sprintf(format, value))
	}
	return filled
}

// expectAccepted runs both versions with the same arguments.
func expectAccepted(t *testing.T, old, current *version, args ...string) {
	t.Helper()
	for _, v := range []*version{old, current} {
		if _, err := output("", append([]string{v.phost}, args...)...); err != nil {
			t.Errorf("the %s version: %v", v.name, err)
		}
	}
}

func TestValuesOfTheSimulator(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		small := strings.Fields("sim --topology lab --hosts 48 --leaves 4 --spines 2 --flows 2 --workload 10KB")
		for _, flag := range slices.Concat(
			each("--policy=%s", policies...),
			each("--profile=%s", "default", "paper"),
			each("--balance=%s", "spray", "ecmp", "detail"),
			each("--pattern=%s", "fan-in", "all-to-all", "permutation", "incast", "partition-aggregate", "sequential"),
			each("--fault=1us leaf1 spine1 %s", changes...),
			each("--fault=1us %s restore", "h1 leaf1", "leaves spine1"),
			each("--class=%s", "tenant=a,workload=imc10,load=0.1,priority=1,deadline=1ms"),
			old.since(second, "--host=ideal", "--host=agent", "--load=0.1,0.2", "--seed=1,2", "--seed=1-2"),
		) {
			expectAccepted(t, old, current, append(slices.Clip(small), flag)...)
		}
		for _, flag := range slices.Concat(
			each("--topology=%s", append(old.since(second, "pias", "detail"), "paper", "capton", "lab")...),
			each("--profile=%s", append(old.since(second, "dctcp", "pias", "newreno"), "pfabric")...),
		) {
			expectAccepted(t, old, current, "sim", "--flows=2", "--workload=10KB", flag)
		}
		if !old.has(second) {
			return
		}
		for _, flag := range each("--lateness=%s", "default", "lab", "none", "10us,100us,1ms") {
			expectAccepted(t, old, current, append(slices.Clip(small), "--host=agent", flag)...)
		}
		expectAccepted(t, old, current, "sim", "--flows=2", "--workload=10KB", "--topology=detail", "--fault=1us spine1 core1 restore")
		trace := writeFile(t, "2\n0 1 3 100 1000 0\n1 0 3 100 1000 0\n") // as HPCC writes it
		for _, flag := range each("--time-unit=%s", "ps", "ns", "us", "ms", "s") {
			expectAccepted(t, old, current, "sim", "--topology=lab", "--trace", trace, flag)
		}
	})
}

func TestValuesOfWorkloads(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		for _, name := range append(old.since(second, "googlerpc", "retrieval"), workloads...) {
			expectAccepted(t, old, current, "workload", name)
		}
		sizes := writeFile(t, "1000 0.5\n2000 1\n")
		for _, flag := range each("--sampling=%s", "linear", "step") {
			expectAccepted(t, old, current, "workload", sizes, flag)
		}
	})
}

func TestValuesOfTheAgentAndProxy(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		for _, flag := range slices.Concat(
			each("--policy=%s", policies...),
			each("--profile=%s", "default", "paper"),
			each("--spray=%s", "adaptive", "blind", "off"),
			each("--set=log_level=%s", "debug", "info", "warn", "error"),
			each("--metrics=%s", "off"),
		) {
			t.Run(flag, func(t *testing.T) { startAgents(t, old, current, flag) })
		}
		near, far := startAgents(t, old, current)
		for _, a := range []agent{near, far} {
			start(t, a.phost, "proxy", "--socket", a.socket, "phost://:9000", "tcp://"+testkit.FreeTCPAddress(t))
			a.await(t, "get the proxy's listener", func(s agentStatus) bool { return s.Load.Listeners == 1 })
		}
	})
}

func TestValuesInTheLab(t *testing.T) {
	if !lab.Privileged() {
		testkit.Skip(t, "needs root")
	}
	forEachRelease(t, func(t *testing.T, old, current *version) {
		small := strings.Fields("lab run --hosts 2 --leaves 2 --no-agents")
		for _, flag := range slices.Concat(
			each("--balance=%s", "ecmp", "spray"),
			each("--host-queues=%s", "priority", "fifo", "none"),
			each("--switch-queues=%s", old.since(second, "priority", "fifo")...),
		) {
			expectAccepted(t, old, current, append(slices.Clip(small), flag, "true")...)
		}
		script := strings.Join(each(`"$0" lab link leaf1 spine1 %s`, changes...), "\n")
		for _, v := range []*version{old, current} {
			run(t, slices.Concat([]string{v.phost}, small, []string{"sh", "-ec", script, v.phost})...)
		}
		transports := strings.Join(append(old.since(second, "cubic+carried"),
			"phost", "phost+unsized+keyed+controller+profile=default", "tcp", "cubic+dscp", "cubic+tag"), ",")
		expectAccepted(t, old, current, "bench", "lab", "--hosts=2", "--workload=10KB", "--flows=2", "--load=0.01", "--connections=1", "-t", transports)
	})
}
