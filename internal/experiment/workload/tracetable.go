package workload

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// header is the first line of a trace in a table. It decides the separator.
type header struct {
	columns []column
	sep     rune
}

func (h *header) missing() (names []string) {
	for _, f := range requiredFields {
		if !slices.ContainsFunc(h.columns, func(c column) bool { return c.field == f }) {
			names = append(names, string(f))
		}
	}
	return names
}

func (h *header) lacking() error {
	return fmt.Errorf("a trace starts with a header of start_us,src,dst,bytes, and this lacks %s", strings.Join(h.missing(), ", "))
}

// bestHeader reads a line with the separator that finds the most of a trace's columns.
func bestHeader(line string) *header {
	const longest = 1 << 16
	if len(line) > longest {
		return new(header)
	}
	text := strings.TrimPrefix(strings.Trim(line, " "), "#")
	var best *header
	for _, sep := range separators + "\x00" {
		h := &header{sep: sep}
		for _, name := range splitCells(stripComment(strings.TrimLeft(text, " ")), sep) {
			h.columns = append(h.columns, newColumn(name))
		}
		if best == nil || len(h.missing()) < len(best.missing()) {
			best = h
		}
	}
	return best
}

// findHeader returns nil for a line that is no trace's header, such as a title.
// A header may be written as a comment.
func findHeader(line string) (*header, error) {
	switch h := bestHeader(line); {
	case h.missing() == nil:
		return h, nil
	case !isComment(line) && slices.ContainsFunc(h.columns, column.onlyInTraces):
		return nil, h.lacking()
	}
	return nil, nil
}

// partialHeader returns the header in a line that has a name for each of a
// row's cells, of which only some are a trace's. For any other line it returns nil.
func partialHeader(line string, data row) *header {
	if h := bestHeader(line); len(h.columns) == len(data.cells) && len(h.missing()) <= len(requiredFields)/2 {
		return h
	}
	return nil
}

func (c column) onlyInTraces() bool { return c.field == startField && c.rank() == 2 }

// settle leaves each field to one column, and gives times their unit.
func (h *header) settle(timeUnit TimeUnit) error {
	ranked := slices.Clone(h.columns)
	slices.SortStableFunc(ranked, func(a, b column) int { return b.rank() - a.rank() })
	for i := range h.columns {
		c := &h.columns[i]
		rivals := slices.DeleteFunc(slices.Clone(ranked), func(other column) bool { return other.field != c.field })
		switch {
		case c.field == "":
		case len(rivals) > 1 && rivals[0].rank() == rivals[1].rank():
			return fmt.Errorf("the header has %s twice, as %q and %q: rename one", c.field, rivals[0].name, rivals[1].name)
		case rivals[0] != *c:
			c.field = ""
		case c.unit.scale == 0 && c.field == sizeField:
			c.unit = sizeUnits["bytes"]
		case c.unit.scale == 0 && (c.field == startField || c.field == deadlineField):
			c.unit = timeUnits[string(timeUnit)]
		}
	}
	return nil
}

func (h *header) describe(t *Trace) {
	var used, ignored []string
	for _, c := range h.columns {
		switch {
		case c.field == "":
			ignored = append(ignored, strconv.Quote(c.name))
		case c.unit.scale > 0 && c.name != c.unit.name:
			used = append(used, fmt.Sprintf("%q in %s", c.name, c.unit.name))
		default:
			used = append(used, strconv.Quote(c.name))
		}
	}
	t.notef("a table with the columns %s", strings.Join(used, ", "))
	if ignored != nil {
		t.notef("these columns are ignored: %s", strings.Join(ignored, ", "))
	}
}

// stripComment removes from a # that follows a space, outside quotes. In a
// column of text the # must stand alone, so that "team #1" is a name.
func (h *header) stripComment(line string) string {
	if h.sep == 0 || !strings.Contains(line, "#") || isComment(line) {
		return stripComment(line)
	}
	index, quoted := 0, false
	for i, r := range line {
		switch {
		case r == '"':
			quoted = !quoted
		case quoted:
		case r == h.sep:
			index++
		case r == '#' && i > 0 && isBlank(line[i-1]) && !sheetError.MatchString(line[i:]):
			inText := index < len(h.columns) && h.columns[index].holdsText()
			if !inText || index == len(h.columns)-1 && (i+1 == len(line) || isBlank(line[i+1])) {
				return line[:i]
			}
			if index < len(h.columns)-1 && !strings.ContainsRune(line[i:], h.sep) && i+1 < len(line) && isBlank(line[i+1]) {
				return line[:i]
			}
		}
	}
	return line
}

func isBlank(b byte) bool { return b == ' ' || b == '\t' }

