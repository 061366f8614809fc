package workload

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/phost-transport/phost/internal/input/units"
)

// Format overrides what ParseDist would infer from a file's form.
type Format struct {
	Unit     units.Size // bytes in one unit of the size column
	Sampling Sampling
}

// distFile is a flow-size file, split into its parts.
type distFile struct {
	header row // the last line of words above the numbers
	mean   row // a lone number above the points
	points []row

	unitGuessed bool // from the number of columns
}

// ParseDist reads a cumulative distribution of flow sizes in one of the forms
// that researchers publish:
//
//	SIZE SHARE       bytes, linear (TrafficGenerator, HPCC)
//	SIZE n SHARE     packets of 1460 bytes, linear (ns-2, pFabric, pHost)
//	MEAN, then SIZE SHARE    bytes, step (Homa)
//
// Shares end at 1 or at 100. A trace gives the distribution of its sizes.
func ParseDist(data []byte, format Format) (*Dist, error) {
	text, err := decodeText(data)
	if err != nil {
		return nil, err
	}
	if traceFormat(text) != nil {
		if format != (Format{}) {
			return nil, errors.New("this is a trace, so it takes no unit or sampling")
		}
		return traceDist(data)
	}
	file, err := splitDist(text)
	if err != nil {
		return nil, err
	}
	d := &Dist{Sampling: Linear}
	for _, step := range []func(*Dist, Format) error{file.readUnit, file.readPoints, file.scaleShares, file.readSampling} {
		if err := step(d, format); err != nil {
			return nil, err
		}
	}
	if file.unitGuessed {
		d.Warning = doubtUnit(d)
	}
	return d, nil
}

// doubtUnit judges a guessed unit by published distributions. Of those in
// packets, each starts at a few packets and none has a mean above 10 MB. Of
// those in bytes, each has some flows of more than a packet.
func doubtUnit(d *Dist) string {
	const manyPackets, largeMean = 40, 20e6
	switch {
	case d.Unit == PacketBytes && (d.Points[0].Size >= manyPackets || d.Mean() > largeMean):
		return fmt.Sprintf("read as packets, the sizes are implausibly large; if they are bytes, give --unit 1, for a mean of %.0f bytes", d.Mean()/PacketBytes)
	case d.Unit == 1 && (d.Quantile(1) < PacketBytes || d.Quantile(0.5) < manyPackets):
		return "read as bytes, the sizes are implausibly small; if they are packets, give --unit 1460"
	}
	return ""
}

func splitDist(text string) (*distFile, error) {
	var f distFile
	for r := range rows(text) {
		if r.sep == '\t' { // tabs may only align the columns
			r.cells = slices.DeleteFunc(r.cells, func(cell string) bool { return cell == "" })
		}
		switch {
		case f.points == nil && !r.hasNumber():
			f.header = r
		case f.points == nil && f.mean.line == 0 && len(r.cells) == 1:
			f.mean = r
		default:
			f.points = append(f.points, r)
		}
	}
	if len(f.points) > 0 && f.mean.line != 0 && !slices.ContainsFunc(f.points, func(r row) bool { return len(r.cells) > 1 }) {
		return nil, f.mean.errorf("the file has one column, and needs a size and a cumulative share on each line")
	}
	if len(f.points) == 0 {
		return nil, errors.New("it has no lines of a size and a cumulative share, such as \"10000 0.15\"")
	}
	f.findDecimalMean()
	if f.header.line == 0 {
		f.findCommentedHeader(text)
	} else {
		f.pickNamedColumns()
	}
	return &f, nil
}

// findDecimalMean undoes the split of a first line such as "187,77" in a file
// whose columns are not parted by commas.
func (f *distFile) findDecimalMean() {
	if first := f.points[0]; f.mean.line == 0 && len(f.points) > 1 && first.sep == ',' && f.points[1].sep != ',' {
		first.cells = []string{strings.Join(first.cells, ",")}
		f.mean, f.points = first, f.points[1:]
	}
}

