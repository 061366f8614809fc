package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/input/units"
)

// relaxNumbers lets every flag that holds a whole number or a time take the
// usual spellings, and explains a value that it cannot take.
func relaxNumbers(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		switch f.Value.Type() {
		case "int", "int64", "uint", "uint16", "uint32", "uint64":
			f.Value = relaxed{f.Value, plainCount, "a whole number in this flag's range, such as 5000 or 5e3"}
		case "duration":
			f.Value = relaxed{f.Value, plainTime, "a time with its unit, such as 500us, 10ms or 5s"}
		case "float64":
			f.Value = relaxed{f.Value, strings.TrimSpace, "a number, such as 2.5"}
		}
	})
	for _, sub := range cmd.Commands() {
		relaxNumbers(sub)
	}
}

// relaxed is a flag whose text is first put in the form that Go reads.
type relaxed struct {
	pflag.Value
	plain func(string) string
	want  string
}

func (r relaxed) Set(text string) error {
	if r.Value.Set(r.plain(text)) != nil {
		return fmt.Errorf("expected %s", r.want)
	}
	return nil
}

func plainCount(text string) string {
	if n, err := units.ParseCount(text); err == nil {
		return strconv.FormatInt(n, 10)
	}
	return text
}

func plainTime(text string) string {
	return strings.NewReplacer(" ", "", "seconds", "s", "secs", "s", "sec", "s", "min", "m").Replace(text)
}

// loadFlag is a share of a link's rate.
type loadFlag float64

func (l *loadFlag) String() string { return fmt.Sprint(float64(*l)) }
func (*loadFlag) Type() string     { return "share" }

func (l *loadFlag) Set(text string) error {
	load, err := workload.ParseLoad(text)
	*l = loadFlag(load)
	return err
}

// listFlag is values parted by commas. As with any flag, a later one replaces an earlier one.
type listFlag[T comparable] struct {
	values *[]T
	parse  func(string) ([]T, error)
}

func (l listFlag[T]) String() string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(*l.values), "[]"), " ", ",")
}

func (listFlag[T]) Type() string { return "list" }

func (l listFlag[T]) Set(text string) error {
	*l.values = nil
	for item := range strings.SplitSeq(text, ",") {
		values, err := l.parse(strings.TrimSpace(item))
		if err != nil {
			return err
		}
		for _, v := range values {
			if slices.Contains(*l.values, v) {
				return fmt.Errorf("%v is in the list twice", v)
			}
			*l.values = append(*l.values, v)
		}
	}
	return nil
}
