// Package sched deals with the kernel's scheduler for an agent that has its
// process to itself: on which processor the loop runs, and at what priority.
package sched

import (
	"time"

	"github.com/phost-transport/phost/internal/linux/busypoll"
)

const (
	// period is how often the loop's place is reviewed, in nanoseconds.
	period = int64(2 * time.Millisecond)

	// Shares of a period, in per cent.
	busyShare   = 25 // awake, for the loop's place to matter
	sharedShare = 8  // waiting for the processor, for that to count as shared
	aloneShare  = 2  // the same, below which it is the loop's own again
	hoggedShare = 80 // the same, above which any other would be better
)

// Thread is the calling goroutine's thread.
type Thread interface {
	// Lock keeps the goroutine on the thread, for the other methods. It reports whether they can work.
	Lock() bool
	Unlock()
	// Waited returns the nanoseconds that the thread has spent ready to run, but not running.
	Waited() int64
	// Pin moves the thread to a processor, and reports whether that is one of those that it may use.
	Pin(cpu int) bool
	// Unpin gives it those back.
	Unpin()
}

// Follower has a busy loop that must share a processor share that of its busiest client,
// so that their bytes stay in one cache and neither has to wake another processor.
// A loop that has a processor to itself stays there: the two then work in parallel.
// All methods belong to the loop's goroutine.
type Follower struct {
	Thread Thread

	since, asleep  int64 // of this period
	waited         int64 // as of its start
	sleptAt        int64
	sleeping       bool
	locked, pinned bool
	cpu            int
	backoff        busypoll.Backoff // from a client that keeps moving
}

// Sleep says that the loop goes to sleep.
func (f *Follower) Sleep(now int64) { f.sleeping, f.sleptAt = true, now }

// Wake says that the loop runs, whether or not it slept.
func (f *Follower) Wake(now int64) {
	if f.sleeping {
		f.sleeping, f.asleep = false, f.asleep+now-f.sleptAt
	}
}

// Due reports whether it is time for a Review.
func (f *Follower) Due(now int64) bool { return now-f.since >= period }

// Deadline returns when the loop must wake at the latest, so that it does not stay pinned while it is idle.
func (f *Follower) Deadline() (at int64, set bool) { return f.since + 2*period, f.locked }

// Review ends a period, in which most requests came from a processor, or from no one in particular if that is negative.
func (f *Follower) Review(now int64, cpu int) {
	length := now - f.since
	busy := 100*(length-f.asleep) >= busyShare*length
	f.since, f.asleep = now, 0
	switch {
	case !busy || cpu < 0:
		f.Release()
	case f.locked:
		before := f.waited
		f.waited = f.Thread.Waited()
		f.place(cpu, 100*(f.waited-before)/length)
	case f.backoff.Try():
		if f.locked = f.Thread.Lock(); f.locked {
			f.waited = f.Thread.Waited()
		} else {
			f.backoff.Record(false)
		}
	}
}

func (f *Follower) place(cpu int, waitShare int64) {
	switch {
	case f.pinned && waitShare < aloneShare:
		f.unpin()
	case f.pinned && cpu == f.cpu && waitShare <= hoggedShare:
		f.backoff.Record(true)
	case f.pinned:
		if f.backoff.Record(false); cpu == f.cpu || !f.backoff.Try() {
			f.Release()
		} else {
			f.pin(cpu)
		}
	case waitShare >= sharedShare:
		f.pin(cpu)
	}
}

func (f *Follower) pin(cpu int) {
	if f.Thread.Pin(cpu) {
		f.pinned, f.cpu = true, cpu
		return
	}
	f.backoff.Record(false)
	f.Release()
}

func (f *Follower) unpin() {
	if f.pinned {
		f.pinned = false
		f.Thread.Unpin()
	}
}

// Release leaves the loop's place to the kernel.
func (f *Follower) Release() {
	if f.unpin(); f.locked {
		f.locked = false
		f.Thread.Unlock()
	}
}
