package workload

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// likelyPercent is the load from which a bare number is more likely a percentage than an overload.
const likelyPercent = 5

// LikelyPercentError is a load so high that it was probably meant as a percentage.
type LikelyPercentError float64

func (e LikelyPercentError) Error() string {
	load := float64(e)
	return fmt.Sprintf("a load of %g is %[1]g times the link rate: for %[1]g%% write %.6g, and for such an overload %.6g%%", load, load/100, load*100)
}

// ParseLoad reads a share of a link's rate: "0.6" or "60%". With a LikelyPercentError it returns the load too.
func ParseLoad(text string) (float64, error) {
	number, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	load, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if percent {
		load /= 100
	}
	switch {
	case err != nil || !(load > 0) || math.IsInf(load, 0):
		return 0, fmt.Errorf("%q is not a load: give a share of the link rate above 0, such as 0.6 (with a point) or 60%%", text)
	case !percent && load >= likelyPercent:
		return load, LikelyPercentError(load)
	}
	return load, nil
}
