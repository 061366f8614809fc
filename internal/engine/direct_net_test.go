package engine

import (
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/wire"
)

// This file gives testNet programs that use the direct path. A program does what hostagent/client does, and
// an agentEnd what hostagent/internal/local does. Each hears of the other late, and in order.

// rings is a host's rings that hold something.
type rings struct {
	waiting []*agentEnd
	eager   bool // they are read before each packet, as those of a periodic session are
}

func (r *rings) beforePacket() {
	if r.eager {
		r.read(func(*agentEnd) bool { return true })
	}
}

func (r *rings) readDue() {
	r.read(func(a *agentEnd) bool { return a.dueAt <= a.host.net.now })
}

func (r *rings) read(due func(*agentEnd) bool) {
	waiting := r.waiting
	r.waiting = nil
	for _, a := range waiting {
		if due(a) {
			a.readRing()
		} else {
			r.waiting = append(r.waiting, a)
		}
	}
}

// agentEnd is the agent's side of a program's stream.
type agentEnd struct {
	*end
	program *program
	ring    []func()
	dueAt   int64
	seq     uint32
	open    bool
	losses  int // paths that it closed because bytes had to be sent again
}

// program is one end of a stream, as its client sees it.
type program struct {
	net     *testNet
	agent   *agentEnd
	dialled bool
	link    *direct.Link
	// route returns the delays of a direct datagram's copies.
	route func(from, to *host) []int64
	far   func() *program

	written, acked, announced, flow int64
	read, shown, told               int64
	arrivals                        direct.Arrivals
	arrivedAt, readAt               int64
	level                           uint8

	path    *programPath
	offers  uint32
	inbox   []func()
	onRead  func()
	stalled bool
	ended   bool // it writes no more
	closed  bool
}

type programPath struct {
	ours, theirs direct.Offer
	source       direct.Source
	up           bool
	peerRead     int64
}

type directDatagram struct {
	direct.Header
	length int64
	secret [direct.SecretSize]byte
}

func newProgram(c *end, dialled bool, link *direct.Link, route func(from, to *host) []int64) *program {
	p := &program{net: c.host.net, dialled: dialled, link: link, route: route}
	p.agent = &agentEnd{end: c, program: p}
	c.stalled, c.onChange = true, p.agent.report
	return p
}

// tell puts an Op in the ring. The agent reads it at once if it is urgent or awaited, and else within the interval.
func (p *program) tell(urgent bool, op func()) {
	a := p.agent
	if len(a.ring) == 0 {
		a.host.rings.waiting, a.dueAt = append(a.host.rings.waiting, a), Never
	}
	a.ring = append(a.ring, op)
	if urgent || a.AwaitsDirect() {
		a.readWithin(50 * us)
	} else {
		a.readWithin(NextInterval(p.net.now) - p.net.now)
	}
}

func (a *agentEnd) readWithin(d int64) {
	n := a.host.net
	if len(a.ring) > 0 && a.dueAt > n.now+d {
		wait := max(d-n.rng.Int64N(2*d)/3, 1)
		a.dueAt = n.now + wait
		n.after(wait, func() {})
	}
}

func (a *agentEnd) readRing() {
	ring := a.ring
	a.ring = nil
	for _, op := range ring {
		if !a.lost && !a.closed {
			op()
		}
	}
}

// push tells the program something.
func (a *agentEnd) push(op func()) {
	p := a.program
	p.inbox = append(p.inbox, op)
	if len(p.inbox) == 1 {
		p.net.after(1+p.net.rng.Int64N(100*us), p.poll)
	}
}

func (p *program) gone() bool { return p.closed || p.agent.lost }

func (p *program) poll() {
	inbox := p.inbox
	p.inbox = nil
	for _, op := range inbox {
		if !p.gone() {
			op()
		}
	}
}

