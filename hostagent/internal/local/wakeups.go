package local

import (
	"slices"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/engine"
)

// A reader gains nothing from being woken for each batch in the middle of a
// long flow, and its wake-ups take the processor from short flows. So wake-ups are
// coalesced: it sleeps until coalesceBytes have come, or the flow nears its end, or
// coalesceTime has passed.
const (
	coalesceBytes = 128 << 10
	coalesceTime  = int64(2 * time.Millisecond)
)

// reader is what the agent knows of a program that reads a stream.
type reader struct {
	asleep  bool  // until there is more than it has read
	midFlow bool  // as of the latest bytes
	wakeAt  int64 // of a deferred wake-up; 0 for none
}

// wakeups lists the deferred wake-ups in order of time. Most are cancelled before theirs.
type wakeups struct {
	list []wakeup
	head int
}

type wakeup struct {
	*stream
	at int64
}

// offerData wakes the stream's reader for bytes that were pushed, now or soon.
func (st *stream) offerData() {
	p, r := st.session.p, &st.reader
	began := !r.midFlow // a short flow may have ended just before this one
	r.midFlow = st.MidFlow()
	switch {
	case !r.asleep, began || !r.midFlow || st.shown-st.read >= coalesceBytes || p.allowance(st) < shm.StreamBuffer:
		st.wakeReader()
	case r.wakeAt == 0:
		r.wakeAt = p.clock.Now + coalesceTime
		p.wakeups.list = append(p.wakeups.list, wakeup{st, r.wakeAt})
	}
}

// readerSleeps notes that the reader has read this much and waits for more. That cancels
// a deferred wake-up: notified with nothing to read, it would sleep on without saying so again.
func (st *stream) readerSleeps(read int64) {
	if st.reader.asleep, st.reader.wakeAt = true, 0; read < st.shown || st.toldEOF {
		st.wakeReader()
	}
}

func (st *stream) wakeReader() {
	if st.reader.asleep {
		st.reader.asleep, st.reader.wakeAt = false, 0
		st.session.urgent = true
		st.session.activate()
	} else {
		st.session.mayOweWakeUp = true
	}
}

// expire wakes the readers whose time is up, and returns when the next one's is.
func (q *wakeups) expire(now int64) int64 {
	for ; q.head < len(q.list); q.head++ {
		if n := q.list[q.head]; n.reader.wakeAt == n.at {
			if n.at > now {
				break
			}
			n.wakeReader()
		}
	}
	if q.head > len(q.list)/2 {
		q.list, q.head = slices.Delete(q.list, 0, q.head), 0
	}
	if len(q.list) == 0 {
		return engine.Never
	}
	return q.list[q.head].at
}
