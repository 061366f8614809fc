package workload

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Trace is the flows of a file, in order of their start.
type Trace struct {
	Flows []Flow
	Notes []string // how the file was read
}

func (t *Trace) notef(format string, args ...any) {
	t.Notes = append(t.Notes, fmt.Sprintf(format, args...))
}

// LoadTrace reads a trace file; see ParseTrace.
func LoadTrace(path string, unit TimeUnit) (*Trace, error) {
	data, err := readFile(path)
	if err != nil {
		return nil, err
	}
	t, err := ParseTrace(data, unit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

// ParseTrace reads a table with a header, or a flow file of HPCC, ConWeave,
// htsim or the pHost authors' simulator, which it tells apart by their content.
// unit, if set, is that of the times whose unit the file does not state.
func ParseTrace(data []byte, unit TimeUnit) (*Trace, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	read := traceFormat(text)
	if read == nil {
		read = (*Trace).readTable // which says what is missing
	}
	t := new(Trace)
	if err := read(t, text, unit); err != nil {
		return nil, err
	}
	switch {
	case len(t.Flows) == 0:
		return nil, errors.New("it has no flows under a header of start_us,src,dst,bytes")
	case len(t.Flows) > MaxFlows:
		return nil, fmt.Errorf("it has %d flows, and the limit is %d", len(t.Flows), MaxFlows)
	}
	slices.SortStableFunc(t.Flows, func(a, b Flow) int { return cmp.Compare(a.Start, b.Start) })
	if t.Flows[0].Start > maxTime {
		t.startAtZero()
	}
	last := t.Flows[len(t.Flows)-1].Start
	if last > maxTime {
		return nil, fmt.Errorf("its last flow starts after %v, and the limit is %v: is the unit of the start times right?", last, maxTime)
	}
	var bytes int64
	for _, f := range t.Flows {
		bytes += f.Bytes
	}
	t.notef("%d bytes in all, in %s among %d hosts, starting over %v", bytes, countFlows(len(t.Flows)), Hosts(t.Flows), last-t.Flows[0].Start)
	return t, nil
}

func countFlows(n int) string {
	if n == 1 {
		return "1 flow"
	}
	return strconv.Itoa(n) + " flows"
}

type traceReader func(t *Trace, text string, unit TimeUnit) error

// traceFormat judges by the lines up to the first data. It returns nil for what is no trace.
func traceFormat(text string) traceReader {
	counted, above := false, "" // the last line of words
	for n, line := range lines(text) {
		if header, err := findHeader(line); header != nil || err != nil {
			return (*Trace).readTable
		}
		r := splitRow(n, strings.TrimSpace(stripComment(line)))
		switch {
		case len(r.cells) == 0:
		case htsimLine.MatchString(strings.Join(r.cells, " ")):
			return (*Trace).readHtsim
		case !r.hasNumber():
			above = line
		case len(r.cells) == 1 && !counted:
			counted = true
		case !counted && numericFormat(counted, len(r.cells)) != nil && partialHeader(above, r) != nil:
			return (*Trace).readTable // it only happens to have as many columns as a simulator's file
		default:
			return numericFormat(counted, len(r.cells))
		}
	}
	return nil
}

// startAtZero makes times count from the first flow's start.
func (t *Trace) startAtZero() {
	if len(t.Flows) == 0 {
		return
	}
	first := slices.MinFunc(t.Flows, func(a, b Flow) int { return cmp.Compare(a.Start, b.Start) }).Start
	for i := range t.Flows {
		t.Flows[i].Start -= first
	}
	if first > 0 {
		t.notef("times count from the first flow's start, which is at %s s in the file", strconv.FormatFloat(first.Seconds(), 'f', -1, 64))
	}
}

// traceDist returns the distribution of the sizes in a trace.
func traceDist(data []byte) (*Dist, error) {
	t, err := ParseTrace(data, "")
	if err != nil {
		return nil, err
	}
	d := &Dist{Unit: 1, Sampling: Step, Notes: append(t.Notes, "only the trace's sizes are used")}
	flows := t.Flows
	slices.SortFunc(flows, func(a, b Flow) int { return cmp.Compare(a.Bytes, b.Bytes) })
	for i, f := range flows {
		if i+1 == len(flows) || flows[i+1].Bytes != f.Bytes {
			d.Points = append(d.Points, Point{float64(f.Bytes), float64(i+1) / float64(len(flows))})
		}
	}
	return d, nil
}
