package doctor

import (
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/status"
)

func TestPriorityWarnsOnlyWhenDenied(t *testing.T) {
	for _, state := range []string{status.PriorityRaised, status.PriorityLowered, status.PriorityDenied, status.PriorityInherited, status.PriorityOff} {
		var r Report
		r.checkPriority(&status.Scheduling{State: state, Nice: -15})
		if len(r.Findings) != 1 || strings.Contains(r.Findings[0].Remedy, "LimitNICE") != (state == status.PriorityDenied) {
			t.Errorf("%s: %+v", state, r.Findings)
		}
	}
}
