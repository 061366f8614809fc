// Package sim runs the agents' engine over a simulated fabric. It holds no
// protocol logic of its own: the baselines' is in packages pfabric and tcp.
package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/experiment/sim/pfabric"
	"github.com/phost-transport/phost/internal/experiment/sim/tcp"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/wire"
)

// Names of a run's counters, beside those of package result.
const (
	// MidwayBacklog is the payload that had arrived and was not yet delivered halfway to the last arrival.
	MidwayBacklog = "backlog_midway_bytes"
	// FinalBacklog is the same at the last arrival.
	FinalBacklog = "backlog_final_bytes"
	// LateOffer is the payload that arrived between those two times.
	LateOffer = "offered_second_half_bytes"
	// DirectBytes is the payload that programs sent themselves.
	DirectBytes = "direct_bytes"
	// DirectFlows is how many flows went so.
	DirectFlows = "direct_flows"
	// DirectLosses is how many direct paths closed because agents had to send bytes again.
	DirectLosses = "direct_fallbacks_loss"
)

// Experiment is everything that fixes a simulation's result.
type Experiment struct {
	Topology fabric.Topology
	Faults   []string // as fabric.ParseFault reads them
	Params   engine.Params
	Wakeups  *Wakeups        // nil for ideal hosts
	Flows    []workload.Flow // in order of Start
	// UnknownSizes keeps the flows' sizes from the engines.
	UnknownSizes bool
	// Direct lets programs send short flows straight to each other. It needs Wakeups.
	Direct bool
	// Controller has the engines ask a controller for grants.
	Controller bool
	// PFabric or TCP, if set, runs that baseline in place of the engines.
	PFabric *pfabric.Config
	TCP     *tcp.Config
	// Drain is how long flows may take after the last arrival. Zero allows ample time.
	Drain time.Duration
	Seed  uint64
}

// Wake-ups that are for no host. Those from startChained down name a flow.
const (
	nextArrival   = -1
	timeIsUp      = -2
	controllerDue = -3
	startChained  = -4
)

// world is a simulation under way.
type world struct {
	Experiment
	net      *fabric.Fabric
	hosts    []host
	arbiter  *arbiter // nil without a controller
	baseline baseline // nil unless one runs
	parcels  []parcel // by the fabric's packet number
	in       engine.In
	out      engine.Out

	flows          []result.Flow
	arrived, ended int
	meter          meter
	dataPackets    int64

	directPaths, directFlows, directLosses int64
}

// unfinished is the error of a flow until it ends.
const unfinished = "still running when the simulation ended"

// Run simulates the experiment. Now and then it calls progress, if that is
// not nil, with the share of the payload that has been delivered.
func Run(ctx context.Context, x Experiment, progress func(done float64)) (*result.Run, error) {
	w, err := newWorld(x)
	if err != nil {
		return nil, err
	}
	const eventsBetweenChecks = 1 << 14
	for w.advance(eventsBetweenChecks) {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if progress != nil {
			progress(w.meter.delivered / w.meter.offered)
		}
	}
	return w.result(), nil
}

// Check says why the experiment cannot run, if it cannot.
func (x Experiment) Check() error {
	_, err := x.newFabric()
	return err
}

func (x Experiment) newFabric() (*fabric.Fabric, error) {
	net, err := fabric.New(x.Topology, x.Seed)
	if err != nil {
		return nil, err
	}
	if need, have := workload.Hosts(x.Flows), x.Topology.Hosts(); need > have || need == 0 {
		return nil, fmt.Errorf("the flows are among %d hosts, and the fabric has %d", need, have)
	}
	for _, text := range x.Faults {
		fault, err := fabric.ParseFault(text)
		if err == nil {
			err = net.Schedule(fault)
		}
		if err != nil {
			return nil, fmt.Errorf("fault %q: %w", text, err)
		}
	}
	return net, nil
}

