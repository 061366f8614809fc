package doctor

import (
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/status"
)

func TestCarryingNamesEachReasonOnce(t *testing.T) {
	var r Report
	r.checkCarrying(&status.Carrying{To: []string{"198.18.0.0/15"}, Ports: []string{"6379"}, Plain: []status.PlainDestination{
		{Address: "198.18.2.2", Reason: "no_answer"}, {Address: "198.18.3.2", Reason: "no_answer"}, {Address: "2001:2::2", Port: 6379, Reason: "not_listed"},
	}})
	if f := r.Findings; len(f) != 3 || f[0].Level != OK || !strings.Contains(f[2].Detail, "[2001:2::2]:6379") || !strings.Contains(f[2].Remedy, "--carry-ports") {
		t.Fatalf("got %+v", f)
	}
	if r.checkConntrack(90, 100); len(r.Findings) != 4 || r.Failed() {
		t.Fatalf("with a table that is nearly full, got %+v", r.Findings)
	}
	if r.checkCarrying(&status.Carrying{Ports: []string{"6379"}, Problem: "a firewall"}); !r.Failed() {
		t.Fatal("a problem is no failure")
	}
}
