package direct

import (
	"slices"
	"sync"
)

// maxSpans bounds the separate pieces that a Window holds. It covers every other datagram of the largest flow.
const maxSpans = 64

// Arrivals is which bytes beyond the reader's place have come directly. Switches that spray packets reorder them.
type Arrivals struct{ spans []span } // in order, and not touching

type span struct{ start, end int64 }

// Add notes the bytes from start to end, for a reader that is at read. It returns
// where the part begins that the reader lacks, which is end if they are of no use.
func (a *Arrivals) Add(read, start, end int64) (from int64) {
	from = max(start, read)
	if from >= end || end > read+MaxBytes {
		return end
	}
	first := 0
	for first < len(a.spans) && a.spans[first].end < from {
		first++
	}
	joined, last := span{from, end}, first
	for ; last < len(a.spans) && a.spans[last].start <= end; last++ {
		joined = span{min(joined.start, a.spans[last].start), max(joined.end, a.spans[last].end)}
	}
	if first == last && len(a.spans) == maxSpans {
		return end
	}
	a.spans = slices.Replace(a.spans, first, last, joined)
	return from
}

// Ready forgets what lies before read, and returns how many bytes follow it without a gap.
func (a *Arrivals) Ready(read int64) int64 {
	for len(a.spans) > 0 && a.spans[0].end <= read {
		a.spans = slices.Delete(a.spans, 0, 1)
	}
	if len(a.spans) == 0 || a.spans[0].start > read {
		return 0
	}
	return a.spans[0].end - read
}

var buffers = sync.Pool{New: func() any { return new([MaxBytes]byte) }}

// Window holds those bytes until they are read. It has a buffer only while it holds any.
type Window struct {
	arrivals Arrivals
	buffer   *[MaxBytes]byte // a ring
	base     int64           // an offset that lies at its start, so that short flows reuse the same pages
}

// Store keeps a payload that starts at offset, for a reader that is at read.
func (w *Window) Store(read, offset int64, payload []byte) {
	end := offset + int64(len(payload))
	from := w.arrivals.Add(read, offset, end)
	if from == end {
		return
	}
	if w.buffer == nil {
		w.buffer, w.base = buffers.Get().(*[MaxBytes]byte), read
	}
	payload = payload[from-offset:]
	n := copy(w.buffer[(from-w.base)%MaxBytes:], payload)
	copy(w.buffer[:], payload[n:])
}

// Next returns bytes that follow read, or none. They are valid until the next call of a method.
func (w *Window) Next(read int64) []byte {
	if w.buffer == nil {
		return nil
	}
	n := w.arrivals.Ready(read)
	if len(w.arrivals.spans) == 0 {
		buffers.Put(w.buffer)
		w.buffer = nil
		return nil
	}
	at := (read - w.base) % MaxBytes
	return w.buffer[at:min(at+n, MaxBytes)]
}
