package workload

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

func utf16(s string) string {
	out, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
	return out
}

var distForms = []struct {
	name, text string
	format     Format
	mean       float64
}{
	{"two columns", "0 0\n1000 0.5\n3000 1\n", Format{}, 1250},
	{"percent", "0 0\n1000 50\n3000 100", Format{}, 1250},
	{"percent signs", "0,0%\n1000,50%\n3000,100%", Format{}, 1250},
	{"three columns count packets", "1 1 0\n1 1 0.5\n3 1 1\n", Format{}, 1.5 * 1460},
	{"three columns in bytes", "1 1 0\n1 1 0.5\n3 1 1\n", Format{Unit: 1}, 1.5},
	{"a mean that says step", "2000\n1000 0.5\n3000 1\n", Format{}, 2000},
	{"a mean that says linear", "1500\n1000 0.5\n3000 1\n", Format{}, 1500},
	{"a mean in packets", "2\n1 0.5\n3 1\n", Format{Unit: 1442}, 2884},
	{"a mean with a decimal comma", "2000,5\n1000;0,5\n3001;1\n", Format{}, 2000.5},
	{"a mean in a spreadsheet", "2000,\r\n1000,0.5\r\n3000,1\r\n,\r\n", Format{}, 2000},
	{"sampling by flag", "1000 0.5\n3000 1\n", Format{Sampling: Step}, 2000},
	{"a header in a comment", "# size (KB) cdf\n0 0\n1 0.5\n3 1\n", Format{}, 1250},
	{"a header in a comment that leaves the unit", "# size n cdf\n2 1 1\n", Format{}, 2920},
	{"prose in a comment", "# size CDF, at 1460 bytes a packet\n2 1 1\n", Format{}, 2920},
	{"Windows", "\ufeff0 0\r\n1000 0.5\r\n3000 1\r\n\x1a", Format{}, 1250},
	{"UTF-16 with tabs", utf16("size\tcdf\r\n0\t0\r\n1000\t0.5\r\n3000\t1\r\n"), Format{}, 1250},
	{"decimal commas", "sep=;\nGröße;Anteil\n0;0\n1000;0,5\n3000;1\n", Format{}, 1250},
	{"decimal commas and spaces", "0 0\n1000 0,5\n3000 1\n", Format{}, 1250},
	{"quotes, title and comments", "Our flows\n# from May\n\"0\",\"0\"\n1E+03, 0.5 # median\n3000,1\n", Format{}, 1250},
	{"named columns", "CDF,note,Size\n0,a,0\n0.5,b,1000\n1,c,3000\n", Format{}, 1250},
	{"header names packets", "packets,cdf\n1,0.5\n3,1\n", Format{}, 1.5 * 1460},
	{"header names KB", "size (KB),cdf\n0,0\n10,1\n", Format{}, 5000},
	{"header names bytes", "bytes n share\n1000 7 0.5\n3000 7 1\n", Format{}, 1500},
}

func TestParseDistForms(t *testing.T) {
	for _, c := range distForms {
		d, err := ParseDist([]byte(c.text), c.format)
		if err != nil {
			t.Errorf("%s: %v", c.name, err)
		} else if math.Abs(d.Mean()-c.mean) > 1e-6 {
			t.Errorf("%s: mean %v, want %v", c.name, d.Mean(), c.mean)
		}
	}
}

func TestParseDistNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "no lines",
		"PK\x03\x04\x00":               "not a text file",
		"0 0\n100 0.5\n":               "line 2: the last column ends at 0.5",
		"0 0\n100 0.7\n200 0.3\n":      "line 3: share 0.3 is below",
		"0 0\n100 0.5\n50 1\n":         "line 3: size 50 is below",
		"0 0\n100 1 1\n":               "line 2: 3 columns, but line 1 has 2",
		"0 0\n\n100 NaN\n":             `line 3: "NaN" is not`,
		"0,0\n#DIV/0!,0.5\n9,1":        `line 2: "#DIV/0!" is not`,
		"0 0\n-5 1\n":                  "line 2: -5 is negative",
		"0,0\n\"10,000\",1\n":          "line 2: \"10,000\" is ambiguous",
		"0;0\n10.000;1\n":              "line 2: \"10.000\" is ambiguous",
		"size (bits),cdf\n0,0\n10,1\n": `line 1: the header says "bits"`,
		"77\n1000 0.5\n3000 1\n":       "line 1: a lone number here should be the mean",
		"0 0\n1e15 1\n":                "line 2: size 1e15 is over the limit",
		"0 1\n":                        "under one byte",
		"start_us,src,dst\n0,1,0\n":    "lacks bytes",
		"0 0\n10 0.5\nTotal 1\n":       `line 3: "Total" is not`,
		"1 2 3 4\n":                    "line 1: a line has 2 columns",
		"0 0\n100 0.5\n200\n300 1 \n":  "line 3: a line has 2 columns",
	} {
		if _, err := ParseDist([]byte(text), Format{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

const sampleTrace = "Our trace\nBytes;Start us;src;dst;note;tenant;deadline_us;priority\n20;2,5;1;0;x;a;100;7\n10;0.001;0;2\n"

func TestParseTrace(t *testing.T) {
	got, err := ParseTrace([]byte(sampleTrace), "")
	want := []Flow{
		{Start: 1, Dst: 2, Bytes: 10},
		{Start: 2500, Src: 1, Bytes: 20, Tenant: "a", Deadline: 100 * time.Microsecond, Priority: 7},
	}
	if err != nil || !slices.Equal(got.Flows, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
	if d, err := ParseDist([]byte(sampleTrace), Format{}); err != nil || d.Mean() != 15 {
		t.Errorf("as a distribution: %v, %v; want a mean of 15", d, err)
	}
}

func TestParseTraceNamesTheFault(t *testing.T) {
	const header = "start_us,src,dst,bytes\n"
	for text, want := range map[string]string{
		header:                                          "no flows",
		"0,1,0,10\n":                                    "line 1: a trace starts with a header",
		"start_us,src,src,dst,bytes\n":                  "src twice",
		header + "0,1,1,10":                             "line 2: src and dst are both host 1",
		header + "0,1,0":                                "line 2: bytes: the value is missing",
		header + "0,1,0,10,000":                         "line 2: 5 columns",
		header + "0,1,0,10.000":                         "line 2: bytes: 10.000 is not a plain whole number",
		"start,src,dst,size\n5,1,0,9":                   "line 2: start: 5 has no unit",
		"time_s,start_ms,src,dst,size\n":                "start_us twice",
		header + "1.7E+15,1,0,9":                        "lost its last digits",
		"3\n1 0 3 100 900 2\n":                          "states 3 flows, but it has 1",
		"2\n1 0 3 100 900 2\n1 0 3 900 2\n":             "line 3: 5 columns, but a flow of HPCC has 6",
		"Nodes 2\nConnections 2\n1->0 start 0 size 9\n": "states 2 connections, but has 1",
		"Nodes 2\n1->0 id 1 trigger 1 size 9\n":         "line 2: htsim's triggers",
		"src,dst,bytes,start_us,fct_us,run\n1,0,5,0,9,a\n1,0,6,0,9,b\n": `the runs ["a" "b"], whose flows differ`,
		"time,from,to\n0,1,0\n": "above line 2: a trace starts with a header of start_us,src,dst,bytes, and this lacks bytes",
		"id,began,ended,volume,rtt,loss,src,dst\n0,1,2,3000,4,0,1,2\n": "lacks start_us, bytes",
		header + "0,10.0.0.1,10.0.0.2,9":                               "number the hosts from 0",
		header + "01/05/2024 12:00:00,1,0,9":                           "a date and time such as 2024-05-01T",
		header + "0,1,0,0":                                             "line 2: bytes: 0 is not from 1",
		header + "1e30,1,0,1":                                          "line 2: start_us: 1e30 is not from 0",
	} {
		if _, err := ParseTrace([]byte(text), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseDist(f *testing.F) {
	for _, c := range distForms {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		d, err := ParseDist(data, Format{})
		if err != nil {
			return
		}
		lo, mid, hi := d.Quantile(0), d.Quantile(0.5), d.Quantile(1)
		if !(d.Mean() >= 0.999) || lo < 1 || lo > mid || mid > hi || hi > MaxFlowBytes+d.Unit {
			t.Errorf("mean %v, quantiles %d %d %d", d.Mean(), lo, mid, hi)
		}
	})
}

func FuzzParseTrace(f *testing.F) {
	for _, c := range traceForms {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		trace, err := ParseTrace(data, "")
		if err != nil {
			return
		}
		flows := trace.Flows
		for i, flow := range flows {
			if flow.Bytes < 1 || flow.Src == flow.Dst || flow.Start < 0 || i > 0 && flow.Start < flows[i-1].Start {
				t.Errorf("flow %d is %+v", i, flow)
			}
		}
	})
}

func FuzzParseClass(f *testing.F) {
	f.Add("tenant=a,load=0.5,priority=7,deadline=1ms")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "workload") {
			t.Skip("it would open any file")
		}
		if c, err := ParseClass(text, Class{Load: 1}); err == nil && (!(c.Load > 0) || c.Priority > MaxPriority) {
			t.Errorf("accepted %+v", c)
		}
	})
}

func FuzzParseLoad(f *testing.F) {
	f.Add("60 %")
	f.Add("0.6")
	f.Fuzz(func(t *testing.T, text string) {
		if load, err := ParseLoad(text); err == nil && (!(load > 0) || load >= likelyPercent && !strings.Contains(text, "%")) {
			t.Errorf("accepted %v", load)
		}
	})
}

func FuzzParseSeeds(f *testing.F) {
	f.Add("1-3")
	f.Add("0x10..18446744073709551615")
	f.Fuzz(func(t *testing.T, text string) {
		if seeds, err := ParseSeeds(text); err == nil && (len(seeds) == 0 || len(seeds) > 1000 || !slices.IsSorted(seeds)) {
			t.Errorf("accepted %v", seeds)
		}
	})
}
