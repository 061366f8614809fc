// Command compare measures phost beside kernel TCP, quic-go and raw UDP. It is
// a module of its own so that quic-go stays out of phost's.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/phost-transport/phost/internal/experiment/lab"
)

const usage = `Usage: scripts/compare.sh [flags]

Each round takes every measure over every transport, in an order that rotates.
The table has the median and the range over the rounds, and the median of each
round's ratio to plain Cubic, and to Cubic with marks.

Transports:
  phost       through the agents' sockets
  embedded    the agent inside the application
  keyed       through the agents' sockets, encrypted (the veth pair, fan-in and rpc only)
  cubic       kernel TCP
  cubic+dscp  kernel TCP with the DSCP set from each flow's size (in the lab only)
  quic        quic-go, which always encrypts (the veth pair and fan-in only)
  udp         batched UDP with no reliability or flow control (bulk, routed and rtt only)

Measures, between two namespaces on one unshaped veth pair at MTU 1500:
  bulk    the rate of one flow, and the CPU time of all its processes per byte
  rtt     the median round trip of 100 bytes
  short   exchanges a second, each on a new connection, 64 at a time
with an unshaped router between the two:
  routed  the rate of one flow
within one host, whose link has 1 Gbit/s:
  local   the median time of a 4 MB answer
and in the lab, where three servers answer one client at 1 Gbit/s:
  fan-in  IMC10 sizes, load 0.6
  busy    the same beside two processes that never sleep
  sparse  answers of one packet, 1,000 a second
  rpc     the sizes of --rpc-sizes, load 0.15
Their CPU is the time of all agents and programs, with their warm-up, over the sample's length.

For a quick look: scripts/compare.sh -m rtt -t phost,cubic -n 1

Flags:
`

var (
	allTransports = []string{"phost", "embedded", "keyed", "cubic", "cubic+dscp", "quic", "udp"}
	allMeasures   = []string{"bulk", "routed", "rtt", "short", "local", "fan-in", "busy", "sparse", "rpc"}
)

// options is the command line.
type options struct {
	transports, measures []string
	rounds               int
	duration, fanIn      time.Duration
	phost, rpcSizes      string
	settings             []string
}

func main() {
	if len(os.Args) > 1 && os.Args[1] == peerCommand {
		exit(runPeer(os.Args[2]))
	}
	if len(os.Args) > 1 && os.Args[1] == busyCommand {
		exit(runBusyLoop(os.Args[2]))
	}
	o, err := parseFlags()
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(2)
	}
	ctx, _ := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	if lab.Privileged() {
		exit(o.run(ctx))
	}
	status, err := lab.Rerun(ctx)
	if err != nil {
		exit(err)
	}
	os.Exit(status)
}

func exit(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func parseFlags() (*options, error) {
	var o options
	self, _ := os.Executable() // without it, the default below is not found
	pflag.StringSliceVarP(&o.transports, "transport", "t", allTransports, "transports to compare")
	pflag.StringSliceVarP(&o.measures, "measure", "m", allMeasures, "measures to take")
	pflag.IntVarP(&o.rounds, "rounds", "n", 5, "rounds")
	pflag.DurationVarP(&o.duration, "duration", "d", time.Second, "length of any other sample")
	pflag.DurationVar(&o.fanIn, "fan-in-duration", 5*time.Second, "length of a sample in the lab")
	pflag.StringVar(&o.rpcSizes, "rpc-sizes", "googlerpc", "the workload of the rpc measure: a name or a flow-size `FILE`")
	pflag.StringVar(&o.phost, "phost", filepath.Join(filepath.Dir(self), "phost"), "the phost binary that runs the agents")
	pflag.StringArrayVar(&o.settings, "set", nil, "a setting for every agent, as `KEY=VALUE` (repeatable)")
	pflag.Usage = func() { fmt.Fprint(os.Stderr, usage, pflag.CommandLine.FlagUsages()) }
	pflag.Parse()
	if pflag.NArg() > 0 || o.rounds < 1 || o.duration <= 0 || o.fanIn <= 0 || len(o.transports) == 0 {
		return nil, errors.New("give only flags, with at least one transport, and positive rounds and durations")
	}
	return &o, errors.Join(checkNames(o.transports, allTransports), checkNames(o.measures, allMeasures))
}

func checkNames(names, known []string) error {
	for _, name := range names {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%q is not one of %v", name, known)
		}
	}
	return nil
}

func applies(measure, transport string) bool {
	switch transport {
	case "udp":
		return measure == "bulk" || measure == "routed" || measure == "rtt"
	case "cubic+dscp":
		return inLab(measure)
	case "embedded":
		return measure != "local" // a host has one agent
	case "keyed", "quic":
		return measure == "fan-in" || measure == "rpc" && transport == "keyed" || !inLab(measure) && measure != "local"
	}
	return true
}

// run prints what it has measured, even after a failure or an interruption.
func (o *options) run(ctx context.Context) error {
	all, failures := samples{}, 0
	defer func() { fmt.Print(all.table(o.transports)) }()
	for round := range o.rounds {
		for _, measure := range o.measures {
			for i := range o.transports {
				transport := o.transports[(i+round)%len(o.transports)]
				if !applies(measure, transport) {
					continue
				}
				values, err := o.sample(ctx, measure, transport, round)
				if ctx.Err() != nil {
					return errors.New("interrupted")
				}
				all.add(transport, round, values)
				outcome := values.String()
				if err != nil {
					outcome, failures = "FAILED: "+err.Error(), failures+1
				}
				fmt.Fprintf(os.Stderr, "round %d  %-6s  %-10s  %s\n", round+1, measure, transport, outcome)
			}
		}
	}
	if failures > 0 {
		return fmt.Errorf("%d samples failed, and are missing from the table", failures)
	}
	return nil
}
