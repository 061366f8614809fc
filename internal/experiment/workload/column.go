package workload

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/phost-transport/phost/internal/input/units"
)

// TimeUnit is ps, ns, us, ms or s. It works as a flag.
type TimeUnit string

func (u TimeUnit) String() string { return string(u) }

// Set implements pflag.Value.
func (u *TimeUnit) Set(text string) error {
	name := strings.Join(nameWords(text), "")
	if timeUnits[name].scale == 0 {
		return fmt.Errorf("%q is not a unit of time: give ps, ns, us, ms or s", text)
	}
	*u = TimeUnit(name)
	return nil
}

// Type implements pflag.Value.
func (*TimeUnit) Type() string { return "unit" }

// unit is what a column counts in.
type unit struct {
	name  string
	scale float64 // nanoseconds or bytes
}

func spellings(units map[string]unit) map[string]unit {
	all := map[string]unit{}
	for names, u := range units {
		for name := range strings.FieldsSeq(names) {
			all[name], all[name+"s"] = u, u
		}
	}
	return all
}

var timeUnits = spellings(map[string]unit{
	"ps psec picosecond": {"picoseconds", 1e-3}, "ns nsec nano nanosecond": {"nanoseconds", 1},
	"us usec micro microsecond": {"microseconds", 1e3}, "ms msec milli millisecond": {"milliseconds", 1e6},
	"s sec second": {"seconds", 1e9},
})

var sizeUnits = spellings(map[string]unit{
	"b byte octet": {"bytes", 1}, "bit": {"bits", 0.125}, "packet pkt": {"packets of 1460 bytes", PacketBytes},
	"kb kbyte kilobyte": {"KB of 1000 bytes", 1e3}, "mb mbyte megabyte": {"MB of 1000 KB", 1e6}, "gb gbyte gigabyte": {"GB of 1000 MB", 1e9},
	"kib": {"KiB", 1 << 10}, "mib": {"MiB", 1 << 20}, "gib": {"GiB", 1 << 30},
	"kbit kilobit": {"kilobits", 125}, "mbit megabit": {"megabits", 125e3},
})

// field is the part of a flow that a column holds, under its name in our own files.
type field string

const (
	startField    field = "start_us"
	srcField      field = "src"
	dstField      field = "dst"
	sizeField     field = "bytes"
	deadlineField field = "deadline_us"
	priorityField field = "priority"
	jobField      field = "job"
	tenantField   field = "tenant"
)

var requiredFields = []field{startField, srcField, dstField, sizeField}

// fieldNames match a column's name, without its unit and with its words run together.
var fieldNames = map[field]*regexp.Regexp{
	startField:    regexp.MustCompile(`^(flow)?((start|arrival|begin)(time)?|time|timestamp|ts|t)$`),
	srcField:      regexp.MustCompile(`^(src|source|sender|from)(host|node|id)?$`),
	dstField:      regexp.MustCompile(`^(dst|dest|destination|receiver|to)(host|node|id)?$`),
	sizeField:     regexp.MustCompile(`^(flow|msg|message)?(size|length|len|)$`),
	deadlineField: regexp.MustCompile(`^deadline$`),
	priorityField: regexp.MustCompile(`^priority$`),
	jobField:      regexp.MustCompile(`^job$`),
	tenantField:   regexp.MustCompile(`^tenant$`),
}

var fieldUnits = map[field]map[string]unit{startField: timeUnits, deadlineField: timeUnits, sizeField: sizeUnits}

// column is one column of a trace. With no field it is ignored.
type column struct {
	name  string // as the file has it
	field field
	unit  unit // zero if the name has none
}

var wordStart = regexp.MustCompile(`([a-z]{2})([A-Z])`)

