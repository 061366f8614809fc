package datapath

import (
	"math/bits"
	"time"

	"github.com/phost-transport/phost/pacing"
)

const (
	// completionTime is how long a card may take to say that it has sent a packet.
	completionTime = int64(100 * time.Microsecond)
	// stallTime is how long a queue may stand still before its bytes are taken to wait for something else than the link.
	stallTime = int64(time.Millisecond)
	// stuckDecay is how many bytes are sent for each one that is no longer taken to be stuck.
	stuckDecay = 64
)

// hostQueue follows the agent's bytes in the qdisc and the card. Pacing alone lets them pile up
// when the rate is too high or others send too, and in a FIFO a short flow then waits behind
// them all. The kernel charges a packet to its socket until the card has sent it.
type hostQueue struct {
	bytes int    // as last measured, and all that was sent since
	paths uint64 // the sockets that may hold any
	// last is the path of the latest long message. If that has left, so has all but a trifle.
	last      uint8
	lastBytes int
	// stuck is the part that does not drain, such as packets to a neighbour that does not answer ARP. It holds nothing back.
	stuck int

	heldUntil int64
	least     int   // since data was first held; 0 if it is not
	leastAt   int64 // when that was measured
}

func (q *hostQueue) add(path uint8, bytes int) {
	q.bytes += bytes
	if q.paths |= 1 << path; bytes >= q.lastBytes/2 {
		q.last, q.lastBytes = path, bytes
	}
	q.stuck = max(q.stuck-bytes/stuckDecay, 0)
}

func (q *hostQueue) measure(socket Socket) {
	if q.bytes, q.lastBytes = 0, 0; q.stuck == 0 && q.least == 0 && socket.Queued(q.last) == 0 {
		return
	}
	for rest := q.paths; rest != 0; rest &= rest - 1 {
		path := uint8(bits.TrailingZeros64(rest))
		queued := socket.Queued(path)
		if q.bytes += queued; queued == 0 {
			q.paths &^= 1 << path
		}
	}
	q.stuck = min(q.stuck, q.bytes)
}

// stalled reports whether the queue has not shrunk for as long as patience.
func (q *hostQueue) stalled(now, patience int64) bool {
	if q.least == 0 || q.bytes < q.least {
		q.least, q.leastAt = q.bytes, now
	}
	return now-q.leastAt > patience
}

// regulate holds the engine's data back while the host's queue has enough to keep the link
// busy until a late next turn. It returns how much to send before it is called again.
func (d *Path) regulate() int {
	q, p, now := &d.queue, d.engine.Params(), d.clock.Now
	limit := max(pacing.Bytes(p.Rate, completionTime+p.Burst), 2*p.Batch)
	if q.bytes-q.stuck >= limit && now >= q.heldUntil {
		q.measure(d.Socket)
		if excess := q.bytes - q.stuck - limit; excess >= 0 {
			if q.stalled(now, stallTime+pacing.Time(p.Rate, limit)) {
				q.stuck, q.least, excess = q.bytes, 0, 0
			}
			q.heldUntil = now + min(pacing.Time(p.Rate, excess+limit/4), stallTime)
			d.engine.HoldData(now, q.heldUntil)
			d.counters.Holds++
		} else {
			q.least = 0
		}
	}
	if room := limit - (q.bytes - q.stuck); room > 0 {
		return min(room, flushBytes)
	}
	return flushBytes // of what the pacer lets by: control packets, and short flows
}