// split uses the header's separator, unless the line plainly has another.
func (h *header) split(line string) []string {
	cells := splitCells(line, h.sep)
	if len(cells) > len(h.columns) && cells[0] == "" { // indented with tabs
		return splitCells(strings.TrimSpace(line), h.sep)
	}
	if len(cells) < len(requiredFields) || h.sep == 0 && separator(line) != 0 {
		if other := splitRow(0, strings.TrimSpace(line)).cells; len(other) >= len(requiredFields) {
			return other
		}
	}
	return cells
}

func (h *header) isRepeatedIn(cells []string) bool {
	return slices.EqualFunc(h.columns, cells, func(c column, cell string) bool { return c.name == cell })
}

// runName tells the runs in a file of results apart.
func (h *header) runName(cells []string) (name string) {
	for i, cell := range cells {
		switch column := h.columns[i].name; {
		case cell == "":
		case column == "run":
			name = cell + name
		case column == "load" || column == "seed":
			name += " " + column + " " + cell
		}
	}
	return name
}

func (h *header) has(name string) bool {
	return slices.ContainsFunc(h.columns, func(c column) bool { return c.name == name })
}

// tableHeader returns the last header above the data, with its line.
func tableHeader(text string) (h *header, at int, err error) {
	above := "" // the last line of words
	for n, line := range lines(text) {
		found, err := findHeader(line)
		r := splitRow(n, strings.TrimSpace(stripComment(line)))
		switch {
		case err != nil:
			return nil, 0, r.errorf("%w", err)
		case found != nil && !isComment(line):
			return found, n, nil
		case found != nil:
			h, at = found, n
		case len(r.cells) == 0:
		case !r.hasNumber():
			above = line
		case h != nil:
			return h, at, nil
		case partialHeader(above, r) != nil:
			return nil, 0, fmt.Errorf("above line %d: %w", n, bestHeader(above).lacking())
		default:
			return nil, 0, r.errorf("a trace starts with a header of start_us,src,dst,bytes, unless it is a flow file of HPCC or ConWeave "+
				"(a count, then 6 or 5 columns), htsim, or the pHost simulator (9 columns); this has %d columns and no such header", len(r.cells))
		}
	}
	return nil, 0, errors.New("it has no flows under a header of start_us,src,dst,bytes")
}

func (t *Trace) readTable(text string, timeUnit TimeUnit) error {
	h, headerLine, err := tableHeader(text)
	if err != nil {
		return err
	}
	if err := h.settle(timeUnit); err != nil {
		return row{line: headerLine}.errorf("%w", err)
	}
	h.describe(t)
	var runs runs
	var comments []int
	for n, line := range lines(text) {
		if n <= headerLine {
			continue
		}
		data := h.stripComment(line)
		if data != line {
			comments = append(comments, n)
		}
		r := row{line: n, cells: h.split(data)}
		if len(r.cells) == 0 || h.isRepeatedIn(r.cells) {
			continue
		}
		if len(r.cells) > len(h.columns) {
			return r.errorf("%d columns, but the header has %d: quote text that holds the separator, and write no thousands separators", len(r.cells), len(h.columns))
		}
		f, err := parseFlow(h.columns, r.cells)
		if err != nil {
			return r.errorf("%w", err)
		}
		if t.Flows = append(t.Flows, f); h.has("run") {
			runs.add(h.runName(r.cells), f)
		}
	}
	if comments != nil {
		t.notef("comments are left out: %d, the first on line %d", len(comments), comments[0])
	}
	return runs.choose(t, h.has("fct_us"))
}

// runs is a table's flows by the run that they are from.
type runs struct {
	names []string
	flows map[string][]Flow
}

func (r *runs) add(name string, f Flow) {
	if r.flows == nil {
		r.flows = map[string][]Flow{}
	}
	if r.flows[name] == nil {
		r.names = append(r.names, name)
	}
	r.flows[name] = append(r.flows[name], f)
}

// choose keeps one copy of flows that several transports ran.
func (r *runs) choose(t *Trace, areResults bool) error {
	if len(r.names) < 2 {
		return nil
	}
	first := r.flows[r.names[0]]
	// In a workflow, a flow's start depends on the transport.
	same := func(a, b Flow) bool {
		return a.Src == b.Src && a.Dst == b.Dst && a.Bytes == b.Bytes && (a.Start == b.Start || a.Job != 0)
	}
	names := fmt.Sprintf("%q", r.names[:min(len(r.names), 12)])
	switch differ := slices.ContainsFunc(r.names, func(name string) bool { return !slices.EqualFunc(first, r.flows[name], same) }); {
	case !differ:
		t.Flows = first
		t.notef("the runs %s have the same flows, which are taken once", names)
	case areResults:
		return fmt.Errorf("it holds the results of the runs %s, whose flows differ: keep the rows of one", names)
	default:
		t.notef("the flows of the runs %s are taken together", names)
	}
	return nil
}
