package sched

import (
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// fakeThread may use the processors 0 to 31.
type fakeThread struct {
	locked     bool
	cpu, moves int // cpu is -1 unless it is pinned
	waited     int64
}

func (t *fakeThread) Lock() bool    { t.locked = true; return true }
func (t *fakeThread) Unlock()       { t.locked = false }
func (t *fakeThread) Waited() int64 { return t.waited }
func (t *fakeThread) Unpin()        { t.cpu = -1 }
func (t *fakeThread) Pin(cpu int) bool {
	if cpu < 32 {
		t.cpu = cpu
		t.moves++
	}
	return cpu < 32
}

type loop struct {
	Follower
	thread fakeThread
	now    int64
}

func newLoop() *loop {
	l := &loop{thread: fakeThread{cpu: -1}}
	l.Thread = &l.thread
	return l
}

// run passes some periods, with shares of each asleep and waiting for the processor.
func (l *loop) run(periods, cpu int, asleep, waiting int64) {
	for range periods {
		l.Sleep(l.now)
		l.Wake(l.now + period*asleep/100)
		l.now += period
		l.Wake(l.now)
		l.thread.waited += period * waiting / 100
		l.Review(l.now, cpu)
	}
}

func TestOnlyABusyLoopThatSharesItsProcessorFollows(t *testing.T) {
	for name, c := range map[string]struct {
		client, want    int
		asleep, waiting int64
	}{
		"busy and sharing":           {5, 5, 10, 30},
		"a processor of its own":     {5, -1, 10, 0},
		"mostly asleep":              {5, -1, 85, 10},
		"clients everywhere":         {-1, -1, 10, 30},
		"a processor that is barred": {40, -1, 10, 30},
	} {
		l := newLoop()
		if l.run(10, c.client, c.asleep, c.waiting); l.thread.cpu != c.want {
			t.Errorf("%s: pinned to %d, want %d", name, l.thread.cpu, c.want)
		}
	}
}

func TestPinEndsWithItsReason(t *testing.T) {
	for name, c := range map[string]struct{ asleep, waiting int64 }{"idle": {95, 0}, "alone": {0, 0}, "hogged": {0, 95}} {
		l := newLoop()
		l.run(10, 5, 0, 30)
		if at, set := l.Deadline(); !set || at > l.now+2*period {
			t.Errorf("a pinned loop may sleep until %d (%v)", at, set)
		}
		if l.run(1, 5, c.asleep, c.waiting); l.thread.cpu != -1 {
			t.Errorf("%s: still pinned to %d", name, l.thread.cpu)
		}
	}
}

func TestAClientThatKeepsMovingIsSeldomFollowed(t *testing.T) {
	l := newLoop()
	for i := range 1000 {
		l.run(1, i%32, 0, 30)
	}
	if l.thread.moves > 25 {
		t.Errorf("%d moves in 1,000 periods", l.thread.moves)
	}
	if l.run(200, 7, 0, 30); l.thread.cpu != 7 {
		t.Errorf("pinned to %d once the client stays on 7", l.thread.cpu)
	}
}

func TestThreadKeepsToTheOperatorsProcessors(t *testing.T) {
	var thread OSThread
	if !thread.Lock() {
		t.Fatal("cannot read the thread's schedstat")
	}
	defer thread.Unlock()
	affinity := func() (set unix.CPUSet) {
		if err := unix.SchedGetaffinity(0, &set); err != nil {
			t.Fatal(err)
		}
		return set
	}
	before, first := affinity(), 0
	for !before.IsSet(first) {
		first++
	}
	if pinned := thread.Pin(first); !pinned || new(affinity()).Count() != 1 {
		t.Errorf("after Pin, which returned %v, the thread may use %v", pinned, affinity())
	}
	for _, cpu := range []int{1000 + runtime.NumCPU(), 1 << 31} {
		if thread.Pin(cpu) {
			t.Errorf("pinned to processor %d", cpu)
		}
	}
	if thread.Unpin(); affinity() != before {
		t.Errorf("after Unpin the thread may use %v, not %v", affinity(), before)
	}

	taskset := func(set unix.CPUSet) {
		for _, id := range threads() {
			_ = unix.SchedSetaffinity(id, &set)
		}
	}
	defer taskset(before)
	thread.Pin(first)
	only := affinity()
	taskset(only)
	if thread.Unpin(); affinity() != only {
		t.Errorf("confined to the processor of its pin, the thread may then use %v", affinity())
	}
}
