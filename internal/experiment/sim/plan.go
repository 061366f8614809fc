package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"strconv"
	"strings"
	"time"

	"github.com/phost-transport/phost/internal/experiment/report"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/linux/udp"
)

// DefaultFlows is how many flows arrive if nothing else is asked for.
const DefaultFlows = 10_000

// Plan is a simulation as a user describes it: at each load and seed, the same flows under each profile.
type Plan struct {
	Layout       Layout
	Traffic      workload.Traffic
	Sweep        workload.Sweep
	Agents       Agents // its Profile is each of Profiles in turn
	Profiles     []string
	Name         string // of the run, in place of its profile's
	Faults       []string
	UnknownSizes bool
	Controller   bool
	Drain        time.Duration
	MinRTO       time.Duration // of the TCP baselines; 0 for DefaultMinRTO
	Files        report.Files

	experiments []Experiment
	cases       []report.Case // one for each experiment
}

// Prepare checks the plan and draws its flows.
func (p *Plan) Prepare() error {
	switch {
	case len(p.Profiles) == 0 || p.Name != "" && len(p.Profiles) > 1:
		return errors.New("give at least one profile, and only one with a name")
	case p.Drain < 0 || p.MinRTO < 0 || p.Traffic.DeadlineMean < 0:
		return errors.New("a time cannot be negative")
	case p.Traffic.Flows == 0 && p.Traffic.Duration == 0:
		p.Traffic.Flows = DefaultFlows
	}
	if err := p.spellProfiles(); err != nil {
		return err
	}
	t, err := p.Layout.Topology()
	if err != nil {
		return err
	}
	for _, traffic := range p.Sweep.Points(p.Traffic) {
		drawn, err := traffic.Draw(t.Hosts(), PayloadRate(t), func(f workload.Flow) time.Duration { return Ideal(t, f) })
		if err != nil {
			return err
		}
		for _, profile := range p.Profiles {
			x := Experiment{Topology: t, Flows: drawn.Flows, Faults: p.Faults, UnknownSizes: p.UnknownSizes, Controller: p.Controller, Drain: p.Drain, Seed: traffic.Seed}
			if err := p.setProfile(&x, profile); err != nil {
				return err
			}
			c := report.Case{Name: cmp.Or(p.Name, profile), Drawn: drawn}
			c.Settings = p.describe(x, profile, drawn.Settings)
			p.experiments, p.cases = append(p.experiments, x), append(p.cases, c)
		}
		if err := p.experiments[len(p.experiments)-1].Check(); err != nil {
			return err
		}
	}
	return nil
}

// spellProfiles takes the names that plots show, such as phost and DCTCP, for the profiles' own.
func (p *Plan) spellProfiles() error {
	var names []string
	for _, typed := range p.Profiles {
		name := strings.ToLower(strings.TrimSpace(typed))
		if name == "phost" {
			name = "default"
		}
		if name != "default" && name != "paper" && !isBaseline(name) {
			return fmt.Errorf("%q is not a profile: give %s", typed, ProfileNames)
		}
		names = append(names, name)
	}
	p.Profiles = names
	return nil
}

func (p *Plan) setProfile(x *Experiment, profile string) (err error) {
	agents := p.Agents
	if agents.Profile = profile; isBaseline(profile) {
		agents.Profile = "default" // for its ladder, and for engines that stay idle
	}
	if x.Wakeups, err = agents.Wakeups(); err != nil {
		return err
	}
	if x.Params, err = agents.Params(x.Topology); err != nil {
		return err
	}
	switch {
	case isBaseline(profile):
		return p.setBaseline(x, profile)
	case p.Controller && x.Topology.Pods > 1:
		return errors.New("the controller knows only leaf-spine fabrics, and this is a fat tree")
	case x.Wakeups != nil:
		x.Topology.HostBuffer = udp.WantedBuffer // the send buffer bounds what waits in the host
		x.Direct = agents.direct()
	}
	return nil
}

func (p *Plan) describe(x Experiment, profile string, traffic map[string]string) map[string]string {
	settings := maps.Clone(traffic)
	Describe(x.Topology, settings)
	a := p.Agents
	maps.Copy(settings, map[string]string{
		"topology": p.Layout.Name, "profile": profile, "faults": strings.Join(p.Faults, "; "),
		"policy": a.Policy, "queues": strconv.Itoa(a.Queues), "thresholds": strings.Join(a.Thresholds, ","),
		"paths": strconv.Itoa(x.Params.Paths), "blind": strconv.FormatBool(a.Blind), "jitter": a.Jitter.String(),
		"unknown_sizes": strconv.FormatBool(p.UnknownSizes), "controller": strconv.FormatBool(p.Controller),
		"disable_direct": strconv.FormatBool(a.DisableDirect),
	})
	for tenant, weight := range a.Weights {
		settings["weight_"+tenant] = weight
	}
	maps.DeleteFunc(settings, func(_, v string) bool { return v == "" || v == "false" || v == "0s" })
	describeHost(x.Wakeups, settings)
	describeBaseline(x, settings)
	return settings
}

func describeHost(w *Wakeups, settings map[string]string) {
	if settings["host"] = idealHost; w != nil {
		settings["host"], settings["lateness"], settings["busy_poll"] = agentHost, w.Lateness.String(), time.Duration(w.BusyPoll).String()
	}
}

// Run simulates a prepared plan on all cores. The table goes to out.
func (p *Plan) Run(ctx context.Context, out io.Writer) error {
	series := report.Series{Title: "phost sim", Cases: p.cases, Parallel: true, Files: p.Files, Remarks: remarks}
	return series.Run(ctx, out, func(i int, progress func(done float64)) (*result.Run, error) {
		r, err := Run(ctx, p.experiments[i], progress)
		if err == nil {
			r.Name, r.Settings = p.cases[i].Name, p.cases[i].Settings
		}
		return r, err
	})
}

func remarks(r *result.Run, took time.Duration) []string {
	packets := r.Counters[result.DataPackets]
	lines := []string{fmt.Sprintf("%d data packets in %v, %.0f a second", packets, took.Round(time.Millisecond), float64(packets)/took.Seconds())}
	if offered := r.Counters[LateOffer]; offered > 0 {
		midway, final := r.Counters[MidwayBacklog], r.Counters[FinalBacklog]
		lines = append(lines, fmt.Sprintf("backlog of %s midway and %s at the last arrival: in between, deliveries were %.1f%% of arrivals",
			result.FormatBytes(float64(midway)), result.FormatBytes(float64(final)), 100-100*float64(final-midway)/float64(offered)))
	}
	return lines
}
