package local

import (
	"time"

	"github.com/phost-transport/phost/internal/direct"
)

// idleAfter is how long a stream must have been silent before a stopping agent takes it for idle.
const idleAfter = int64(200 * time.Millisecond)

// exchange is what the agent has seen of the requests and replies on a stream.
type exchange struct {
	openedAt int64
	spokeAt  int64 // when either end last wrote, or ended its direction
	used     bool
	replied  bool // the accepting end spoke last
	rereads  bool // the program here has started a read since it last wrote
	duplex   bool // it has written during such a read, so its reads say nothing of its calls
}

// spoke notes that the program at this end, or the far one, has said something.
func (st *stream) spoke(here bool) {
	x := &st.exchange
	x.spokeAt, x.used, x.replied = st.session.p.clock.Now, true, here != st.dialled()
	x.duplex = x.duplex || here && x.rereads && st.reader.asleep
	x.rereads = x.rereads && !here
}

func (st *stream) dialled() bool { return st.id%2 == 1 }

// inCall reports whether a call may be in progress on the stream. Bytes alone cannot prove that
// none is, since a server may pause in mid-reply. So the program here must also show that it is done: a
// dialler by not reading, and a server by reading again. A relayed program shows neither.
func (st *stream) inCall() bool {
	x := &st.exchange
	switch {
	case st.closed, st.Acked() < st.outbound.End() && !st.Done(), st.read < st.Received():
		return true
	case !x.used:
		return false
	case st.session.relayed:
		return true
	case st.Done():
		return false
	case !x.replied, st.session.p.clock.Now-x.spokeAt < idleAfter:
		return true
	case st.dialled():
		return st.reader.asleep
	}
	return !x.rereads || x.duplex
}

func (p *Programs) anyStream(is func(*stream) bool) bool {
	for s := range p.sessions {
		for _, st := range s.streams {
			if is(st) {
				return true
			}
		}
	}
	return false
}

// InCall reports whether a call may be in progress on a stream that was open at some time.
func (p *Programs) InCall(openAt int64) bool {
	return p.anyStream(func(st *stream) bool { return st.exchange.openedAt <= openAt && st.inCall() })
}

// Idle reports whether stopping now would cut no call short, not even on a stream that has just opened.
func (p *Programs) Idle() bool {
	return !p.anyStream(func(st *stream) bool { return st.inCall() || p.clock.Now-st.exchange.openedAt < idleAfter })
}

// Drain marks the agent as stopping, and says whether it refuses new streams and listeners.
func (p *Programs) Drain(refuse bool) {
	p.draining, p.refusing = true, refuse
	p.closePaths(direct.Drain)
	for s := range p.sessions {
		if !s.gone && s.end.Waiting() {
			s.activate()
		}
	}
}

// Draining reports whether Drain was called.
func (p *Programs) Draining() bool { return p.draining }

// shutdownFlag lets a client tell this agent's CodeShutdown from a peer's.
func (p *Programs) shutdownFlag() uint8 {
	if p.refusing {
		return 1
	}
	return 0
}
