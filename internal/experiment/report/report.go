// Package report turns results into plots and one self-contained HTML page.
package report

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/phost-transport/phost/internal/experiment/result"
)

// Report is tables and figures about some runs.
type Report struct {
	title    string
	findings []string
	groups   []group
	shown    []string // the settings of a sweep's panels and axis
	figures  []figure
}

func newReport(title string, groups []group, shown, findings []string, figures []figure) *Report {
	r := &Report{title: title, groups: groups, shown: shown, findings: findings}
	for _, f := range figures {
		if f.note = caveats(groups); f.prune() {
			r.figures = append(r.figures, f)
		}
	}
	return r
}

// caveats is what a figure must say of its runs, since it may be shown without their page.
func caveats(groups []group) string {
	var sentences []string
	say := func(format string, applies func(measured) bool) {
		var labels []string
		for _, g := range groups {
			if slices.ContainsFunc(g.runs, applies) && !slices.Contains(labels, g.label) {
				labels = append(labels, g.label)
			}
		}
		if labels != nil {
			sentences = append(sentences, fmt.Sprintf(format, strings.Join(labels, ", ")))
		}
	}
	say("Not a valid run: %s.", func(r measured) bool { return r.Invalid != "" })
	say("Some flows failed, so times are lower bounds: %s.", func(r measured) bool { return r.All.Failed > 0 })
	say("Limited by the CPU, not the network: %s. "+capitalized(result.CPURemedy)+".", func(r measured) bool { return r.CPULimited })
	return result.Printable(strings.Join(sentences, " "))
}

// Compare returns a report that shows the runs side by side.
func Compare(title string, runs []*result.Run) *Report {
	groups := groupRuns(runs)
	return newReport(title, groups, nil, []string{capitalized(finding(groups))}, comparisonFigures(groups))
}

func byName(g group) string  { return g.name }
func byLabel(g group) string { return g.label }

// runs returns every run, under a name that tells it from the others.
func (r *Report) runs(name func(group) string) (runs []*result.Run) {
	for _, g := range r.groups {
		for _, m := range g.runs {
			named := *m.Run
			named.Name = name(g)
			for _, key := range r.shown {
				named.Name += ", " + plainName(key) + " " + g.setting(key)
			}
			if len(g.runs) > 1 {
				named.Name += ", seed " + m.Settings[seedSetting]
			}
			runs = append(runs, &named)
		}
	}
	return runs
}

// isSummed reports whether the main table has a row for each group, in place of each run's own figures.
func (r *Report) isSummed() bool { return r.shown != nil || hasSeeds(r.groups) }

// WriteText writes the report's tables and notes for a terminal.
func (r *Report) WriteText(w io.Writer) error {
	runs := r.runs(byName)
	if !r.isSummed() {
		return result.WriteTable(w, runs...)
	}
	err := result.WriteTables(w, []result.Table{measuresTable(r.groups, byName, r.shown)}, runs)
	if err == nil && hasSeeds(r.groups) {
		_, err = fmt.Fprintf(w, "\n%s\n", spreadNote)
	}
	return err
}

// SaveSVG writes each figure to an SVG file in dir, which it creates.
func (r *Report) SaveSVG(dir string) error {
	return r.saveEach(dir, ".svg", func(f figure) ([]byte, error) { return f.svg(), nil })
}

// SavePlots is SaveSVG that also writes each figure as PDF, and its data as CSV.
func (r *Report) SavePlots(dir string) error {
	return cmp.Or(r.SaveSVG(dir), r.saveEach(dir, ".pdf", figure.pdf), r.saveEach(dir, ".csv", func(f figure) ([]byte, error) { return f.csv(), nil }))
}

func (r *Report) saveEach(dir, extension string, render func(figure) ([]byte, error)) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	for _, f := range r.figures {
		data, err := render(f)
		if err != nil {
			return fmt.Errorf("draw %s: %w", f.id, err)
		}
		if err := os.WriteFile(filepath.Join(dir, strings.Map(fileRune, f.id)+extension), data, 0o666); err != nil {
			return err
		}
	}
	return nil
}

// fileRune keeps a counter's name from naming a file outside the folder.
func fileRune(r rune) rune {
	if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
		return r
	}
	return '-'
}
