package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/phost-transport/phost/internal/experiment/report"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

// addTrafficFlags adds the flags that describe an experiment's flows.
func addTrafficFlags(cmd *cobra.Command, t *workload.Traffic, sweep *workload.Sweep, defaultLength string) {
	f := cmd.Flags()
	f.Var(&t.Pattern, "pattern", workload.Patterns)
	f.StringVar(&t.Workload, "workload", "", "flow `sizes`: "+workload.Names+" (if not set, imc10, or DeTail's for a workflow)")
	addFormatFlags(f, &t.Format)
	sweep.Loads, sweep.Seeds = []float64{0.6}, []uint64{1}
	addLoadsFlag(cmd, t, sweep)
	f.Float64Var(&t.Sigma, "sigma", 0, "make the gaps between arrivals at a host lognormal, with this sigma (if not set, Poisson arrivals)")
	f.BoolVar(&t.Shuffle, "shuffle-hosts", false, "give the pattern's roles, such as front end, to hosts at random")
	f.DurationVar(&t.Duration, "duration", 0, "how long flows arrive ("+defaultLength+")")
	f.IntVar(&t.Flows, "flows", 0, "stop after this many flows, rounded up to a whole job")
	f.IntVar(&t.Fanout, "fanout", 0, "flows in an incast or a workflow (if not set, all other hosts, or DeTail's numbers)")
	f.Var(listFlag[uint64]{&sweep.Seeds, workload.ParseSeeds}, "seed", "the `seed` that fixes the flows; a list such as 1,2,3 or 1-5 runs each, and shows the spread")
	f.StringArrayVar(&t.Classes, "class", nil, "a stream of arrivals with its own `settings` (repeatable): any of "+workload.ClassSyntax)
	f.DurationVar(&t.DeadlineMean, "deadline-mean", 0, "give flows exponential deadlines with this mean, at least 1.25 times their ideal time")
	f.StringVar(&t.Trace, "trace", "", "run the flows in this `file`: CSV with start_us,src,dst,bytes, or of HPCC, ConWeave, htsim or the pHost simulator")
	f.Var(&t.TimeUnit, "time-unit", "unit of a trace's times, where the file states none: ps, ns, us, ms or s")
	for _, drawn := range []string{"pattern", "workload", "unit", "sampling", "load", "duration", "flows", "fanout", "sigma", "shuffle-hosts", "class"} {
		cmd.MarkFlagsMutuallyExclusive("trace", drawn)
	}
}

// addLoadsFlag refuses a likely percentage only once the other flags are known. A single flow
// has no load, and a high one is the way to have it start at once.
func addLoadsFlag(cmd *cobra.Command, t *workload.Traffic, sweep *workload.Sweep) {
	var likely workload.LikelyPercentError
	parse := func(text string) ([]float64, error) {
		load, err := workload.ParseLoad(text)
		if errors.As(err, &likely) {
			err = nil
		}
		return []float64{load}, err
	}
	cmd.Flags().Var(listFlag[float64]{&sweep.Loads, parse}, "load", "payload offered to each receiving host, as a `share` of its link; a list such as 0.5,0.8 runs each")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if t.Flows != 1 && slices.Contains(sweep.Loads, float64(likely)) {
			return usagef("--load: %v", likely)
		}
		return nil
	}
}

// addFileFlags adds the flags that say where an experiment's results go.
func addFileFlags(cmd *cobra.Command, files *report.Files) {
	f := cmd.Flags()
	f.StringVar(&files.JSON, "out", "", "write the results to this JSON `file`, for phost report")
	f.StringVar(&files.CSV, "flows-out", "", "write a row for each flow to this CSV `file`")
	f.StringVar(&files.Page, "report", "", "write a page with plots to this HTML `file`")
	f.StringVar(&files.Plots, "plots", "", plotsHelp)
}

// checkInputsKept refuses to write results over a file that the traffic comes from, or over each other.
func checkInputsKept(t workload.Traffic, files report.Files) error {
	var taken []string
	for _, out := range []string{files.JSON, files.CSV, files.Page} {
		info, err := os.Stat(out)
		switch {
		case isSameFile(out, t.Trace) || isSameFile(out, t.Workload):
			return usagef("the results would overwrite the input file %s", out)
		case out == "" || err == nil && !info.Mode().IsRegular(): // such as /dev/null
		case slices.Contains(taken, filepath.Clean(out)):
			return usagef("two kinds of result would be written to %s: give each its own file", out)
		}
		taken = append(taken, filepath.Clean(out))
	}
	return nil
}

const plotsHelp = "write each plot as SVG and PDF, with its data as CSV, in this `folder`"

// drawFlows runs draw, whose errors are wrong usage, and says so if it takes a while.
func drawFlows(ctx context.Context, draw func() error) error {
	defer time.AfterFunc(time.Second, func() { fmt.Fprintln(os.Stderr, "preparing the flows") }).Stop()
	return untilInterrupted(ctx, func() error {
		if err := draw(); err != nil {
			return usageError{err}
		}
		return nil
	})
}
