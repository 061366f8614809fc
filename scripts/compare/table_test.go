package main

import (
	"slices"
	"testing"
)

func TestRatiosArePairedByRound(t *testing.T) {
	s := samples{}
	for round, pair := range [][2]float64{{10, 100}, {40, 10}, {30, 10}} {
		s.add("phost", round, values{roundTrip: pair[0]})
		s.add("cubic", round, values{roundTrip: pair[1]})
	}
	s.add("cubic+dscp", 1, values{roundTrip: 20})
	s.add("phost", 3, values{roundTrip: 20})
	want := []string{"round trip", "phost", "25.0 us", "10.0 us", "40.0 us", "4", "3.00", "2.00"}
	if got := s.row(roundTrip, "phost"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
