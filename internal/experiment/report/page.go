package report

import (
	"bytes"
	"cmp"
	_ "embed" // for the style sheet
	"fmt"
	"html"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/phost-transport/phost/internal/experiment/result"
)

//go:embed page.css
var styleSheet string

// page is HTML under construction. It is not an html/template, since that
// package's use of reflection makes the linker keep every exported method in
// the binary.
type page struct{ strings.Builder }

// element writes text, escaped, in a tag that may have attributes.
func (p *page) element(tag, text string) {
	name, _, _ := strings.Cut(tag, " ")
	fmt.Fprintf(p, "<%s>%s</%s>\n", tag, html.EscapeString(result.Printable(text)), name)
}

var numberAndUnit = regexp.MustCompile(`(\d) (µs|ms|s|KB)\b`)

var asciiMicros = regexp.MustCompile(`^([\d.]+) us$`)

// typeset replaces what a terminal's table spells in ASCII.
func typeset(cell string) string {
	return strings.NewReplacer("<=100KB", "≤\u00a0100\u00a0KB", "100KB-10MB", "100 KB to 10 MB", ">10MB", ">\u00a010\u00a0MB").Replace(asciiMicros.ReplaceAllString(cell, "$1 µs"))
}

func (p *page) table(t result.Table) {
	p.WriteString(`<div class="scroll"><table>` + "\n")
	for i, row := range append([][]string{t.Header}, t.Rows...) {
		p.WriteString("<tr>")
		for column, cell := range row {
			tag := "td"
			if i == 0 {
				tag = "th"
			}
			if column < t.Labels {
				tag += ` class="label"`
			}
			p.element(tag, typeset(cell))
		}
		p.WriteString("</tr>\n")
	}
	p.WriteString("</table></div>\n")
}

// HTML returns the report as one page that loads nothing and runs no script.
func (r *Report) HTML() string {
	var p page
	p.WriteString(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>` + styleSheet + "</style>\n")
	p.element("title", r.title)
	p.element("h1", r.title)
	for _, text := range r.findings {
		p.element(`p class="finding"`, numberAndUnit.ReplaceAllString(text, "$1\u00a0$2"))
	}
	runs := r.runs(byLabel)
	p.element(`p class="settings"`, provenance(runs[0]))
	r.writeNotes(&p, runs)
	r.writeFigures(&p)
	r.writeTables(&p, runs)
	writeSetUp(&p, runs)
	return p.String() + "</html>\n"
}

// SaveHTML writes the page to a file.
func (r *Report) SaveHTML(path string) error { return os.WriteFile(path, []byte(r.HTML()), 0o666) }

var places = map[string]string{
	"simulation": "Simulated", "lab": "Measured on an emulated fabric", "hosts": "Measured between hosts", "loopback": "Measured on loopback",
}

func provenance(r *result.Run) string {
	return fmt.Sprintf("%s, with links of %s. Slowdown is a flow's completion time over its time on an idle fabric, so 1 is ideal.",
		cmp.Or(places[r.Fabric], "Run"), bitRate.format(float64(r.LinkRate)))
}

// writeNotes folds the notes of a long sweep, which would push its plots off the screen.
func (r *Report) writeNotes(p *page, runs []*result.Run) {
	const most = 4
	var notes []string
	for _, run := range runs {
		for _, note := range run.Notes() {
			notes = append(notes, run.Name+": "+note)
		}
	}
	if len(notes) > most {
		p.WriteString("<details>")
		defer p.WriteString("</details>\n")
		p.element(`summary class="note"`, strings.TrimSpace(fmt.Sprintf("There are %d notes on the runs. %s", len(notes), caveats(r.groups))))
	}
	for _, note := range notes {
		p.element(`p class="note"`, note)
	}
}

func (r *Report) writeFigures(p *page) {
	p.WriteString(`<div class="plots">`)
	for _, f := range r.figures {
		if f.columns > 1 {
			p.WriteString(`<figure class="grid">`)
		} else {
			p.WriteString("<figure>")
		}
		p.element("figcaption", f.title)
		svg := f.svg()
		p.Write(svg[bytes.Index(svg, []byte("<svg")):])
		p.WriteString("</figure>\n")
	}
	p.WriteString("</div>\n")
	switch {
	case hasSeeds(r.groups) && r.shown != nil:
		p.element("p", "Points are means over the seeds, and bars run from the least to the greatest.")
	case hasSeeds(r.groups):
		p.element("p", "Thick lines are all the seeds together, and thin lines each seed.")
	}
}

func (r *Report) writeTables(p *page, runs []*result.Run) {
	p.element("h2", "Results")
	if r.isSummed() {
		p.table(measuresTable(r.groups, byLabel, r.shown))
		if hasSeeds(r.groups) {
			p.element("p", spreadNote)
		}
		p.WriteString("<details><summary>Each run</summary>\n")
		defer p.WriteString("</details>\n")
	}
	for _, t := range result.Tables(runs...) {
		if t.FullHeader != nil {
			t.Header = t.FullHeader
		}
		p.table(t)
	}
}

func writeSetUp(p *page, runs []*result.Run) {
	p.element("h2", "Set-up")
	shared := settings(runs[0])
	for key := range ownSettings(runs[0], runs...) {
		delete(shared, key)
	}
	p.element("p", capitalized(formatSettings(shared))+".")
	said := map[string]bool{"": true}
	once := func(tag, text string) {
		if !said[text] {
			said[text] = true
			p.element(tag, text)
		}
	}
	for _, r := range runs {
		for _, line := range r.Input {
			once(`p class="settings"`, line)
		}
	}
	for _, r := range runs {
		if r.Version != "" {
			once("p", "Made by phost "+r.Version+", with:")
		}
		once(`p class="command"`, r.Command)
	}
	p.WriteString("<details><summary>Each run's own settings and counters</summary>\n")
	p.table(runsTable(runs))
	p.WriteString("</details>\n")
}

// runsTable has a column for each run.
func runsTable(runs []*result.Run) result.Table {
	t := result.Table{Labels: 1, Header: []string{"setting or counter"}}
	rows := map[string][]string{}
	for i, r := range runs {
		t.Header = append(t.Header, r.Name)
		cells := ownSettings(r, runs...)
		for name, n := range r.Counters {
			cells[name] = strconv.FormatInt(n, 10)
		}
		for key, cell := range cells {
			name := plainName(key)
			if rows[name] == nil {
				rows[name] = append([]string{name}, slices.Repeat([]string{"-"}, len(runs))...)
			}
			rows[name][i+1] = cell
		}
	}
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		t.Rows = append(t.Rows, rows[name])
	}
	return t
}
