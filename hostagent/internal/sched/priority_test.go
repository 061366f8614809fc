package sched

import (
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func wantNice(t *testing.T, p *Priority, state string, nice int) {
	t.Helper()
	if got := p.Status(); got != (status.Scheduling{State: state, Nice: nice}) {
		t.Errorf("the status is %+v, want %s at %d", got, state, nice)
	}
	threads, err := os.ReadDir("/proc/self/task")
	testkit.Check(t, err)
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && int(attr.Nice) != nice {
			t.Errorf("thread %d has nice %d, want %d", id, attr.Nice, nice)
		}
	}
}

func TestPriorityIsRaisedOnlyWithinAShareOfTheMachine(t *testing.T) {
	if !setAll(DefaultNice) {
		testkit.Skip(t, "this process may not raise its priority")
	}
	setAll(3)
	inherited := NewPriority()
	inherited.Configure(DefaultNice)
	wantNice(t, inherited, status.PriorityInherited, 3)

	setAll(0)
	p := NewPriority()
	p.Configure(DefaultNice)
	p.limit(maxShare)
	wantNice(t, p, status.PriorityRaised, DefaultNice)
	p.limit(maxShare + 1)
	p.limit(resumeShare)
	wantNice(t, p, status.PriorityLowered, 0)
	p.limit(resumeShare - 1)
	wantNice(t, p, status.PriorityRaised, DefaultNice)
	p.Configure(0)
	p.limit(0)
	wantNice(t, p, status.PriorityOff, 0)
}
