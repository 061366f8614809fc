package engine

import (
	"slices"
	"testing"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

func crosses(_, _ *host) []int64 { return []int64{10 * us} }

func vanishes(_, _ *host) []int64 { return nil }

// openPath returns the programs of a stream whose direct path is up, at the start of an interval.
func openPath(from, to *host, class Class) (near, far *program) {
	n := from.net
	from.rings.eager, to.rings.eager = true, true
	near = newProgram(from.dial(to, 1, class, false), true, &direct.Link{}, crosses)
	near.far = func() *program { return far }
	to.accept = func(c *end) {
		far, to.accept = newProgram(c, false, &direct.Link{}, crosses), nil
		far.far = func() *program { return near }
	}
	n.run(ms)
	near.openPath()
	n.run(ms)
	near.send(direct.Header{Flags: direct.FlagProbe}, 0)
	n.run(NextInterval(n.now+ms) - n.now)
	n.log = nil
	return near, far
}

func (p *program) mustWriteDirect(n int) {
	p.net.t.Helper()
	if !p.write(n) {
		p.net.fatalf("%d bytes were not admitted: %+v", n, p.path)
	}
}

func TestDirectFlowTakesOneAckOfTheAgents(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, far := openPath(hosts[0], hosts[1], Class{})
	near.mustWriteDirect(5000)
	n.run(4 * direct.Interval)
	if far.read != 5000 || near.acked != 5000 || hosts[0].e.Stats.DirectSent != 5000 || hosts[1].e.Stats.DirectReceived != 5000 {
		t.Errorf("read %d, acknowledged %d", far.read, near.acked)
	}
	if sent, acks := len(n.sent(hosts[0], wire.Data))+len(n.sent(hosts[0], wire.RTS)), len(n.sent(hosts[1], wire.Token)); sent != 0 || acks != 1 {
		t.Errorf("the source's agent sent %d packets, and the destination's %d ACKs", sent, acks)
	}
}

func TestDirectBytesAreChargedToBothPacers(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, far := openPath(hosts[0], hosts[1], Class{})
	const size = 20 * mss
	near.agent.WriteDirect(n.now, size, 1, 0)
	far.agent.ReadDirect(n.now, n.now, size, 1)
	for name, e := range map[string]struct {
		*Engine
		pacer *pacing.Bucket
	}{"source": {hosts[0].e, &hosts[0].e.sources.pacer}, "destination": {hosts[1].e, &hosts[1].e.destinations.pacer}} {
		charged, payload := e.pacer.Ready()-(n.now-e.p.Burst), pacing.Time(noisy.Rate, size)
		if charged < payload || charged > payload*6/5 {
			t.Errorf("the %s was charged %d ns for %d ns of payload", name, charged, payload)
		}
	}
}

// Two tenants have a long flow each. One also sends directly, and its long flow must give up as much.
func TestDirectBytesAreChargedToTheirTenant(t *testing.T) {
	for name, c := range map[string]struct {
		from, to [2]int
		back     bool // the accepting program sends
	}{
		"at the source":      {from: [2]int{0, 0}, to: [2]int{2, 3}},
		"at the destination": {from: [2]int{2, 3}, to: [2]int{1, 1}},
		"at the dialler":     {from: [2]int{2, 3}, to: [2]int{0, 0}, back: true},
	} {
		p := Default(noisy)
		p.Policy = scheduler.Fair{}
		n, hosts := met(t, 4, p)
		sender, far := openPath(hosts[0], hosts[1], Class{Tenant: 1})
		if c.back {
			sender = far
		}
		own := hosts[c.from[0]].send(hosts[c.to[0]], 1e8, Class{Tenant: 1})
		other := hosts[c.from[1]].send(hosts[c.to[1]], 1e8, Class{Tenant: 2})
		for range 100 {
			sender.agent.written += 10e3
			sender.agent.WriteDirect(n.now, 10e3, 1, 0)
			sender.far().agent.takeRead(n.now, sender.agent.written, 1, true)
			sender.written, sender.far().read = sender.agent.written, sender.agent.written
			n.run(ms)
		}
		if lead := other.Acked() - own.Acked(); lead < 800e3 || lead > 1200e3 {
			t.Errorf("%s: 1 MB went directly, and the other tenant's long flow leads by %d bytes", name, lead)
		}
	}
}

func TestDirectTermsShrinkWithTheDestinationsOffer(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, far := openPath(hosts[0], hosts[1], Class{})
	near.mustWriteDirect(10 * mss)
	hosts[1].e.destinations.downlink.free.bytes = 3 * mss
	n.run(ms)
	far.mustWriteDirect(1) // its ACK cannot say what the agent now offers
	n.run(3 * direct.Interval)
	terms := near.agent.DirectTerms()
	if terms.Sized[1].End != 3*mss || terms.Unsized[1].End != 3*mss {
		t.Fatalf("after an offer of three packets: %+v", terms)
	}
	near.path.source.Terms = terms
	near.announce(3*mss + 1)
	if near.write(3*mss + 1) {
		t.Error("a longer flow went directly")
	}
}

func TestLostDirectFlowIsRepaired(t *testing.T) {
	for name, c := range map[string]struct {
		then   func(*program)
		within int64
	}{
		"left alone":  {func(*program) {}, 2*direct.Interval + 4*ms},
		"flushed":     {(*program).flush, 4 * ms},
		"path closed": {(*program).closePath, 4 * ms},
	} {
		n, hosts := met(t, 2, Default(noisy))
		near, far := openPath(hosts[0], hosts[1], Class{})
		near.route = vanishes
		near.mustWriteDirect(5000)
		c.then(near)
		if !n.runUntil(c.within, func() bool { return far.read == 5000 }) {
			t.Errorf("%s: %d bytes were read in time", name, far.read)
		}
		n.run(ms)
		if resent := hosts[0].e.Stats.ResentBytes; resent != 5000 || near.path != nil || far.path != nil {
			t.Errorf("%s: %d bytes resent, and the paths are %v and %v", name, resent, near.path, far.path)
		}
	}
}

// An agent that has just closed the path takes its program's last direct bytes for ordinary ones.
func TestDirectBytesThatTheEngineNeverSentAreAcknowledged(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, far := openPath(hosts[0], hosts[1], Class{})
	near.agent.open, near.agent.peer.theirs.free = false, mss
	hosts[1].e.destinations.downlink.free.bytes = mss
	near.mustWriteDirect(10 * mss)
	near.closeWrite()
	far.closeWrite()
	n.finish(1e9)
	if !near.agent.Delivered() || far.read != 10*mss {
		t.Errorf("%d bytes read, and the error is %q", far.read, near.agent.writeErr())
	}
}

func TestDirectReplyDoesNotHideNewRoom(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	hosts[1].buffer = 20e3
	near, far := openPath(hosts[0], hosts[1], Class{})
	far.stalled = true
	near.write(200e3)
	n.run(1e9) // the source's probes are now far apart
	far.stalled = false
	far.readAll()
	far.mustWriteDirect(1)
	if !n.runUntil(ms, func() bool { return far.read > 20e3 }) {
		t.Error("the source was not told of the room")
	}
}

func TestOnlyNewOffersAreTaken(t *testing.T) {
	_, hosts := met(t, 2, Default(noisy))
	s := hosts[0].dial(hosts[1], 1, Class{}, false)
	type offer struct {
		seq  uint32
		port uint16
	}
	var taken []offer
	for _, o := range []offer{{1, 7}, {1, 7}, {1, 8}, {1, 0}, {1, 0}, {1, 7}, {3, 0}, {3, 9}, {2, 9}, {4, 9}, {3, 0}} {
		s.receiveOffer(&wire.Packet{Type: wire.Offer, Seq: o.seq, Port: o.port})
		for got, ok := s.TakeOffer(); ok; got, ok = s.TakeOffer() {
			taken = append(taken, offer{got.Seq, got.Port})
		}
	}
	if want := []offer{{1, 7}, {1, 0}, {3, 0}, {4, 9}}; !slices.Equal(taken, want) {
		t.Errorf("took %v, want %v", taken, want)
	}
}

func TestDirectBytesPassWaitingFlowsOnlyUnderSRPT(t *testing.T) {
	for _, policy := range []scheduler.Policy{scheduler.SRPT{}, scheduler.EDF{}, scheduler.Fair{}, scheduler.Priority{}} {
		p := Default(noisy)
		p.Policy = policy
		n, hosts := met(t, 3, p)
		open := func(h *host) bool { return h.e.DirectOpensAt(n.now) <= n.now }
		if !open(hosts[0]) {
			t.Errorf("%T: an idle link is closed", policy)
		}
		hosts[0].send(hosts[1], 5e6)
		hosts[0].send(hosts[2], 5e6)
		n.run(5 * ms)
		_, bySize := policy.(scheduler.SRPT)
		if open(hosts[0]) != bySize {
			t.Errorf("%T: beside flows that wait, open is %v", policy, !bySize)
		}
		n.run(200 * ms)
		if !open(hosts[0]) {
			t.Errorf("%T: the link stays closed after its flows", policy)
		}
	}
}

func TestDirectBytesAheadOfThePacerCloseTheLink(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, _ := openPath(hosts[0], hosts[1], Class{})
	for range 50 {
		near.agent.WriteDirect(n.now, 20e3, 1, 0)
	}
	if wait := hosts[0].e.DirectOpensAt(n.now) - n.now; wait < 7*ms || wait > 9*ms {
		t.Errorf("after 1 MB at 1 Gbit/s, the link opens in %d µs", wait/us)
	}
}

func TestDirectBytesWaitForAShortFlowInTheEngine(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, _ := openPath(hosts[0], hosts[1], Class{})
	near.agent.WriteDirect(n.now, 60e3, 1, 0)
	short := hosts[0].send(hosts[1], 100)
	n.run(us)
	if short.Info().Sent > 0 || hosts[0].e.DirectOpensAt(n.now) < n.now+direct.Interval {
		t.Errorf("beside a flow that has sent %d bytes, the link opens in %d µs", short.Info().Sent, (hosts[0].e.DirectOpensAt(n.now)-n.now)/us)
	}
}

func TestFalseWordOfDirectBytesHoldsTheLinkOnlyBriefly(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	near, _ := openPath(hosts[0], hosts[1], Class{})
	for i := range int64(10_000) {
		near.agent.WriteDirect(n.now, direct.MaxBytes, 1, 0)
		near.agent.AckDirect(n.now, (i+1)*direct.MaxBytes)
	}
	if wait := hosts[0].e.DirectOpensAt(n.now) - n.now; wait > maxDirectDebt+2*ms {
		t.Errorf("the link opens in %d µs", wait/us)
	}
}

// Such a stream may start again in a new association, and then needs all its bytes.
func TestDirectAckOfAnUnansweredStreamIsIgnored(t *testing.T) {
	n, hosts := met(t, 2, Default(noisy))
	hosts[1].paused = true
	c := hosts[0].send(hosts[1], 100)
	n.run(100 * us)
	if c.AckDirect(n.now, 100); c.Acked() != 0 {
		t.Errorf("%d bytes are acknowledged", c.Acked())
	}
}
