package result

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Table is rows of text under a header, for a terminal or a page.
type Table struct {
	Header []string
	// FullHeader, if set, spells the header out for a page, which has room.
	FullHeader []string
	Rows       [][]string
	Labels     int // columns at the left that hold names, not numbers
}

// Tables returns the runs' figures side by side: completion times by size
// class, then totals, then any tenants' shares.
func Tables(runs ...*Run) []Table {
	summaries := make([]Summary, len(runs))
	for i, r := range runs {
		summaries[i] = r.Summarize()
	}
	tables := []Table{timesTable(runs, summaries), totalsTable(runs, summaries), tenantsTable(runs, summaries)}
	return slices.DeleteFunc(tables, func(t Table) bool { return len(t.Rows) == 0 })
}

// groups returns the rows of the table of times. It leaves out "all" where
// one size class holds every flow.
func (s Summary) groups() []Group {
	groups := slices.DeleteFunc([]Group{s.Small, s.Medium, s.Large}, func(g Group) bool { return g.Count == 0 })
	if len(groups) > 1 {
		groups = append(groups, s.All)
	}
	if s.Jobs.Count > 0 {
		groups = append(groups, s.Jobs)
	}
	return append(groups, s.Priorities...)
}

func timesTable(runs []*Run, summaries []Summary) Table {
	var order []string
	rows := map[string][][]string{}
	for i, s := range summaries {
		for _, g := range s.groups() {
			if rows[g.Name] == nil {
				order = append(order, g.Name)
			}
			rows[g.Name] = append(rows[g.Name], g.row(runs[i].Name))
		}
	}
	t := Table{Labels: 2, Header: []string{"flows", "transport", "count", "mean", "p50", "p99", "p99.9", "slowdown", "p50", "p99", "p99.9"}}
	t.FullHeader = slices.Concat([]string{"flow size", "transport", "flows"}, statsHeader("time"), statsHeader("slowdown"))
	for _, name := range order {
		t.Rows = append(t.Rows, rows[name]...)
	}
	return t
}

func statsHeader(of string) []string {
	return []string{"mean " + of, "median " + of, "p99 " + of, "p99.9 " + of}
}

func (g Group) row(run string) []string {
	row := append([]string{g.Name, run, itoa(g.Count)}, g.FCT.cells(FormatMicros)...)
	if g.Slowdown == (Stats{}) {
		return append(row, "-", "-", "-", "-")
	}
	return append(row, g.Slowdown.cells(FormatNumber)...)
}

func (s Stats) cells(format func(float64) string) []string {
	return []string{format(s.Mean), format(s.P50), format(s.P99), format(s.P999)}
}

func totalsTable(runs []*Run, summaries []Summary) Table {
	t := Table{Labels: 1, Header: []string{"transport", "failed", "goodput", "drops", "resent"}}
	t.FullHeader = []string{"transport", "failed flows", "goodput", "packets dropped", "payload sent again"}
	deadlines := slices.ContainsFunc(summaries, func(s Summary) bool { return s.Deadlines > 0 })
	if deadlines {
		t.Header, t.FullHeader = append(t.Header, "deadlines met"), append(t.FullHeader, "deadlines met")
	}
	for i, s := range summaries {
		r, drops := runs[i], "-"
		if n, counted := r.Drops(); counted {
			drops = itoa(n)
		}
		row := []string{r.Name, itoa(s.All.Failed), FormatRate(s.Goodput), drops, percent(r.Counters[ResentBytes], r.Counters[SentBytes])}
		if deadlines {
			row = append(row, percent(s.DeadlinesMet, s.Deadlines))
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func tenantsTable(runs []*Run, summaries []Summary) Table {
	t := Table{Labels: 2, Header: []string{"transport", "tenant", "share", "count", "mean", "p50", "p99", "p99.9"}}
	t.FullHeader = append([]string{"transport", "tenant", "share of bytes", "flows"}, statsHeader("time")...)
	for i, s := range summaries {
		anyDelivered := slices.ContainsFunc(s.Tenants, func(t Tenant) bool { return t.Share > 0 })
		for _, tenant := range s.Tenants {
			share := "-"
			if anyDelivered {
				share = fmt.Sprintf("%.1f%%", 100*tenant.Share)
			}
			row := []string{runs[i].Name, tenant.Name, share, itoa(tenant.Count)}
			t.Rows = append(t.Rows, append(row, tenant.FCT.cells(FormatMicros)...))
		}
	}
	return t
}

// Notes returns what a reader must know before trusting the run's figures.
func (r *Run) Notes() []string {
	var notes []string
	if r.Invalid != "" {
		notes = append(notes, "INVALID: "+r.Invalid)
	}
	failures := map[string]int{}
	for _, f := range r.Flows {
		if f.Error != "" {
			failures[f.Error]++
		}
	}
	if len(failures) > 0 {
		commonest := slices.MaxFunc(slices.Sorted(maps.Keys(failures)), func(a, b string) int { return failures[a] - failures[b] })
		notes = append(notes, fmt.Sprintf("failed flows count as lasting until the run ended, so times are lower bounds (%d with %q)", failures[commonest], commonest))
	}
	return append(notes, r.Warnings...)
}

// WriteTable writes the runs' tables and notes for a terminal.
func WriteTable(w io.Writer, runs ...*Run) error { return WriteTables(w, Tables(runs...), runs) }

// WriteTables writes any tables, and under them the runs' notes.
func WriteTables(w io.Writer, tables []Table, runs []*Run) error {
	var blocks []string
	for _, t := range tables {
		blocks = append(blocks, t.String())
	}
	var notes strings.Builder
	for _, r := range runs {
		for _, note := range r.Notes() {
			notes.WriteString(Printable(r.Name+": "+note) + "\n")
		}
	}
	if notes.Len() > 0 {
		blocks = append(blocks, notes.String())
	}
	_, err := io.WriteString(w, strings.Join(blocks, "\n"))
	return err
}

// String aligns the table: labels to the left and numbers to the right.
func (t Table) String() string {
	rows := append([][]string{t.Header}, t.Rows...)
	widths := make([]int, len(t.Header))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var b strings.Builder
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			width := widths[i]
			if i < t.Labels {
				width = -width
			}
			cells[i] = fmt.Sprintf("%*s", width, Printable(cell))
		}
		b.WriteString(strings.TrimRight(strings.Join(cells, "  "), " ") + "\n")
	}
	return b.String()
}

// Printable keeps names from files from moving a terminal's cursor.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return '?'
		}
		return r
	}, s)
}

func percent[T int | int64](part, whole T) string {
	if whole <= 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f%%", 100*float64(part)/float64(whole))
}

// FormatNumber writes three significant digits, or all the whole ones.
func FormatNumber(v float64) string {
	decimals := 0
	if v != 0 {
		decimals = min(max(2-int(math.Floor(math.Log10(math.Abs(v)*1.0005))), 0), 9)
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

// FormatMicros writes a time given in microseconds.
func FormatMicros(us float64) string { return formatScaled(us, "us", "ms", "s") }

// FormatRate writes bits a second.
func FormatRate(bits float64) string {
	return formatScaled(bits, "bit/s", "kbit/s", "Mbit/s", "Gbit/s")
}

// FormatBytes writes a size in decimal units.
func FormatBytes(n float64) string { return formatScaled(n, "B", "KB", "MB", "GB") }

func formatScaled(v float64, units ...string) string {
	for len(units) > 1 && v >= 999.5 {
		v, units = v/1000, units[1:]
	}
	return FormatNumber(v) + " " + units[0]
}
