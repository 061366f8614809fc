// Command measure times gRPC calls over phost and over TCP. scripts/measure/grpc.sh
// runs it in the lab, and docs/grpc.md describes the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math"
	"net"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
)

func main() {
	log.SetFlags(0)
	server := flag.String("server", "", "the `host` to call; without it, be the server")
	rounds := flag.Int("rounds", 5, "rounds, each of which takes every sample over every transport")
	length := flag.Duration("duration", time.Second, "length of a sample with large calls; the others take a third")
	only := flag.String("only", "", "take only the samples whose name has this `text`")
	flag.Parse()
	chosen := slices.DeleteFunc(workloads, func(w workload) bool { return !strings.Contains(w.name, *only) })
	if flag.NArg() > 0 || *rounds < 1 || *length <= 0 || len(chosen) == 0 {
		log.Print("measure: give only flags, with positive rounds and duration, and a text that some sample's name has")
		os.Exit(2)
	}
	var err error
	if *server == "" {
		err = serve()
	} else {
		err = compare(*server, chosen, *rounds, *length)
	}
	if err != nil {
		log.Fatal("measure: ", err)
	}
}

func serve() error {
	failed := make(chan error)
	for _, t := range transports {
		l, err := t.listen(context.Background())
		if err != nil {
			return err
		}
		go func() { failed <- newServer().Serve(l) }()
	}
	return <-failed
}

// row is one figure: its value in each round, for each transport.
type row struct {
	name   string
	values [len(transports)][]float64
}

func compare(host string, workloads []workload, rounds int, length time.Duration) error {
	var rows []*row
	for round := range rounds {
		for _, w := range workloads {
			for i := range transports {
				turn := (i + round) % len(transports)
				t := transports[turn]
				figures, err := sample(t, host, w, length)
				if err != nil {
					return fmt.Errorf("%s over %s: %w", w.name, t.name, err)
				}
				log.Printf("round %d  %-11s %-5s  %v", round+1, w.name, t.name, figures)
				for _, f := range figures {
					r := findRow(&rows, w.name+": "+f.name)
					r.values[turn] = append(r.values[turn], f.value)
				}
			}
		}
	}
	return printTable(rows)
}

func sample(t transport, host string, w workload, length time.Duration) ([]figure, error) {
	channel, err := t.dial(net.JoinHostPort(host, fmt.Sprint(port)))
	if err != nil {
		return nil, err
	}
	figures, err := w.run(channel, length)
	return figures, errors.Join(err, channel.Close())
}

func findRow(rows *[]*row, name string) *row {
	if i := slices.IndexFunc(*rows, func(r *row) bool { return r.name == name }); i >= 0 {
		return (*rows)[i]
	}
	r := &row{name: name}
	*rows = append(*rows, r)
	return r
}

// printTable gives the median and the range of the rounds, and of each round's ratio.
func printTable(rows []*row) error {
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintf(out, "\t%s\t%s\tratio\n", transports[0].name, transports[1].name)
	for _, r := range rows {
		var ratios []float64
		for round, value := range r.values[0] {
			ratios = append(ratios, value/r.values[1][round])
		}
		fmt.Fprintf(out, "%s\t%s\t%s\t%s\n", r.name, spread(r.values[0], 0), spread(r.values[1], 0), spread(ratios, 3))
	}
	return out.Flush()
}

func spread(values []float64, decimals int) string {
	return fmt.Sprintf("%.*f (%.*f to %.*f)", decimals, quantile(values, 0.5), decimals, slices.Min(values), decimals, slices.Max(values))
}

func quantile(values []float64, q float64) float64 {
	sorted, at := slices.Sorted(slices.Values(values)), q*float64(len(values)-1)
	below, above := sorted[int(at)], sorted[int(math.Ceil(at))]
	return below + (above-below)*(at-math.Floor(at))
}