func newWorld(x Experiment) (*world, error) {
	net, err := x.newFabric()
	if err != nil {
		return nil, err
	}
	w := &world{Experiment: x, net: net, hosts: make([]host, x.Topology.Hosts()), meter: newMeter(x.Flows)}
	random := rand.New(rand.NewPCG(x.Seed, 1))
	for i := range w.hosts {
		h := &w.hosts[i]
		*h = host{w: w, id: int32(i), wakeAt: engine.Never, laterAt: engine.Never}
		h.Engine = engine.New(0, x.Params, h, random.Uint64)
		if x.Wakeups != nil {
			h.loop = &loop{Wakeups: *x.Wakeups, random: random, turnAt: -int64(time.Second)}
		}
		if x.Direct {
			h.program = newProgram(h)
		}
	}
	if x.Controller {
		w.arbiter = newArbiter(w, random.Uint64)
	}
	w.baseline = x.newBaseline(net)
	ample := float64(time.Minute)
	w.flows = make([]result.Flow, len(x.Flows))
	for i, f := range x.Flows {
		w.flows[i] = result.Flow{Flow: f, Ideal: Ideal(x.Topology, f), Error: unfinished}
		ample += 10 * float64(w.flows[i].Ideal)
	}
	if w.Drain == 0 {
		w.Drain = time.Duration(min(ample, 1<<60))
	}
	net.Wake(nextArrival, int64(x.Flows[0].Start))
	net.Wake(timeIsUp, w.meter.lastArrival+min(int64(w.Drain), 1<<60))
	return w, nil
}

// advance handles some events, and reports whether the simulation goes on.
func (w *world) advance(events int) bool {
	for range events {
		if w.ended == len(w.flows) {
			return false
		}
		e, _ := w.net.Next() // timeIsUp is always pending
		switch now := w.net.Now(); {
		case w.baseline != nil && e.Host >= 0:
			w.stepBaseline(now, e)
		case e.Packet != 0 && w.parcels[e.Packet].direct != nil:
			w.parcels[e.Packet].direct.arrive(now)
		case e.Packet != 0 && w.parcels[e.Packet].packet.Type == 0:
			w.arbiter.deliver(now, e)
		case e.Packet != 0:
			w.hosts[e.Host].handle(now, &work{parcel: w.parcels[e.Packet], marked: e.Marked})
		case e.Host >= 0:
			w.hosts[e.Host].wake(now)
		case e.Host == nextArrival:
			w.arrive(now)
		case e.Host == controllerDue:
			w.arbiter.wake(now)
		case e.Host == timeIsUp:
			return false
		default:
			w.start(now, int(startChained-e.Host))
		}
	}
	return true
}

func (w *world) arrive(now int64) {
	for ; w.arrived < len(w.Flows); w.arrived++ {
		switch f := &w.Flows[w.arrived]; {
		case f.Chained:
		case int64(f.Start) > now:
			w.net.Wake(nextArrival, int64(f.Start))
			return
		default:
			w.start(now, w.arrived)
		}
	}
}

// start hands a flow to its source.
func (w *world) start(now int64, i int) {
	f := &w.flows[i]
	f.Start = time.Duration(now)
	if w.baseline != nil {
		w.baseline.Start(int32(i), f.Flow)
		return
	}
	h := &w.hosts[f.Src]
	if h.program != nil && h.program.sendDirect(now, i) {
		w.directFlows++
		return
	}
	h.handle(now, &work{flow: i})
}

func classOf(f *result.Flow) engine.Class {
	class := engine.Class{Tenant: wire.TenantID(f.Tenant), Priority: uint8(f.Priority)}
	if f.Deadline > 0 {
		class.Deadline = int64(f.Start + f.Deadline)
	}
	return class
}

