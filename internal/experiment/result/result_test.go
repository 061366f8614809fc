package result

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/experiment/workload"
)

const ms = time.Millisecond

func sample() *Run {
	return &Run{
		Name: "=x\x1b", Fabric: "lab", LinkRate: 1e9, Settings: map[string]string{"load": "0.6"},
		Counters: map[string]int64{"drops_leaf": 2, "drops_host": 1, SentBytes: 200, ResentBytes: 1},
		Timeline: &Timeline{Micros(ms), []int64{1, 2}},
		Flows: []Flow{
			{Flow: workload.Flow{Src: 1, Bytes: 100e3, Tenant: "a", Deadline: 2 * ms, Job: 1}, FCT: 2 * ms, Ideal: ms},
			{Flow: workload.Flow{Src: 2, Start: ms, Bytes: 300e3, Tenant: "b", Deadline: 2 * ms, Job: 1}, FCT: 3 * ms, Ideal: ms},
			{Flow: workload.Flow{Src: 1, Start: 5 * ms, Bytes: 10, Tenant: "a", Deadline: time.Second}, FCT: 1, Ideal: ms, Error: "reset"},
			{Flow: workload.Flow{Src: 1, Start: 6 * ms, Bytes: 20e6, Tenant: "b", Priority: 7}, FCT: 194 * ms, Ideal: 97 * ms},
		},
	}
}

func TestPercentilesAreByNearestRank(t *testing.T) {
	var values []float64
	for i := 1000; i > 0; i-- {
		values = append(values, float64(i))
	}
	if got, want := Describe(values), (Stats{500.5, 500, 990, 999}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestSummary(t *testing.T) {
	s := sample().Summarize()
	for name, c := range map[string][2]float64{
		"small flows":                     {float64(s.Small.Count), 2},
		"failed flows":                    {float64(s.All.Failed), 1},
		"a failed flow lasts to the end":  {s.Small.FCT.P99, 195000},
		"slowdown":                        {s.Medium.Slowdown.Mean, 3},
		"a job spans its flows":           {s.Jobs.FCT.Mean, 4000},
		"goodput leaves out failed bytes": {s.Goodput, 20.4e6 * 8 / 0.2},
		"deadlines":                       {float64(s.Deadlines), 3},
		"a failed flow misses":            {float64(s.DeadlinesMet), 1},
		"shares stop at the last arrival": {s.Tenants[0].Share, 0.25},
		"priorities":                      {s.Priorities[1].FCT.Mean, 194000},
	} {
		if c[0] != c[1] {
			t.Errorf("%s: got %v, want %v", name, c[0], c[1])
		}
	}
}

func TestMeasuredTenantBytesWin(t *testing.T) {
	r := sample()
	r.TenantBytes = map[string]int64{"a": 9, "b": 1}
	if share := r.Summarize().Tenants[0].Share; share != 0.9 {
		t.Errorf("share %v", share)
	}
}

func TestJSONRoundTrip(t *testing.T) {
	var b bytes.Buffer
	if err := WriteJSON(&b, sample()); err != nil {
		t.Fatal(err)
	}
	if runs, err := ReadJSON(&b); err != nil || !reflect.DeepEqual(runs, []*Run{sample()}) {
		t.Errorf("got %+v, %v", runs, err)
	}
}

func TestReadJSONNamesTheFault(t *testing.T) {
	const head = `{"format":"phost-result","version":1,"runs":`
	for text, want := range map[string]string{
		"src,dst":                               "not a result file",
		"{}":                                    "not a result file",
		`{"format":"phost-result","version":2}`: "version 2",
		head + `[]}`:                            "no runs",
		head + `[null]}`:                        "run 1: it holds no flows",
		head + `[{"flows":[{"bytes":0}]}]}`:     "flow 1 has 0 bytes",
		head + `[{"flows":[{"fct_us":-1}]}]}`:   "-1 is not a time",
	} {
		if _, err := ReadJSON(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestCSVIsATraceAndHoldsNoFormula(t *testing.T) {
	var b bytes.Buffer
	if err := WriteCSV(&b, sample()); err != nil {
		t.Fatal(err)
	}
	if want := "\n1,0,10,5000,,1000,,'=x?,a,1000000,0,0,reset,"; !strings.Contains(b.String(), want) {
		t.Errorf("no row %q in\n%s", want, &b)
	}
	trace, err := workload.ParseTrace(b.Bytes(), "")
	if err != nil || len(trace.Flows) != 4 || trace.Flows[1] != sample().Flows[1].Flow {
		t.Errorf("as a trace: %+v, %v", trace, err)
	}
}

func TestTable(t *testing.T) {
	r := sample()
	r.Invalid = "a queue vanished"
	var b bytes.Buffer
	if err := WriteTable(&b, r); err != nil {
		t.Fatal(err)
	}
	got := strings.Join(strings.Fields(b.String()), " ")
	for _, want := range []string{
		"100KB-10MB =x? 1 3.00 ms 3.00 ms 3.00 ms 3.00 ms 3.00", "=x? 1 816 Mbit/s 3 0.50% 33.33%",
		"=x? b 75.0%", "INVALID: a queue vanished", `(1 with "reset")`,
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, &b)
		}
	}
}

func TestFormatMicros(t *testing.T) {
	for us, want := range map[float64]string{0: "0 us", 9.999: "10.0 us", 999.7: "1.00 ms", 12345: "12.3 ms", 2e9: "2000 s"} {
		if got := FormatMicros(us); got != want {
			t.Errorf("%v: got %q, want %q", us, got, want)
		}
	}
}

func FuzzReadJSON(f *testing.F) {
	var b bytes.Buffer
	_ = WriteJSON(&b, sample())
	f.Add(b.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		runs, err := ReadJSON(bytes.NewReader(data))
		if err != nil {
			return
		}
		var out bytes.Buffer
		if err := WriteJSON(&out, runs...); err != nil {
			t.Errorf("what was read cannot be written: %v", err)
		}
		_ = WriteTable(&out, runs...)
	})
}

func TestThereAreNoSharesOfNoBytes(t *testing.T) {
	r := &Run{Flows: []Flow{{Flow: workload.Flow{Bytes: 9, Tenant: "a"}, FCT: 5, Ideal: 5}}}
	if share := Tables(r)[2].Rows[0][2]; share != "-" {
		t.Errorf("a tenant has %s of what was delivered by the only arrival", share)
	}
}
