package main

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/phost-transport/phost/internal/experiment/result"
)

// figure is something that a measure yields.
type figure struct {
	name   string
	format func(float64) string
}

var (
	bulkRate   = &figure{"bulk rate", result.FormatRate}
	bulkCPU    = &figure{"CPU per byte", func(ns float64) string { return result.FormatNumber(ns) + " ns" }}
	routedRate = &figure{"routed rate", result.FormatRate}
	roundTrip  = &figure{"round trip", result.FormatMicros}
	shortFlows = &figure{"new flows a second", result.FormatNumber}
	localFlow  = &figure{"4 MB in one host", result.FormatMicros}
	figures    = slices.Concat([]*figure{bulkRate, bulkCPU, routedRate, roundTrip, shortFlows, localFlow}, fanInFigures())
)

// values is one sample.
type values map[*figure]float64

func (v values) String() string {
	var parts []string
	for _, f := range figures {
		if x, ok := v[f]; ok {
			parts = append(parts, f.name+" "+f.format(x))
		}
	}
	return strings.Join(parts, ", ")
}

type cell struct {
	figure    *figure
	transport string
}

// samples holds each cell's value in each round.
type samples map[cell]map[int]float64

func (s samples) add(transport string, round int, v values) {
	for f, x := range v {
		c := cell{f, transport}
		if s[c] == nil {
			s[c] = map[int]float64{}
		}
		s[c][round] = x
	}
}

func (s samples) table(transports []string) result.Table {
	t := result.Table{Labels: 2, Header: []string{"figure", "transport", "median", "least", "most", "rounds", "to cubic", "to cubic+dscp"}}
	for _, f := range figures {
		for _, transport := range transports {
			if s[cell{f, transport}] != nil {
				t.Rows = append(t.Rows, s.row(f, transport))
			}
		}
	}
	return t
}

func (s samples) row(f *figure, transport string) []string {
	own := slices.Collect(maps.Values(s[cell{f, transport}]))
	return []string{
		f.name, transport, f.format(median(own)), f.format(slices.Min(own)), f.format(slices.Max(own)), strconv.Itoa(len(own)),
		s.ratio(f, transport, "cubic"), s.ratio(f, transport, "cubic+dscp"),
	}
}

// ratio returns the median of each round's ratio to another transport.
func (s samples) ratio(f *figure, transport, to string) string {
	var ratios []float64
	for round, x := range s[cell{f, transport}] {
		if other, ok := s[cell{f, to}][round]; ok {
			ratios = append(ratios, x/other)
		}
	}
	if len(ratios) == 0 {
		return "-"
	}
	return result.FormatNumber(median(ratios))
}

func median(x []float64) float64 {
	slices.Sort(x)
	return (x[(len(x)-1)/2] + x[len(x)/2]) / 2
}
