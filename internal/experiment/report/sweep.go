package report

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/input/units"
)

// Sweep returns a report of the runs' figures against one of their settings,
// with a line for each transport. With panels, each value of that other
// setting has a chart of its own.
func Sweep(title, setting, panels string, runs []*result.Run) (*Report, error) {
	x := axis{label: capitalized(plainName(setting)), scale: linear}
	var values []string // of panels
	for _, r := range runs {
		var ok bool
		if _, x.quantity, ok = settingValue(r.Settings[setting]); !ok {
			return nil, fmt.Errorf("run %q has no number for %q; its settings are %v", r.Name, setting, rawSettings(r))
		}
		value, ok := settings(r)[panels]
		if !ok && panels != "" {
			return nil, fmt.Errorf("run %q has no setting %q; its settings are %v", r.Name, panels, rawSettings(r))
		}
		if !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	shown := slices.DeleteFunc([]string{panels, setting}, func(key string) bool { return key == "" })
	s := sweep{setting: setting, panels: panels, values: values, x: x, groups: groupRuns(runs, shown...)}
	for _, g := range s.groups {
		if !slices.Contains(s.labels, g.label) {
			s.labels = append(s.labels, g.label)
		}
	}
	slices.SortStableFunc(s.groups, func(a, b group) int {
		return cmp.Or(slices.Index(values, a.setting(panels))-slices.Index(values, b.setting(panels)), cmp.Compare(s.at(a), s.at(b)))
	})
	return newReport(title, s.groups, shown, s.findings(), s.figures()), nil
}

func rawSettings(r *result.Run) string {
	var parts []string
	for _, key := range slices.Sorted(maps.Keys(r.Settings)) {
		parts = append(parts, key+": "+r.Settings[key])
	}
	return strings.Join(parts, "; ")
}

// settingValue reads a number, a size, a rate, a time, or the number after a
// colon, as in "bimodal:0.9".
func settingValue(text string) (v float64, q quantity, ok bool) {
	text = text[strings.LastIndex(text, ":")+1:]
	if v, err := strconv.ParseFloat(text, 64); err == nil {
		return v, nil, true
	}
	if size, err := units.ParseSize(text); err == nil {
		return float64(size), byteCount, true
	}
	if d, err := time.ParseDuration(text); err == nil {
		return float64(d) / 1e3, micros, true
	}
	rate, err := units.ParseRate(text)
	return float64(rate), bitRate, err == nil
}

type sweep struct {
	setting, panels string
	values          []string // of panels
	labels          []string // of the lines, in the runs' order
	x               axis
	groups          []group // by panel, and then along x
}

func (s sweep) at(g group) float64 {
	v, _, _ := settingValue(g.setting(s.setting))
	return v
}

func (s sweep) panel(value string) []group {
	return slices.DeleteFunc(slices.Clone(s.groups), func(g group) bool { return g.setting(s.panels) != value })
}

// findings are about the highest value of the setting.
func (s sweep) findings() (texts []string) {
	for _, value := range s.values {
		groups := s.panel(value)
		last := groups[len(groups)-1]
		text := "At " + plainName(s.setting) + " " + last.setting(s.setting) + ", "
		if s.panels != "" {
			text = panelName(s.panels, value) + ": a" + text[1:]
		}
		texts = append(texts, text+finding(slices.DeleteFunc(groups, func(g group) bool { return s.at(g) != s.at(last) })))
	}
	return texts
}

func (s sweep) figures() (figures []figure) {
	by := " by " + plainName(s.setting)
	if s.panels != "" {
		figures = append(figures, s.figure("overview", "Completion time"+by, smallMean, smallP99, meanTime))
	}
	for _, m := range measuresOf(s.groups) {
		figures = append(figures, s.figure(m.id, m.label+","+by, m))
	}
	return figures
}

// scale is the same in every panel: logarithmic if the values in any of them span a factor of ten.
func (s sweep) scale(m measure) scale {
	chosen := fromZero
	for _, value := range s.values {
		all := span{math.Inf(1), 0}
		for _, g := range s.panel(value) {
			_, own := m.over(g)
			all = span{min(all.least, own.least), max(all.greatest, own.greatest)}
		}
		if all.least <= 0 {
			return fromZero
		}
		if all.greatest > 10*all.least {
			chosen = logarithmic
		}
	}
	return chosen
}

// figure has a row for each measure and a column for each panel.
func (s sweep) figure(id, title string, rows ...measure) figure {
	f := figure{id: id, title: title, columns: len(s.values)}
	for _, m := range rows {
		for _, value := range s.values {
			c := chart{title: panelName(s.panels, value), x: s.x, y: axis{m.label, m.quantity, s.scale(m)}}
			for _, label := range s.labels {
				c.lines = append(c.lines, line{name: label})
			}
			for _, g := range s.panel(value) {
				i := slices.Index(s.labels, g.label)
				mean, span := m.over(g)
				if c.lines[i].points = append(c.lines[i].points, point{s.at(g), mean}); hasSeeds(s.groups) {
					c.lines[i].spans = append(c.lines[i].spans, span)
				}
			}
			f.charts = append(f.charts, c)
		}
	}
	return f
}
