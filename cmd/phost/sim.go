package main

import (
	"cmp"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/internal/experiment/sim"
	"github.com/phost-transport/phost/internal/experiment/sim/fabric"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/input/policy"
	"github.com/phost-transport/phost/internal/linux/busypoll"
)

func init() { commands = append(commands, newSimCommand) }

func newSimCommand() *cobra.Command {
	p := sim.Plan{Traffic: workload.Traffic{Pattern: workload.AllToAll}}
	layoutFlags := newLayoutFlags(&p.Layout)
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Run the agent's engine on a simulated fabric, against baselines",
		Long: `Run the agent's engine on a simulated leaf-spine fabric, packet by packet.

A flow is timed from its arrival until its final ACK reaches its source. The
table has the mean and percentiles of that time, and then of the slowdown: that
time over the one on an idle fabric. Here a load counts headers too. The seed
fixes the result. The exit status is 1 if a flow failed or never ended.

Topologies, which the flags from --hosts to --store-and-forward change:
  paper   pHost's: 144 hosts at 10gbit, full bandwidth, round trip 2.9us, spraying
  pias    PIAS's: the same links, round trip 85.2us, spraying
  capton  CAPTON's: 144 hosts at 10gbit, 3:1, round trip 85.2us, spraying
  detail  DeTail's fat tree: 128 hosts at 1gbit in 4 pods, 4:1, ECMP
  lab     like the default lab: 4 hosts at 1gbit, ECMP`,
		Example: `  phost sim --profile default,paper --workload imc10 --load 0.6
  phost sim --host agent --profile default,pfabric --workload websearch --flows 2000
  phost sim --topology pias --profile default,dctcp,pias --load 0.5,0.8 --seed 1-3 --plots plots
  phost sim --topology paper --trace flows.csv --flows-out times.csv
  phost sim --balance ecmp --fault "1ms leaf1 spine2 slow 4gbit" --report report.html`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cmp.Or(refuseZeros(layoutFlags), checkInputsKept(p.Traffic, p.Files)); err != nil {
				return err
			}
			if err := drawFlows(cmd.Context(), p.Prepare); err != nil {
				return err
			}
			return p.Run(cmd.Context(), cmd.OutOrStdout())
		},
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.AddFlagSet(layoutFlags)
	cmd.MarkFlagsMutuallyExclusive("uplink-rate", "oversubscription")
	f.StringArrayVar(&p.Faults, "fault", nil, "a `change` to a link during the run (repeatable): "+fabric.FaultSyntax)
	addTrafficFlags(cmd, &p.Traffic, &p.Sweep, fmt.Sprintf("if not set, until %d have", sim.DefaultFlows))
	f.BoolVar(&p.UnknownSizes, "unknown-sizes", false, "announce no sizes, so that flows go down the ladder")
	f.DurationVar(&p.Drain, "drain", 0, "how long flows may take after the last arrival (if not set, ample)")
	f.StringSliceVar(&p.Profiles, "profile", []string{"default"}, sim.ProfileNames+"; with several `names`, each runs the same flows")
	f.DurationVar(&p.MinRTO, "min-rto", sim.DefaultMinRTO, "least retransmission timeout of dctcp, pias and newreno")
	addSimAgentFlags(f, &p.Agents)
	f.BoolVar(&p.Controller, "controller", false, "run CAPTON's controller on the first host, and have long flows ask it")
	f.StringVar(&p.Name, "name", "", "what to call the run (if not set, its profile)")
	addFileFlags(cmd, &p.Files)
	return cmd
}

// refuseZeros refuses a zero that was typed, which would pass for a flag that is not set.
func refuseZeros(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(f *pflag.Flag) {
		if text := f.Value.String(); f.Changed && (text == "0" || text == "0s") {
			err = usagef("--%s must be above 0; leave it out to keep the topology's", f.Name)
		}
	})
	return err
}

func newLayoutFlags(l *sim.Layout) *pflag.FlagSet {
	f := pflag.NewFlagSet("layout", pflag.ContinueOnError)
	f.SortFlags = false
	f.StringVar(&l.Name, "topology", "paper", sim.TopologyNames)
	f.IntVar(&l.Hosts, "hosts", 0, "hosts in all")
	f.IntVar(&l.Leaves, "leaves", 0, "leaf switches")
	f.IntVar(&l.Spines, "spines", 0, "spine switches, in each pod of a fat tree")
	f.Var(&l.LinkRate, "link-rate", "rate of a host's link")
	f.Var(&l.UplinkRate, "uplink-rate", "rate of a leaf's link to a spine")
	f.Float64Var(&l.Oversubscription, "oversubscription", 0, "a leaf's host capacity over its uplink capacity")
	f.DurationVar(&l.Delay, "delay", 0, "one-way delay of a host's link")
	f.DurationVar(&l.UplinkDelay, "uplink-delay", 0, "one-way delay of a leaf's link to a spine")
	f.Var(&l.Buffer, "buffer", "capacity of a port, shared by its priorities")
	f.Var(&l.ECN, "ecn", "mark packets when a switch port holds this much")
	f.StringVar(&l.Balance, "balance", "", "how a leaf chooses an uplink: spray, ecmp, or detail for DeTail's lossless switch")
	f.BoolVar(&l.StoreAndForward, "store-and-forward", false, "switches wait for a whole packet")
	return f
}

func addSimAgentFlags(f *pflag.FlagSet, a *sim.Agents) {
	f.StringVar(&a.Host, "host", "ideal", "ideal, as in the papers, or agent: the agent's parameters, headers and batches, on a host that wakes late")
	f.StringVar(&a.Lateness, "lateness", "", "how late --host agent wakes: "+sim.LatenessSyntax)
	f.Func("busy-poll", fmt.Sprintf("the `duration` that --host agent polls for before it sleeps (if not set, the agent's %v)", busypoll.Default), func(text string) error {
		poll, err := time.ParseDuration(text)
		a.BusyPoll = &poll
		return err
	})
	f.BoolVar(&a.DisableDirect, "disable-direct", false, "send every flow of --host agent through the agents, as the agent's disable_direct does")
	f.StringVar(&a.Policy, "policy", "srpt", "who goes first: "+policy.Names())
	f.StringToStringVar(&a.Weights, "weights", nil, "tenants' `weights` under --policy fair, as in a=3,b=1")
	f.IntVar(&a.Queues, "queues", dscp.Levels, "priority queues that agents use, 2 to 8")
	f.StringSliceVar(&a.Thresholds, "thresholds", nil, "demotion thresholds for flows of unknown size, as rising `sizes`")
	f.IntVar(&a.Paths, "paths", 0, "source ports that a host sprays over (if not set, 16 with --balance ecmp or --host agent, and else 1)")
	f.BoolVar(&a.Blind, "blind", false, "spray over every path, even slow or dead ones")
	f.DurationVar(&a.Jitter, "jitter", 0, "give ideal hosts the batches and timers of one that runs this late, such as 200us")
}
