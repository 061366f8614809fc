package direct

import "time"

const (
	// A path pays once a stream has had openAfter writes and arrivals, which comes at its third call, and has lasted minAge.
	// Opening and closing one costs some hundred microseconds, which a stream that ends sooner would notice.
	openAfter, minAge = 5, int64(20 * time.Millisecond)
	// maxUnused bounds how often that number is multiplied by four, for paths that opened in vain.
	maxUnused = 6

	// The pause after a fallback doubles from minPause to maxPause while fallbacks keep coming.
	minPause, maxPause = int64(50 * time.Millisecond), int64(30 * time.Second)
	// calm is how long after a pause they must stay away for it to start again from minPause.
	calm = int64(5 * time.Second)
)

// Demand counts a stream's short flows, in both directions, while it has no path.
type Demand struct {
	since  int64 // of the first that was counted
	count  uint16
	unused uint8 // paths in a row that carried nothing
}

// Add counts a flow, or a part of one, and reports whether the stream has earned a path. A long one starts the count again.
func (d *Demand) Add(now, bytes int64) (earned bool) {
	if d.count == 0 {
		d.since = now
	}
	needed := uint16(openAfter) << (2 * d.unused)
	d.count = min(d.count+1, needed)
	if bytes > MaxBytes {
		d.count = 0
	}
	return d.count == needed && now-d.since >= minAge
}

// Closed takes the end of a path, and whether it carried any bytes.
func (d *Demand) Closed(why Reason, used bool) {
	d.count = 0
	if used {
		d.unused = 0
	} else if why == Idle {
		d.unused = min(d.unused+1, maxUnused)
	}
}

// Backoff spaces out the attempts to open paths to one address. The zero value allows one.
type Backoff struct{ until, pause int64 }

// Allows reports whether an attempt may begin.
func (b *Backoff) Allows(now int64) bool { return now >= b.until }

// Closed takes the end of a path. Fallbacks during a pause have the same cause, and count once.
func (b *Backoff) Closed(now int64, why Reason) {
	if !why.Fallback() || now < b.until {
		return
	}
	if now-b.until > calm {
		b.pause = 0
	}
	b.pause = min(max(2*b.pause, minPause), maxPause)
	b.until = now + b.pause
}