func (a *agentEnd) report() {
	p, acked, received := a.program, a.Acked(), a.Received()
	a.push(func() {
		p.acked, p.shown = acked, received
		p.readAll()
	})
	o, news := a.TakeOffer()
	if news {
		a.offered(o)
	}
	switch {
	case !a.open:
	case a.DirectLost():
		a.losses++
		a.closePath(direct.Loss)
	case a.Done():
		a.closePath(direct.Idle)
	case a.AwaitsDirect():
		a.readWithin(50 * us)
	}
}

// offer passes the program's offer on.
func (a *agentEnd) offer(o direct.Offer) {
	if o.Port == 0 && a.seq == o.Seq && !a.open {
		return
	}
	a.seq, a.open = o.Seq, o.Port != 0 && a.Answered() && !a.Done()
	if !a.open {
		a.closePath(o.Reason)
		return
	}
	a.Offer(o)
	a.tellTerms()
}

func (a *agentEnd) offered(o direct.Offer) {
	if o.Port != 0 {
		a.push(func() { a.program.offered(o) })
	} else if a.open && a.seq == o.Seq {
		a.closePath(o.Reason)
	}
}

func (a *agentEnd) closePath(why direct.Reason) {
	closing := direct.Offer{Seq: a.seq, Reason: why}
	a.open = false
	a.push(func() { a.program.offered(closing) })
	if a.Answered() && !a.Done() {
		a.Offer(closing)
	}
}

func (a *agentEnd) tellTerms() {
	p, terms := a.program, a.DirectTerms()
	p.link.OpensAt = a.host.e.DirectOpensAt(p.net.now)
	a.push(func() {
		if p.path != nil {
			p.path.source.Terms = terms
		}
	})
}

func (a *agentEnd) writeDirect(at int64, n int, level uint8) {
	if !a.open || a.writeErr() != 0 {
		a.write(n)
		return
	}
	a.written += int64(n)
	a.WriteDirect(at, n, level, a.read)
	a.tellTerms()
}

func (a *agentEnd) takeRead(at, read int64, level uint8, directly bool) {
	if directly {
		a.stored.add(a.read, read)
		a.ReadDirect(a.host.net.now, at, read, level)
	}
	a.read = read
	a.Consumed(a.host.net.now)
}

// openPath is for the dialler.
func (p *program) openPath() {
	if p.path == nil && !p.gone() {
		p.offers++
		p.offer(p.offers)
	}
}

func (p *program) offer(seq uint32) {
	o := direct.Offer{Seq: seq, Port: 1}
	for i := range o.Secret {
		o.Secret[i] = byte(p.net.rng.Uint32())
	}
	p.path = &programPath{ours: o}
	p.path.source.Relay(p.written)
	p.tell(true, func() { p.agent.offer(o) })
}

func (p *program) closePath() {
	if p.path != nil && !p.gone() {
		closing := direct.Offer{Seq: p.path.ours.Seq}
		p.path = nil
		p.tell(true, func() { p.agent.offer(closing) })
	}
}

func (p *program) offered(o direct.Offer) {
	if o.Port != 0 && !p.dialled {
		p.offer(o.Seq)
	}
	switch {
	case p.path == nil || p.path.ours.Seq != o.Seq:
	case o.Port == 0:
		p.path = nil
	case p.path.theirs.Port != 0:
		p.net.fatalf("an offer came twice: %+v", o)
	default:
		p.path.theirs = o
		p.send(direct.Header{Flags: direct.FlagProbe}, 0)
	}
}

func (p *program) send(h direct.Header, length int64) {
	far, d := p.far(), directDatagram{h, length, p.path.ours.Secret}
	for _, delay := range p.route(p.agent.host, far.agent.host) {
		p.net.after(delay, func() { far.receive(d) })
	}
}