var (
	sizeColumn  = regexp.MustCompile(`(?i)size|bytes|packets|length`)
	shareColumn = regexp.MustCompile(`(?i)cdf|cumul`)
)

// namedColumns returns the places of the size and the share among a header's names, or -1.
func namedColumns(names []string) (size, share int) {
	return slices.IndexFunc(names, func(name string) bool { return sizeColumn.MatchString(name) && !shareColumn.MatchString(name) }),
		slices.IndexFunc(names, shareColumn.MatchString)
}

// spacedUnit matches the start of a unit that stands apart from its column's name, as in "size (KB)".
var spacedUnit = regexp.MustCompile(` +([(\[])`)

// findCommentedHeader takes a comment such as "# size_kb cdf", which NumPy writes, for the header.
// It must name every column, with the size first and the share last, so that prose does not count.
func (f *distFile) findCommentedHeader(text string) {
	first := f.points[0]
	for n, line := range lines(text) {
		if n >= first.line {
			return
		}
		r := splitRow(n, spacedUnit.ReplaceAllString(strings.Trim(line, "#/% \t"), "$1"))
		if size, share := namedColumns(r.cells); size == 0 && share == len(first.cells)-1 && len(r.cells) == len(first.cells) {
			f.header = r
		}
	}
}

// pickNamedColumns keeps only the size and the share, where the header names both.
func (f *distFile) pickNamedColumns() {
	names := f.header.cells
	size, share := namedColumns(names)
	if size < 0 || share < 0 || len(names) != len(f.points[0].cells) {
		return
	}
	for i, r := range f.points {
		if len(r.cells) > max(size, share) && len(r.cells) <= len(names) {
			f.points[i].cells = []string{r.cells[size], r.cells[share]}
		}
	}
}

var headerUnit = regexp.MustCompile(`(?:^|[^a-z])(bytes?|packets?|pkts?|[kmg]i?b|(?:kilo|mega|k|m)bytes?|bits?)(?:$|[^a-z])`)

func (f *distFile) readUnit(d *Dist, format Format) error {
	word := ""
	if m := headerUnit.FindStringSubmatch(strings.ToLower(strings.Join(f.header.cells, " "))); m != nil {
		word = m[1]
	}
	var why string
	switch {
	case format.Unit > 0:
		d.Unit, why = int64(format.Unit), "as --unit says"
	case strings.HasPrefix(word, "byte"):
		d.Unit, why = 1, "as the header says"
	case strings.HasPrefix(word, "p"):
		d.Unit, why = PacketBytes, "since the header says packets; --unit changes that"
	case sizeUnits[word].scale > 1:
		d.Unit, why = int64(sizeUnits[word].scale), "since the header says "+word+"; --unit changes that"
	case word != "":
		return f.header.errorf("the header says %q: give the bytes in one such unit with --unit, as in --unit 1KB or --unit 1KiB", word)
	case len(f.points[0].cells) == 3:
		d.Unit, why = PacketBytes, "as in ns-2's three-column files; --unit changes that"
	default:
		d.Unit, why = 1, "as in most two-column files; --unit changes that"
	}
	unit := "bytes"
	if d.Unit > 1 {
		unit = fmt.Sprintf("units of %d bytes", d.Unit)
	}
	d.Notes = append(d.Notes, fmt.Sprintf("sizes are %s, %s", unit, why))
	f.unitGuessed = format.Unit == 0 && word == ""
	return nil
}

