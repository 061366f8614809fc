// Package sched raises the scheduling priority of an agent that has its process to itself.
package sched

import (
	"context"
	"os"
	"runtime"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/status"
)

const (
	// DefaultNice gives the agent 28 times the weight of an ordinary thread. Unlike a
	// real-time policy, a weight leaves every other thread a share of the processor.
	DefaultNice = -15

	// An agent that took more than maxShare of its processors in an interval has no
	// more weight than others, until it takes less than resumeShare. Both are per cent.
	interval              = 100 * time.Millisecond
	maxShare, resumeShare = 25, 20
)

// Priority raises the scheduling priority of every thread in the process: the
// loop waits for the others whenever they hold its lock or collect garbage.
// Its methods are safe for concurrent use.
type Priority struct {
	mu        sync.Mutex
	inherited bool // whoever started the process chose its priority
	wanted    int
	now       status.Scheduling
}

// NewPriority returns a Priority that has changed nothing yet.
func NewPriority() *Priority {
	p := &Priority{now: status.Scheduling{State: status.PriorityOff}}
	if attr, err := unix.SchedGetAttr(0, 0); err == nil && (attr.Nice != 0 || attr.Policy != unix.SCHED_NORMAL) {
		p.inherited, p.now = true, status.Scheduling{State: status.PriorityInherited, Nice: int(attr.Nice)}
	}
	return p
}

// Configure asks for a nice value, or with 0 for the ordinary priority.
func (p *Priority) Configure(nice int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.inherited && nice != p.wanted {
		p.wanted = nice
		p.raise()
	}
}

// Status describes the priority in force.
func (p *Priority) Status() status.Scheduling {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.now
}

// raise goes as far towards the wanted value as the capabilities, or else the resource limit, allow.
func (p *Priority) raise() {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NICE, &limit) // fails only for an unknown resource
	for _, nice := range [...]int{p.wanted, max(p.wanted, 20-int(min(limit.Cur, 40)))} {
		if nice < 0 && setAll(nice) {
			p.now = status.Scheduling{State: status.PriorityRaised, Nice: nice}
			return
		}
	}
	setAll(0)
	if p.now = (status.Scheduling{State: status.PriorityDenied}); p.wanted == 0 {
		p.now.State = status.PriorityOff
	}
}

// Run holds the raised priority to its share of the processors, until ctx ends. It then gives it up.
func (p *Priority) Run(ctx context.Context) {
	defer p.Configure(0)
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for since, before := time.Now(), cpuTime(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now, used := time.Now(), cpuTime()
		p.limit(int(100 * (used - before) / (now.Sub(since)*time.Duration(runtime.NumCPU()) + 1)))
		since, before = now, used
	}
}

// limit takes the per cent of its processors that the process has lately used.
func (p *Priority) limit(share int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.now.State == status.PriorityRaised && share > maxShare:
		setAll(0)
		p.now = status.Scheduling{State: status.PriorityLowered}
	case p.now.State == status.PriorityLowered && share < resumeShare:
		p.raise()
	}
}

func cpuTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // fails only for an unknown clock
	return time.Duration(t.Nano())
}

// setAll reports whether it could set any thread. A new thread inherits from
// the one that starts it, so it goes on until it finds none that it has not set.
func setAll(nice int) (set bool) {
	for seen, found := map[int]bool{}, true; found; {
		found = false
		for _, id := range threads() {
			if !seen[id] {
				seen[id], found = true, true
				set = unix.Setpriority(unix.PRIO_PROCESS, id, nice) == nil || set
			}
		}
	}
	return set
}

// threads lists the process's threads, oldest first.
func threads() (ids []int) {
	dir, err := os.Open("/proc/self/task")
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0) // what it could read is still of use
	for _, name := range names {
		if id, err := strconv.Atoi(name); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}