func (p *program) receive(d directDatagram) {
	path := p.path
	if p.gone() || path == nil || path.theirs.Secret != d.secret {
		return
	}
	path.up = path.up || d.Flags&direct.FlagAnswer != 0
	if d.Flags&direct.FlagProbe != 0 && path.up {
		p.send(direct.Header{Flags: direct.FlagAnswer}, 0)
	} else if d.Flags&direct.FlagProbe != 0 {
		p.send(direct.Header{Flags: direct.FlagAnswer | direct.FlagProbe}, 0)
	}
	if d.Ack > max(path.peerRead, p.acked) {
		at := p.net.now - int64(d.Hold)
		path.peerRead = d.Ack
		p.tell(false, func() { p.agent.AckDirect(at, d.Ack) })
	}
	if d.length > 0 {
		p.arrivedAt, p.level = p.net.now, d.Level
		p.arrivals.Add(p.read, d.Offset, d.Offset+d.length)
		p.readAll()
	}
}

func (p *program) readAll() {
	before := p.read
	if !p.stalled {
		p.readSome(1 << 30)
	}
	if p.read > before && p.onRead != nil {
		p.onRead()
	}
}

// readSome reads what the agent has shown, and then what has come directly.
func (p *program) readSome(most int64) {
	held := max(p.read, p.shown)
	read := min(held+p.arrivals.Ready(held), p.read+most)
	if p.gone() || read == p.read {
		return
	}
	if written := p.far().written; read > written {
		p.net.fatalf("read %d bytes of %d", read, written)
	}
	at, level, directly := p.arrivedAt, p.level, read > held
	p.read, p.readAt, p.agent.readDirect = read, p.net.now, read
	p.tell(!directly, func() { p.agent.takeRead(at, read, level, directly) })
}

func (p *program) announce(size int64) {
	if at := p.net.now; !p.ended && !p.gone() {
		p.announced, p.flow = p.written+size, size
		p.tell(false, func() { p.agent.Announce(at, size, p.agent.Class) })
	}
}

// write reports whether the bytes went directly.
func (p *program) write(n int) bool {
	p.poll()
	if p.ended || p.gone() || n == 0 {
		return false
	}
	now := p.net.now
	rung, admitted := p.admit(int64(n))
	h := direct.Header{Level: rung.Level, Offset: p.written, Ack: p.read, Hold: uint32(min(now-p.readAt, 1e9))}
	p.written, p.told = p.written+int64(n), p.read
	if !admitted {
		p.tell(true, func() { p.agent.write(n) })
		return false
	}
	p.tell(false, func() { p.agent.writeDirect(now, n, rung.Level) })
	for mss := int64(p.path.source.Terms.MSS); h.Offset < p.written; h.Offset += mss {
		p.send(h, min(mss, p.written-h.Offset))
	}
	return true
}

func (p *program) admit(n int64) (direct.Rung, bool) {
	path := p.path
	if path == nil {
		return direct.Rung{}, false
	}
	if !path.up {
		if path.theirs.Port != 0 {
			p.send(direct.Header{Flags: direct.FlagProbe}, 0)
		}
		path.source.Relay(p.written + n)
		return direct.Rung{}, false
	}
	w := direct.Write{Offset: p.written, Length: n, Acked: max(p.acked, path.peerRead), Replied: p.read > p.told}
	if p.announced > p.written {
		w.Flow = max(p.flow, n)
	}
	return path.source.Admit(p.net.now, w, p.link)
}

func (p *program) flush() { p.tell(true, p.agent.Hurry) }

func (p *program) closeWrite() {
	p.ended = true
	p.tell(true, p.agent.closeWrite)
}

func (p *program) close() { p.shut(p.agent.close) }

func (p *program) abort() {
	p.shut(func() {
		p.agent.closed = true
		p.agent.Abort(p.net.now, wire.CodeAborted)
	})
}

func (p *program) shut(last func()) {
	p.closed, p.path = true, nil
	p.tell(true, func() {
		if p.agent.open {
			p.agent.closePath(direct.Idle)
		}
		last()
	})
}
