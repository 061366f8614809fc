package engine

import (
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
)

// loopback schedules the flows between this host's own programs. They never cross
// the link, so they have queues and pacers of their own, and take none of its budget.
type loopback struct {
	sources      sources
	destinations destinations
	first        bool // its data goes before the link's next time, so that neither can take the whole processor
}

func (l *loopback) configure(p *Params) {
	rate := max(p.Loopback.Rate, p.Rate)
	l.sources.pacer, l.destinations.pacer = pacing.NewBucket(rate, maxLateness), pacing.NewBucket(rate, maxLateness)
	l.sources.queue = scheduler.NewQueue[*source](p.Policy, p.Starve, p.Lift)
	l.destinations.queue = scheduler.NewQueue[*destination](p.Policy, p.Starve, p.Lift)
}

// recognizeLoopback sees whether a new association's Hello is this engine's own. It
// is if it names an epoch that dialled the very address at which it has arrived.
func (e *Engine) recognizeLoopback(acceptor *Peer, hello *In) {
	dialer := e.peers[hello.Packet.Epoch]
	if e.p.Loopback.Rate == 0 || dialer == nil || !dialer.dialer || dialer.remote != 0 || dialer.addr != hello.To {
		return
	}
	for _, p := range [...]*Peer{dialer, acceptor} {
		p.link, p.sources, p.destinations = &e.p.Loopback, &e.loopback.sources, &e.loopback.destinations
	}
}

// OnLink reports whether the peer's packets cross the link.
func (p *Peer) OnLink() bool { return p.link == &p.e.p.Link }

// nextSource returns the best flow that may send now.
func (e *Engine) nextSource(now int64) (src *source, lifted bool) {
	first, second := &e.sources, &e.loopback.sources
	if e.loopback.first {
		first, second = second, first
	}
	if src, lifted = first.next(now); src == nil {
		src, lifted = second.next(now)
	}
	if src != nil {
		e.loopback.first = src.peer.OnLink()
	}
	return src, lifted
}
