package client

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
)

const (
	// unknownWindow stands in for the path's window until the agent has told it.
	unknownWindow = 512 << 10
	minWindow     = 160 << 10
	// sendReserve is what streams that move may hold, together with those that fill shm.SendBudget.
	sendReserve = 4 * shm.SendBudget
	// maxEarned is how much of that a long flow earns by itself.
	maxEarned = 512 << 10
)

// party is the streams with one far end: an address that was dialled, or a host that dialled.
// The send budget is shared among parties by the rules in package shm.
type party struct {
	addr     netip.AddrPort // with port 0 for a host that dialled
	streams  int
	budgeted int
	credit   shm.Credit
	excess   int // closed streams beyond shm.MaxClosing
	backoff  direct.Backoff
}

func (s *session) join(addr netip.AddrPort) *party {
	p := s.parties[addr]
	if p == nil {
		p = &party{addr: addr}
		s.parties[addr] = p
	}
	p.streams++
	return p
}

func (s *session) leave(p *party) {
	if p.streams--; p.streams == 0 {
		delete(s.parties, p.addr)
	}
}

// room returns how many more bytes the stream may hold.
func (c *stream) room() int {
	start := c.acked / shm.BlockSize * shm.BlockSize
	held, used, own := c.outbound.Held(), c.s.budgeted, c.party.budgeted
	limit := shm.Allowance(held, shm.Free(shm.SendBudget, used, own, own))
	if limit < shm.StreamBuffer {
		credit := max(c.party.credit, shm.Credit(min(c.acked/8, maxEarned))-shm.Credit(held))
		limit = max(limit, credit.Allowance(held, sendReserve-used-own))
	}
	limit = min(limit, max(c.writeAhead(), held))
	return int(start + int64(limit) - c.written)
}

// writeAhead returns how much is worth holding for the path: one window while
// the flow waits its turn, and up to three once it moves. More would only spend
// milliseconds on copying into cold memory, while short flows wait for the processor.
// A very long flow earns up to twelve, to keep sending while a loss is repaired.
func (c *stream) writeAhead() int {
	window := int64(max(cmp.Or(c.window, unknownWindow), minWindow))
	moved := c.acked - c.drainedAt
	return int(window + min(moved, 2*window) + min(moved/32, 9*window))
}

// freeBlocks gives back what the agent no longer needs. Only whole writes earn
// credit, because the far agent takes the start of one even if nobody reads there.
func (c *stream) freeBlocks() {
	switch pool := &c.s.end.Pool; {
	case c.copying:
	case c.acked < c.written && c.writeErr == nil:
		c.outbound.Free(pool, c.acked)
	default:
		c.outbound.Clear(pool, c.written)
		if !c.writing {
			c.party.credit.Earn(c.written - c.credited)
			c.credited = c.written
		}
	}
	c.recharge()
}

// recharge brings the accounts up to date with the stream's blocks.
func (c *stream) recharge() {
	change := shm.Budgeted(c.outbound.Held()) - c.budgeted
	c.budgeted += change
	c.s.budgeted += change
	c.party.budgeted += change
	c.party.credit.Spend(change)
}

// planTrim has the pages of free blocks given back in due course.
func (s *session) planTrim() {
	if s.trimmer == nil && s.end.Pool.Trimmable() {
		s.trimmer = time.AfterFunc(linger, s.trim)
	}
}

func (s *session) trim() {
	s.mu.Lock()
	defer s.unlock(false)
	if s.err != nil {
		return
	}
	s.poll() // for ACKs that nobody waited for
	if again := s.end.Pool.Trim(); s.end.Pool.Trimmable() {
		s.trimmer.Reset(again)
	} else {
		s.trimmer = nil
	}
}
