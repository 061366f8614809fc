package report

import (
	"bytes"
	"compress/zlib"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/plot"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// run returns n flows of 1 KB, 2 KB and so on, all with the given slowdown.
func run(name, load string, n int, slowdown time.Duration) *result.Run {
	r := &result.Run{Name: name, Settings: map[string]string{"load": load}}
	for i := range n {
		ideal := time.Duration(i+1) * time.Microsecond
		r.Flows = append(r.Flows, result.Flow{Flow: workload.Flow{Src: 1, Bytes: int64(i+1) * 1000}, FCT: slowdown * ideal, Ideal: ideal})
	}
	return r
}

func find(t *testing.T, r *Report, id string) chart {
	t.Helper()
	i := slices.IndexFunc(r.figures, func(p figure) bool { return p.id == id })
	if i < 0 {
		t.Fatalf("no plot %s", id)
	}
	return r.figures[i].charts[0]
}

func TestComparisonPlotsTheFlows(t *testing.T) {
	a := run("a", "0.5", 1000, 3)
	a.Timeline = &result.Timeline{Interval: result.Micros(time.Second), Bytes: []int64{125e6}}
	r := Compare("", []*result.Run{a})
	for _, q := range find(t, r, "slowdown-p99").lines[0].points {
		if q.y != 3 {
			t.Errorf("slowdown %v at %v bytes, want 3", q.y, q.x)
		}
	}
	for id, want := range map[string]point{"small-cdf": {300, 100}, "small-tail": {300, 1}, "all-cdf": {3000, 100}, "goodput": {0.5e6, 1e9}} {
		if points := find(t, r, id).lines[0].points; points[len(points)-1] != want {
			t.Errorf("%s ends at %v, want %v", id, points[len(points)-1], want)
		}
	}
}

func TestPageSizeDoesNotGrowWithFlows(t *testing.T) {
	if n := len(Compare("", []*result.Run{run("a", "", 50000, 2)}).HTML()); n > 150e3 {
		t.Errorf("%d bytes", n)
	}
}

func TestNamesakesAreToldApart(t *testing.T) {
	var names []string
	for _, r := range Compare("", []*result.Run{run("a", "0.5", 1, 1), run("a", "0.8", 1, 1), run("b", "0.5", 1, 1), run("b", "0.5", 1, 1)}).runs(byName) {
		names = append(names, r.Name)
	}
	if want := []string{"a (load: 0.5)", "a (load: 0.8)", "b", "b #2"}; !slices.Equal(names, want) {
		t.Errorf("got %q, want %q", names, want)
	}
}

func TestSweep(t *testing.T) {
	runs := []*result.Run{run("a", "72KB", 5, 4), run("b", "6KB", 5, 9), run("a", "6KB", 5, 2)}
	r, err := Sweep("", "load", "", runs)
	if err != nil {
		t.Fatal(err)
	}
	if got, want := find(t, r, "mean-slowdown").lines[0].points, []point{{6e3, 2}, {72e3, 4}}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if _, err := Sweep("", "queue", "", runs); err == nil || !strings.Contains(err.Error(), "load: 72KB") {
		t.Errorf("an unknown setting gave %v", err)
	}
}

func TestPanelsHaveTitlesForAReader(t *testing.T) {
	a := run("a", "0.5", 5, 2)
	a.Settings["workload"], a.Settings["buffer"] = "websearch", "6KB"
	for key, want := range map[string]string{"workload": "Web Search", "buffer": "Buffer 6KB"} {
		r, err := Sweep("", "load", key, []*result.Run{a})
		testkit.Check(t, err)
		if got := find(t, r, "overview").title; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	const hostile = "</svg><script>\x00&/../"
	a := run(hostile, "1", 1, 1)
	a.Settings[hostile], a.Warnings, a.Counters = hostile, []string{hostile}, map[string]int64{"drops_" + hostile: 1}
	r, _ := Sweep(hostile, "load", "", []*result.Run{a})
	if html := r.HTML(); strings.Contains(html, "<script") || !strings.Contains(html, "&lt;script") {
		t.Errorf("the name is not escaped in\n%s", html)
	}
	dir := t.TempDir()
	if err := r.SavePlots(dir); err != nil {
		t.Fatal(err)
	}
	files, _ := filepath.Glob(dir + "/*.svg")
	if len(files) != len(r.figures) {
		t.Errorf("%d plots made the files %q", len(r.figures), files)
	}
	for _, file := range files {
		data, _ := os.ReadFile(file)
		var err error
		for decoder := xml.NewDecoder(strings.NewReader(string(data))); err == nil; {
			_, err = decoder.Token()
		}
		if !errors.Is(err, io.EOF) {
			t.Errorf("%s: %v", file, err)
		}
	}
}

func FuzzAxis(f *testing.F) {
	f.Add(0.0, 0.0, false)
	f.Add(0.5, 0.9, false)
	f.Add(1.0, 1.0, true)
	f.Add(0.03, 7e8, true)
	f.Fuzz(func(t *testing.T, lo, hi float64, log bool) {
		a := axis{scale: linear}
		if log {
			a.scale = logarithmic
		}
		if !a.holds(lo) || !a.holds(hi) || lo > hi {
			return
		}
		got := plot.New().X
		a.fit(&got, lo, hi)
		ticks := slices.DeleteFunc(got.Tick.Marker.Ticks(got.Min, got.Max), plot.Tick.IsMinor)
		if len(ticks) < 2 || len(ticks) > 9 || got.Min > lo || got.Max < hi {
			t.Errorf("%v to %v gave %v to %v, with %v", lo, hi, got.Min, got.Max, ticks)
		}
	})
}

func TestSeedsGiveAMeanAndASpread(t *testing.T) {
	var runs []*result.Run
	for i, slowdown := range []time.Duration{2, 3, 7} {
		r := run("default", "0.5", 5, slowdown)
		r.Fabric, r.Settings["seed"] = "simulation", fmt.Sprint(i)
		runs = append(runs, r)
	}
	r, err := Sweep("", "load", "", runs)
	testkit.Check(t, err)
	if want := "\nphost,0.5,4,2,7,"; !strings.Contains(string(r.figures[0].csv()), want) {
		t.Errorf("no row %q in\n%s", want, r.figures[0].csv())
	}
	for _, r := range []*Report{r, Compare("", runs)} {
		var text strings.Builder
		testkit.Check(t, r.WriteText(&text))
		if !strings.Contains(text.String(), "4.00 ±75%") {
			t.Errorf("no spread in\n%s", &text)
		}
	}
	if seeds := find(t, Compare("", runs), "slowdown-p50").lines[0].seeds; seeds["2"][0].y != 7 {
		t.Errorf("the seeds' own lines are %v", seeds)
	}
}

func TestPageOpensWithTheResultAndUsesPlainNames(t *testing.T) {
	a, b := run("default", "0.5", 3, 2), run("cubic", "0.5", 3, 5)
	a.Fabric, a.Counters, b.CPULimited = "simulation", map[string]int64{"drops_4_leaf_down": 3}, true
	r := Compare("", []*result.Run{a, b})
	page := r.HTML()
	for _, want := range []string{"took on average 4.00\u00a0µs with phost and 10.0\u00a0µs with TCP Cubic", "p99 slowdown", "drops at leaf downlinks"} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	for _, f := range r.figures {
		if svg := string(f.svg()); !strings.Contains(svg, "Limited by the CPU") || !strings.Contains(svg, "--link-rate") || !strings.Contains(svg, ">phost<") {
			t.Errorf("%s lacks the legend or the note on the CPU", f.id)
		}
	}
}

func TestPlotsAndThePageSayThatFlowsFailed(t *testing.T) {
	runs := []*result.Run{run("sound", "0.1", 3, 1)}
	for load := range 5 {
		runs = append(runs, run("broken", fmt.Sprint(load), 3, 1))
		runs[load+1].Flows[0].Error = "reset"
	}
	r, err := Sweep("", "load", "", runs)
	testkit.Check(t, err)
	const want = "Some flows failed, so times are lower bounds: broken."
	if !strings.Contains(string(r.figures[0].svg()), want) || !strings.Contains(r.HTML(), "There are 5 notes on the runs. "+want) {
		t.Errorf("the plot or the page lacks %q", want)
	}
}

func TestPDFSpellsMicroseconds(t *testing.T) {
	data, err := Compare("", []*result.Run{run("a", "", 9, 2)}).figures[0].pdf()
	testkit.Check(t, err)
	_, stream, _ := bytes.Cut(data, []byte("stream\n"))
	page, err := zlib.NewReader(bytes.NewReader(stream))
	testkit.Check(t, err)
	if text, _ := io.ReadAll(page); !bytes.Contains(text, []byte("(\xb5s")) {
		t.Errorf("no µs in Windows-1252 in %q", text)
	}
}
