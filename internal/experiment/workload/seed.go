package workload

import (
	"fmt"
	"strconv"
	"strings"
)

// ParseSeeds reads a seed, or a range such as 1-5.
func ParseSeeds(text string) (seeds []uint64, err error) {
	const most = 1000
	from, to, isRange := strings.Cut(strings.Replace(text, "..", "-", 1), "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 0, 64)
	last, lastErr := strconv.ParseUint(to, 0, 64)
	if firstErr != nil || lastErr != nil || last < first || last-first >= most {
		return nil, fmt.Errorf("%q is not a seed, such as 7, or a range of up to %d, such as 1-5", text, most)
	}
	for i := range last - first + 1 {
		seeds = append(seeds, first+i)
	}
	return seeds, nil
}
