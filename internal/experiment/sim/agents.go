package sim

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/input/policy"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/linux/busypoll"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

// The models of a host.
const (
	idealHost = "ideal" // as in the papers: it is never late, and its packets have 40 bytes of headers
	agentHost = "agent" // the agent as it ships
)

// Agents is the configuration that all hosts share.
type Agents struct {
	Host       string            // ideal or agent
	Lateness   string            // of the host agent, as ParseLateness reads it
	BusyPoll   *time.Duration    // of the host agent; nil for the default
	Profile    string            // default or paper
	Policy     string            // one of policy.Names
	Weights    map[string]string // of tenants, for fair
	Queues     int
	Thresholds []string // sizes; none for the default
	Paths      int      // 0 for one, or the agent's default where switches hash or hosts are agents
	Blind      bool     // rotate over the paths whatever they do
	// Jitter gives the longer runs, batches and timers that a daemon with
	// this much lateness derives. Simulated hosts are still never late.
	Jitter time.Duration
	// DisableDirect is the agent's setting disable_direct.
	DisableDirect bool
}

// direct reports whether programs have the direct path. The paper's protocol has none.
func (a Agents) direct() bool { return a.Host == agentHost && a.Profile != "paper" && !a.DisableDirect }

// Wakeups returns when the hosts run, or nil if they are ideal.
func (a Agents) Wakeups() (*Wakeups, error) {
	switch ideal := a.Host == "" || a.Host == idealHost; {
	case ideal && (a.Lateness != "" || a.BusyPoll != nil):
		return nil, errors.New("an ideal host is never late: a lateness or a time to poll needs the host agent")
	case ideal && a.DisableDirect:
		return nil, errors.New("an ideal host has no direct path to disable: that needs the host agent")
	case ideal:
		return nil, nil
	case a.Host != agentHost:
		return nil, fmt.Errorf("%q is not a host: give %s or %s", a.Host, idealHost, agentHost)
	case a.Jitter != 0:
		return nil, errors.New("the host agent measures its own jitter: give it a lateness instead")
	}
	poll := *cmp.Or(a.BusyPoll, new(busypoll.Default))
	if poll < 0 || poll > 10*time.Millisecond {
		return nil, fmt.Errorf("a host polls for between 0 and 10ms, not %v", poll)
	}
	lateness, err := ParseLateness(cmp.Or(a.Lateness, "default"))
	return &Wakeups{Lateness: lateness, BusyPoll: int64(poll)}, err
}

// Params returns the engine's parameters on a valid topology.
func (a Agents) Params(t fabric.Topology) (p engine.Params, err error) {
	profile := map[string]func(engine.Link) engine.Params{"default": engine.Default, "paper": engine.Paper}[a.Profile]
	switch {
	case profile == nil:
		return p, fmt.Errorf("%q is not a profile: give default or paper", a.Profile)
	case a.Paths < 0 || a.Paths > engine.MaxPaths:
		return p, fmt.Errorf("a host has 1 to %d paths, not %d", engine.MaxPaths, a.Paths)
	case a.Jitter < 0 || a.Jitter > time.Second:
		return p, fmt.Errorf("the jitter is between 0 and 1s, not %v", a.Jitter)
	}
	link := hostLink(t, a.Jitter)
	if a.Host == agentHost {
		link = linuxhost.Host{Rate: int64(t.HostRate), MTU: packetBytes, Buffer: udp.WantedBuffer}.Link()
	}
	p = profile(link)
	if a.Paths > 0 {
		p.Paths = a.Paths
	} else if a.Host == agentHost || t.Routing == fabric.ECMP && t.Leaves > 1 {
		p.Paths = linuxhost.Paths
	}
	p.Adaptive = p.Adaptive && !a.Blind
	thresholds, err := a.thresholds()
	if err != nil {
		return p, err
	}
	p.SetQueues(a.Queues, thresholds)
	p.Policy, err = a.policy()
	return p, err
}

func (a Agents) thresholds() ([]int64, error) {
	switch {
	case a.Queues < 2 || a.Queues > dscp.Levels:
		return nil, fmt.Errorf("a port has 2 to %d queues, not %d", dscp.Levels, a.Queues)
	case len(a.Thresholds) >= a.Queues:
		return nil, fmt.Errorf("%d queues take at most %d thresholds, not %d", a.Queues, a.Queues-1, len(a.Thresholds))
	}
	var thresholds []int64
	var last units.Size
	for _, text := range a.Thresholds {
		size, err := units.ParseSize(text)
		if err != nil {
			return nil, err
		}
		if size <= last {
			return nil, fmt.Errorf("thresholds must rise, and %v is not above %v", size, last)
		}
		thresholds, last = append(thresholds, int64(size)), size
	}
	return thresholds, nil
}

func (a Agents) policy() (scheduler.Policy, error) {
	weights := map[uint32]float64{}
	for tenant, text := range a.Weights {
		weight, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
		if err != nil || !(weight >= 0.01 && weight <= 1000) {
			return nil, fmt.Errorf("tenant %q: a weight is from 0.01 to 1000, not %q", tenant, text)
		}
		weights[wire.TenantID(tenant)] = weight
	}
	chosen, err := policy.Parse(a.Policy, weights)
	switch {
	case err != nil:
		return nil, err
	case len(weights) > 0 && a.Policy != "fair":
		return nil, errors.New("weights need the policy fair")
	}
	return chosen, nil
}
