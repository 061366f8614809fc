package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/experiment/sim/pfabric"
	"github.com/phost-transport/phost/internal/experiment/sim/tcp"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/pacing"
)

// The baselines, which stand among the profiles.
const (
	pFabric = "pfabric"
	dctcp   = "dctcp"
	pias    = "pias"
	newReno = "newreno"
)

// ProfileNames lists the engine's profiles and the baselines.
const ProfileNames = "default, paper, or the baseline dctcp, pias, pfabric or newreno"

// DefaultMinRTO is the least retransmission timeout in the PIAS authors' simulations.
const DefaultMinRTO = 2 * time.Millisecond

// baseline is a transport that runs in place of the engines.
type baseline interface {
	// Start begins a flow at once: a kernel or a network card has no process to wake.
	Start(id int32, f workload.Flow)
	// Handle returns an event's flow, the bytes that it delivered, and whether it ended the flow.
	Handle(fabric.Event) (id int32, delivered int64, ended bool)
	Count(counters map[string]int64)
}

func (x Experiment) newBaseline(net *fabric.Fabric) baseline {
	switch {
	case x.PFabric != nil:
		return pfabric.New(net, *x.PFabric)
	case x.TCP != nil:
		return tcp.New(net, *x.TCP)
	}
	return nil
}

func isBaseline(profile string) bool {
	return slices.Contains([]string{pFabric, dctcp, pias, newReno}, profile)
}

// roundTripPackets is the bandwidth-delay product of the longest path.
func roundTripPackets(t fabric.Topology) int {
	return int(math.Round(float64(hostLink(t, 0).RTT) * float64(t.HostRate) / 8e9 / packetBytes))
}

// setBaseline needs x.Params, for the ladder.
func (p *Plan) setBaseline(x *Experiment, name string) error {
	switch {
	case p.Controller:
		return fmt.Errorf("%s takes no controller", name)
	case name != pFabric:
		return p.setTCP(x, name)
	case x.Topology.Routing == fabric.DeTail:
		return errors.New("pfabric has switches of its own, and cannot run on DeTail's")
	case p.UnknownSizes || p.Agents.Policy != "srpt":
		return errors.New("pfabric needs known sizes and the policy srpt")
	}
	x.Wakeups = nil // it is a design for network cards
	x.PFabric = new(pfabric.Derive(payloadBytes, headerBytes, int64(x.Topology.HostRate), roundTripPackets(x.Topology)))
	return nil
}

func (p *Plan) setTCP(x *Experiment, name string) error {
	const standardWindow = 10 // RFC 6928
	t := &x.Topology
	c := tcp.Config{
		Payload: payloadBytes, Header: headerBytes, InitialWindow: standardWindow,
		MaxWindow: max(int(4*units.MiB/packetBytes), 4*roundTripPackets(*t)),
		RTT:       hostLink(*t, 0).RTT, MinRTO: int64(cmp.Or(p.MinRTO, DefaultMinRTO)),
		Lossless: t.Routing == fabric.DeTail, ECN: name != newReno,
		Level: func(int, int64) uint8 { return 0 },
	}
	if c.Reordering = c.RTT / 4; t.Routing == fabric.Spray && t.Leaves > 1 {
		c.Reordering += pacing.Time(int64(t.CoreRate), 2*int(t.Buffer)) // full queues up and down
	}
	if x.Wakeups != nil { // Linux's packets: IPv4, TCP with timestamps, and Ethernet's framing
		c.Payload, c.Header = packetBytes-52, 52+38
	}
	if c.ECN {
		c.InitialWindow = max(standardWindow, roundTripPackets(*t))
		t.ECN, t.HostECN, t.HostBuffer = cmp.Or(t.ECN, markingThreshold(*t)), true, udp.WantedBuffer
	}
	switch ladder, queues := x.Params.Unsized, p.Agents.Queues; {
	case name == pias && p.Agents.Policy == "priority":
		return errors.New("pias sets its own priorities, and cannot follow the policy priority")
	case name == pias:
		c.Level = func(_ int, sent int64) uint8 {
			level, _ := ladder.Level(sent)
			return level
		}
	case p.Agents.Policy == "priority":
		c.Level = func(priority int, _ int64) uint8 {
			return uint8((workload.MaxPriority - priority) * queues / dscp.Levels)
		}
	}
	x.TCP = &c
	return nil
}

// markingThreshold passes through DCTCP's recommendations, 20 packets at 1
// Gbit/s and 65 at 10. It is at least the seventh of a round trip that RFC 8257
// asks for, unless that would leave no room for bursts.
func markingThreshold(t fabric.Topology) units.Size {
	packets := max(int(65*math.Sqrt(float64(t.HostRate)/10e9)), roundTripPackets(t)/7+1)
	return min(units.Size(packets*packetBytes), t.Buffer/2)
}

func describeBaseline(x Experiment, settings map[string]string) {
	if x.PFabric != nil || x.TCP != nil {
		delete(settings, "disable_direct")
	}
	if c := x.PFabric; c != nil {
		settings["initial_window"], settings["timeout"] = fmt.Sprint(c.InitialWindow), time.Duration(c.Timeout).String()
	}
	if c := x.TCP; c != nil {
		settings["initial_window"], settings["min_rto"] = fmt.Sprint(c.InitialWindow), time.Duration(c.MinRTO).String()
		delete(settings, "lateness") // only an agent is late
		delete(settings, "busy_poll")
	}
}
