package statusview

import (
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/status"
)

func directSample(seconds float64, sent int64, directly uint64) *status.Status {
	s := sample(seconds, sent)
	s.Direct = &status.Direct{Enabled: true, Open: 2, SentBytes: directly, Fallbacks: map[string]uint64{"loss": 1, "blocked": 3, "peer": 0}}
	return s
}

// written returns what Write printed, with single spaces between columns.
func written(t *testing.T, s *status.Status) string {
	var out strings.Builder
	if err := Write(&out, s); err != nil {
		t.Fatal(err)
	}
	return strings.Join(strings.Fields(out.String()), " ")
}

func TestStatusShowsTheDirectPath(t *testing.T) {
	s := directSample(1, 1000, 250)
	s.Counters.ReceivedBytes[0], s.Direct.ReceivedBytes = 1e6, 100
	wantInOrder(t, written(t, s), "direct 2 open; 25% of bytes out, <1% in; fallbacks: 3 blocked, 1 loss tokens")
	s.Direct.Enabled = false
	wantInOrder(t, written(t, s), "direct off tokens")
}

func TestWatchShowsTheDirectShareSinceTheLastFrame(t *testing.T) {
	text, err := watch(t, directSample(1, 1000, 100), directSample(2, 2000, 1000), directSample(3, 2000, 1000))
	if err != nil {
		t.Fatal(err)
	}
	wantInOrder(t, text, "; 10% of bytes out, 0% in", "; 90% of bytes out", "; 0% of bytes out")
}

func TestOlderAgentHasNoDirectLine(t *testing.T) {
	old := sample(1, 1000)
	text, err := watch(t, old)
	if err != nil {
		t.Fatal(err)
	}
	if text += written(t, old); strings.Contains(text, "direct") {
		t.Errorf("got %s", text)
	}
}

func TestDirectLineCountsTowardsTheHeight(t *testing.T) {
	lines := func(s *status.Status) int {
		for len(s.Streams) < 100 {
			s.Streams = append(s.Streams, s.Streams[0])
		}
		var frame strings.Builder
		newView(nil, s).write(&frame, 24)
		return strings.Count(frame.String(), "\n")
	}
	if with, without := lines(directSample(1, 1000, 100)), lines(sample(1, 1000)); with != without {
		t.Errorf("%d lines with it, and %d without", with, without)
	}
}
