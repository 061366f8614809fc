package direct

import "github.com/phost-transport/phost/pacing"

// Terms are what an agent lets one stream send directly. The zero value allows nothing.
// The layout is part of the local protocol.
type Terms struct {
	Sized   Ladder // by the size of an announced flow
	Unsized Ladder // by the bytes sent since the stream was last at the top
	// The stream returns to the top after a period of IdleReset µs in which it wrote at most Little bytes.
	Little, IdleReset uint32
	Rate              uint32 // of the link in kbit/s, or 0 for flows that do not cross it
	MSS, Batch        uint16 // the payload of a datagram, and of one send
}

// Ladder is the top of the agent's, as far as free tokens reach.
type Ladder [2]Rung

// Rung is the mark of flows of up to End bytes.
type Rung struct {
	End        uint32
	Level, TOS uint8
}

func (l *Ladder) find(bytes int64) (Rung, bool) {
	for _, rung := range l {
		if bytes <= int64(rung.End) {
			return rung, true
		}
	}
	return Rung{}, false
}

// Write is what a program is about to write to a stream.
type Write struct {
	Offset, Length int64
	Acked          int64 // by the far agent or the far program
	Flow           int64 // the size of the announced flow that the bytes belong to, or 0
	Replied        bool  // bytes have been read since the last write
}

// Source decides which of a stream's writes go directly.
type Source struct {
	Terms Terms

	relayed               int64 // the end of the last bytes that went through the agents
	burst                 int64 // where the stream was last at the top of the ladder
	periodStart, periodAt int64
}

// Admit returns the mark of a write that may go directly, and charges it to the link.
// It must be told of every write, since direct bytes may not pass those that the agent has yet to send.
func (s *Source) Admit(now int64, w Write, link *Link) (rung Rung, admitted bool) {
	end := w.Offset + w.Length
	s.maybeReturnToTop(now, w)
	ladder, size := &s.Terms.Unsized, end-s.burst
	if w.Flow > 0 {
		ladder, size = &s.Terms.Sized, w.Flow
	}
	rung, short := ladder.find(size)
	_, covered := ladder.find(end - w.Acked)
	if !short || !covered || w.Acked < s.relayed || !link.take(now, &s.Terms, w.Length) {
		s.relayed = end
		return Rung{}, false
	}
	return rung, true
}

// Relay notes bytes that went through the agents without a call of Admit.
func (s *Source) Relay(end int64) { s.relayed = end }

// maybeReturnToTop is the engine's rule for a stream of unknown size.
func (s *Source) maybeReturnToTop(now int64, w Write) {
	restart := w.Flow > 0 || w.Replied && w.Acked >= w.Offset
	period := int64(s.Terms.IdleReset) * 1000
	if passed := now - s.periodAt; passed >= period {
		restart = restart || passed >= 2*period || w.Offset-s.periodStart <= int64(s.Terms.Little)
		s.periodAt, s.periodStart = now, w.Offset
	}
	if restart {
		s.burst = w.Offset
	}
}

// overhead is what a datagram adds on an Ethernet link, over IPv6 and with a key. The agent charges the exact size later.
const overhead = 38 + 48 + HeaderSize + tagSize

// Link holds a program's direct bytes to the rate of its host's link, between two readings by the agent.
type Link struct {
	// OpensAt is when the agent last said that its pacer has room for more.
	OpensAt int64
	freeAt  int64 // when the link will have carried this program's bytes
}

// take lets a program be ahead of the link by two batches.
func (l *Link) take(now int64, t *Terms, bytes int64) bool {
	if t.Rate == 0 {
		return true
	}
	rate := int64(t.Rate) * 1000
	if now < l.OpensAt || l.freeAt-now > pacing.Time(rate, 2*int(t.Batch)) {
		return false
	}
	datagrams := (bytes + int64(t.MSS) - 1) / int64(t.MSS)
	l.freeAt = max(l.freeAt, now) + pacing.Time(rate, int(bytes+datagrams*overhead))
	return true
}
