package client

import (
	"context"
	"net/netip"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// Close does not wait for delivery, so a program can open and close streams
// faster than they leave. Beyond shm.MaxClosing of those, each address may
// have only maxExcess more before Dial waits. So the program is slowed before
// the agent refuses it, and a listener that is stuck holds up no other.
const maxExcess = 16

// closing counts the dialled streams that were closed and are still being delivered.
type closing struct {
	count int
	fewer event
}

// add counts a stream, and reports whether its end must be told at once.
func (q *closing) add(c *stream) bool {
	q.count++
	c.closing, c.excess = true, q.count > shm.MaxClosing
	if c.excess {
		c.party.excess++
	}
	return c.excess
}

func (q *closing) remove(c *stream) {
	if c.closing {
		q.count--
	}
	if c.excess {
		c.party.excess--
		q.fewer.wake()
	}
}

// awaitTurn waits, with the session unlocked meanwhile, until a stream to an address may open.
func (s *session) awaitTurn(ctx context.Context, to netip.AddrPort) error {
	for q := &s.closing; s.parties[to] != nil && s.parties[to].excess >= maxExcess && s.err == nil; {
		if err := ctx.Err(); err != nil {
			return err
		}
		s.users++
		s.wait(ctx, &q.fewer, time.Time{}, false)
		s.release()
	}
	return s.err
}