func (f *distFile) readPoints(d *Dist, _ Format) error {
	columns := len(f.points[0].cells)
	for i, r := range f.points {
		if n := len(r.cells); n < 2 || n > 3 {
			return r.errorf("a line has 2 columns (size, cumulative share) or 3 (size, count, cumulative share), not %d", n)
		} else if n != columns {
			return r.errorf("%d columns, but line %d has %d", n, f.points[0].line, columns)
		}
		p, err := parsePoint(r)
		switch {
		case err != nil:
			return r.errorf("%w", err)
		case p.Size*float64(d.Unit) > MaxFlowBytes:
			return r.errorf("size %s is over the limit of %v", r.cells[0], units.Size(MaxFlowBytes))
		case i > 0 && p.Size < d.Points[i-1].Size:
			return r.errorf("size %s is below the one before: sizes must rise", r.cells[0])
		case i > 0 && p.P < d.Points[i-1].P:
			return r.errorf("share %s is below the one before: the last column must be cumulative", r.cells[columns-1])
		}
		d.Points = append(d.Points, p)
	}
	return nil
}

func parsePoint(r row) (p Point, err error) {
	if r.sep == ';' && pointGrouped.MatchString(r.cells[0]) {
		return p, fmt.Errorf("%q is ambiguous: write sizes without thousands separators", r.cells[0])
	}
	if p.Size, err = parseNumber(r.cells[0], true); err != nil {
		return p, err
	}
	if len(r.cells) == 3 {
		if _, err = parseNumber(r.cells[1], false); err != nil {
			return p, err
		}
	}
	share, percent := strings.CutSuffix(r.cells[len(r.cells)-1], "%")
	if p.P, err = parseNumber(strings.TrimSpace(share), false); percent {
		p.P /= 100
	}
	return p, err
}

// scaleShares tells fractions from percentages by where they end.
func (f *distFile) scaleShares(d *Dist, _ Format) error {
	const rounding = 1e-5
	last := f.points[len(f.points)-1]
	top := d.Points[len(d.Points)-1].P
	switch {
	case math.Abs(top-1) <= rounding:
		d.Notes = append(d.Notes, "the last column is a cumulative share, from 0 to 1")
	case math.Abs(top/100-1) <= rounding:
		d.Notes = append(d.Notes, "the last column is a cumulative percentage")
	default:
		return last.errorf("the last column ends at %s: a cumulative share ends at 1 or 100; is the file cut short, or the size not first?",
			last.cells[len(last.cells)-1])
	}
	for i := range d.Points {
		d.Points[i].P /= top
	}
	return nil
}

func (f *distFile) readSampling(d *Dist, format Format) error {
	if f.mean.line != 0 {
		if err := f.matchStatedMean(d); err != nil && format.Sampling == "" {
			return err
		}
	}
	if format.Sampling != "" {
		d.Sampling = format.Sampling
	}
	if d.Mean() < 1 {
		return f.points[len(f.points)-1].errorf("the mean size is under one byte")
	}
	if d.Sampling == Step {
		d.Notes = append(d.Notes, "only the listed sizes occur; --sampling changes that")
	} else {
		d.Notes = append(d.Notes, "sizes are spread evenly between the points; --sampling changes that")
	}
	return nil
}

// matchStatedMean picks the sampling that gives the mean on the first line.
func (f *distFile) matchStatedMean(d *Dist) error {
	stated, err := parseNumber(f.mean.cells[0], false)
	if err != nil {
		return f.mean.errorf("%w", err)
	}
	mean := func(s Sampling) float64 { return (&Dist{Unit: 1, Sampling: s, Points: d.Points}).Mean() }
	d.Sampling = Step
	if math.Abs(mean(Linear)-stated) < math.Abs(mean(Step)-stated) {
		d.Sampling = Linear
	}
	if math.Abs(mean(d.Sampling)-stated) > 0.02*stated {
		return f.mean.errorf("a lone number here should be the mean, but it is %g and the points give %.1f (step) or %.1f (linear): correct it, add its share if it is a size, or choose with --sampling",
			stated, mean(Step), mean(Linear))
	}
	d.Notes = append(d.Notes, fmt.Sprintf("line %d is the mean, %g, which agrees with the points", f.mean.line, stated))
	return nil
}