// nameWords splits "startTime (µs)" into start, time and us.
func nameWords(name string) []string {
	name = strings.NewReplacer("µ", "u", "μ", "u").Replace(wordStart.ReplaceAllString(name, "$1 $2"))
	return strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

func newColumn(name string) column {
	words := slices.DeleteFunc(nameWords(name), func(word string) bool { return word == "in" })
	if len(words) == 0 {
		return column{name: name}
	}
	last := len(words) - 1
	for f, pattern := range fieldNames {
		if u, ok := fieldUnits[f][words[last]]; ok && pattern.MatchString(strings.Join(words[:last], "")) {
			return column{name, f, u}
		}
		if whole := strings.Join(words, ""); pattern.MatchString(whole) {
			return column{name: name, field: f}
		}
	}
	return column{name: name}
}

// rank orders the columns that could hold one field: our own name wins, and then one with a unit.
func (c column) rank() int {
	switch {
	case strings.Join(nameWords(c.name), "_") == string(c.field):
		return 2
	case c.unit.scale > 0:
		return 1
	}
	return 0
}

func (c column) holdsText() bool { return c.field == "" || c.field == tenantField }

// parseFlow reads a row that has at most a cell for each column.
func parseFlow(columns []column, cells []string) (f Flow, err error) {
	for i, c := range columns {
		cell := ""
		if i < len(cells) {
			cell = cells[i]
		}
		if err := c.set(&f, cell); err != nil {
			return f, fmt.Errorf("%s: %w", c.name, err)
		}
	}
	if f.Src == f.Dst {
		return f, fmt.Errorf("src and dst are both host %d", f.Src)
	}
	return f, nil
}

// guardedText matches what was given a leading ' so that a spreadsheet would not run it.
var guardedText = regexp.MustCompile(`^'([=+@-])`)

func (c column) set(f *Flow, cell string) (err error) {
	if cell == "" {
		if slices.Contains(requiredFields, c.field) {
			return errors.New("the value is missing")
		}
		return nil
	}
	switch c.field {
	case startField:
		f.Start, err = c.parseStart(cell)
	case deadlineField:
		if f.Deadline, err = c.parseTime(cell); f.Deadline > maxTime {
			err = fmt.Errorf("%s is over the limit of %v: a deadline counts from its flow's start", cell, maxTime)
		}
	case srcField:
		f.Src, err = parseHost(cell)
	case dstField:
		f.Dst, err = parseHost(cell)
	case sizeField:
		f.Bytes, err = c.parseSize(cell)
	case priorityField:
		f.Priority, err = parseWhole(cell, 0, MaxPriority)
	case jobField:
		f.Job, err = parseWhole(cell, 0, MaxFlows)
	case tenantField:
		f.Tenant = guardedText.ReplaceAllString(cell, "$1")
	}
	return err
}

func parseWhole(cell string, least, most int) (int, error) {
	v, err := parseNumber(cell, true)
	switch {
	case err != nil:
		return 0, err
	case v != math.Trunc(v) || pointGrouped.MatchString(cell):
		return 0, fmt.Errorf("%s is not a plain whole number", cell)
	case v < float64(least) || v > float64(most):
		return 0, fmt.Errorf("%s is not from %d to %d", cell, least, most)
	}
	return int(v), nil
}

func parseHost(cell string) (int, error) {
	host, err := parseWhole(cell, 0, MaxHosts-1)
	if err != nil {
		err = fmt.Errorf("%w: number the hosts from 0, rack by rack", err)
	}
	return host, err
}

// ownUnit splits a cell such as "12 ms". Any other cell is in the column's unit.
func (c column) ownUnit(cell string) (number string, u unit) {
	number = strings.TrimRightFunc(cell, unicode.IsLetter)
	if number != cell && number != "" {
		if u, ok := fieldUnits[c.field][strings.Join(nameWords(cell[len(number):]), "")]; ok {
			return strings.TrimSpace(number), u
		}
	}
	return cell, c.unit
}

func (c column) parseSize(cell string) (int64, error) {
	number, u := c.ownUnit(cell)
	if u.scale == 0 || u.scale == 1 {
		bytes, err := parseWhole(number, 1, MaxFlowBytes)
		return int64(bytes), err
	}
	v, err := parseNumber(number, true)
	if v = math.Round(v * u.scale); err == nil && (v < 1 || v > MaxFlowBytes) {
		err = fmt.Errorf("%s %s is not from 1 byte to %v", number, u.name, units.Size(MaxFlowBytes))
	}
	return int64(v), err
}

var timestamp = regexp.MustCompile(`^2[01]\d\d-\d\d-\d\d[T ]`)

func (c column) parseStart(cell string) (time.Duration, error) {
	if !strings.Contains(cell, ":") {
		return c.parseTime(cell)
	}
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05"} {
		if at, err := time.Parse(layout, strings.Replace(cell, " ", "T", 1)); err == nil && timestamp.MatchString(cell) {
			return time.Duration(at.UnixNano()), nil
		}
	}
	return 0, fmt.Errorf("%.40q is neither a number nor a date and time such as 2024-05-01T12:00:00.000012Z", cell)
}

func (c column) parseTime(cell string) (time.Duration, error) {
	const exact, most = 1 << 52, 9e18 // nanoseconds that a float64 and an int64 hold
	number, u := c.ownUnit(cell)
	v, err := parseNumber(number, true)
	switch {
	case err != nil:
		return 0, err
	case u.scale == 0 && v > 0:
		return 0, fmt.Errorf("%s has no unit: name the column %s_us, or _ns, _ms or _s, or give --time-unit", cell, c.name)
	case v*u.scale > most:
		return 0, fmt.Errorf("%s is not from 0 to %.0f", cell, most/u.scale)
	case v*u.scale < exact || u.scale < 1:
		return time.Duration(math.Round(v * u.scale)), nil
	}
	// A wall-clock time has more digits than a float64.
	digits, _, scientific := strings.Cut(strings.ToLower(number), "e")
	if scientific && len(digits) < len("1.700000000000") {
		return 0, fmt.Errorf("%s is a wall-clock time that has lost its last digits, as in a spreadsheet: export it in full", cell)
	}
	precise, _, err := big.ParseFloat(strings.Replace(number, ",", ".", 1), 0, 128, big.ToNearestEven)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a plain number", cell)
	}
	ns, _ := precise.Mul(precise, big.NewFloat(u.scale)).Add(precise, big.NewFloat(0.5)).Int64()
	return time.Duration(ns), nil
}