// dial sends a flow on a stream of its own, between agents that have met before.
func (w *world) dial(now int64, i int) {
	f := &w.flows[i]
	src, dst := &w.hosts[f.Src], &w.hosts[f.Dst]
	engine.Associate(now, src.Engine, address(src.id), dst.Engine, address(dst.id))
	class := classOf(f)
	s := src.Dial(now, address(dst.id), 1, class, true)
	s.User = outbound(i)
	if !w.UnknownSizes {
		s.Announce(now, f.Bytes, class)
	}
	s.Write(now, int(f.Bytes))
	s.CloseWrite()
}

// checkEnded records the outcome of flow i, if its stream has one.
func (w *world) checkEnded(now int64, i int, s *engine.Stream) {
	switch code, _ := s.WriteErr(); {
	case s.Delivered():
		w.end(now, i, "")
	case code != 0:
		w.end(now, i, code.Error())
	default:
		return
	}
	s.User = nil
}

func (w *world) stepBaseline(now int64, e fabric.Event) {
	i, delivered, ended := w.baseline.Handle(e)
	if delivered > 0 {
		w.meter.deliver(now, wire.TenantID(w.flows[i].Tenant), delivered)
	}
	if ended {
		w.end(now, int(i), "")
	}
}

func (w *world) end(now int64, i int, failure string) {
	f := &w.flows[i]
	f.FCT, f.Error = time.Duration(now)-f.Start, failure
	w.ended++
	if i+1 < len(w.flows) && w.flows[i+1].Chained {
		w.net.Wake(startChained-int32(i+1), now)
	}
}

func (w *world) result() *result.Run {
	for i := range w.flows {
		if f := &w.flows[i]; f.Error == unfinished {
			f.FCT = time.Duration(w.net.Now()) - f.Start
		}
	}
	for i := range w.hosts {
		w.hosts[i].readRing(w.net.Now()) // so that the agents count the last direct bytes
	}
	r := &result.Run{Fabric: "simulation", LinkRate: w.Topology.HostRate, Flows: w.flows, Counters: w.counters()}
	w.meter.report(r)
	return r
}

func (w *world) counters() map[string]int64 {
	drops := w.net.Drops
	c := map[string]int64{
		result.DropsPrefix + "1_host":       drops[fabric.HostUp],
		result.DropsPrefix + "2_leaf_up":    drops[fabric.LeafUp],
		result.DropsPrefix + "3_spine":      drops[fabric.SpineDown],
		result.DropsPrefix + "4_leaf_down":  drops[fabric.LeafDown],
		result.DropsPrefix + "faulty_links": w.net.Lost,

		"ecn_marks": w.net.Marks, "pauses": w.net.Pauses, result.DataPackets: w.dataPackets,
	}
	if w.Topology.Pods > 1 {
		c[result.DropsPrefix+"3_spine_up"], c[result.DropsPrefix+"3_core"] = drops[fabric.SpineUp], drops[fabric.CoreDown]
	}
	if w.baseline != nil {
		w.baseline.Count(c)
		return c
	}
	for i := range w.hosts {
		stats := &w.hosts[i].Stats
		for _, sent := range stats.SentBytes {
			c[result.SentBytes] += int64(sent)
		}
		c[result.ResentBytes] += int64(stats.ResentBytes)
		c["duplicate_bytes"] += int64(stats.DuplicateBytes)
		c["control_packets"] += int64(stats.ControlPackets)
		c["tokens_issued"] += int64(stats.TokensIssued)
		c["tokens_expired"] += int64(stats.TokensExpired)
		c["downgrades"] += int64(stats.Downgrades)
		c["path_strikes"] += int64(stats.PathPenalties)
	}
	if w.Direct {
		w.countDirect(c)
	}
	if w.arbiter != nil {
		w.arbiter.count(c)
	}
	return c
}

func (w *world) countDirect(c map[string]int64) {
	c[DirectFlows], c[DirectLosses] = w.directFlows, w.directLosses
	for i := range w.hosts {
		c[DirectBytes] += int64(w.hosts[i].Stats.DirectSent)
	}
}
