package engine

import (
	"slices"
	"testing"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/scheduler"
	"github.com/phost-transport/phost/wire"
)

const packetTime = 8 * us

func TestShortFlowNeedsNoToken(t *testing.T) {
	for _, p := range []Params{Paper(ideal), Default(ideal)} {
		n, h := met(t, 2, p)
		h[0].send(h[1], 3*mss)
		n.finish(ms)
		if want := 2*packetTime + 20*us; !slices.Equal(h[0].flows, []int64{want}) || len(n.sent(h[1], wire.Token)) != 1 {
			t.Errorf("took %v with %d tokens, want %d with the ACK alone", h[0].flows, len(n.sent(h[1], wire.Token)), want)
		}
	}
}

func TestLongFlowAsksFirstAndGetsTokensAtTheLinkRate(t *testing.T) {
	n, h := met(t, 2, Paper(ideal))
	h[0].send(h[1], 100*mss)
	n.finish(10 * ms)
	if first := n.log[0].Packet; first.Type != wire.RTS || first.Size != 100*mss {
		t.Fatalf("first packet: %+v", first)
	}
	tokens := n.sent(h[1], wire.Token)
	for i := 1; i < 100; i++ {
		if gap := tokens[i].at - tokens[i-1].at; gap != packetTime*1040/1000 || tokens[i].Packet.Credit != int64(i+1)*mss {
			t.Fatalf("token %d came after %d ns with credit %d", i, gap, tokens[i].Packet.Credit)
		}
	}
}

func TestSourceIsPacedAtItsLinkRate(t *testing.T) {
	n, h := met(t, 3, Default(noisy))
	h[0].send(h[1], 5e6)
	h[0].send(h[2], 5e6)
	n.finish(200 * ms)
	data, bits := n.sent(h[0], wire.Data), 0.0
	for _, d := range data {
		bits += 8 * float64(int(d.Packet.Length)+noisy.Overhead+d.Packet.EncodedSize()-wire.DataSize)
	}
	if rate := bits / float64(data[len(data)-1].at-data[0].at+3*noisy.Jitter); rate < 0.97 || rate > 1 {
		t.Errorf("sent at %.3f Gbit/s", rate)
	}
}

func TestShortestRemainingGoesFirstAtBothEnds(t *testing.T) {
	for name, hosts := range map[string][4]int{"source": {0, 1, 0, 2}, "destination": {0, 2, 1, 2}} {
		n, h := met(t, 3, Default(ideal))
		long := h[hosts[0]].send(h[hosts[1]], 1000*mss)
		n.run(ms)
		start := n.now
		short := h[hosts[2]].send(h[hosts[3]], 200*mss)
		n.finish(20 * ms)
		if took := short.completedAt - start; took > 215*packetTime || long.completedAt-ms > 1240*packetTime {
			t.Errorf("%s: the short flow took %d µs and the long one %d", name, took/us, (long.completedAt-ms)/us)
		}
	}
}

func TestShortFlowTakesOverAtOnce(t *testing.T) {
	// took returns the time of a flow that arrives when a long one has the given packets left.
	took := func(left int64) int64 {
		n, h := met(t, 3, Default(ideal))
		long := h[0].send(h[2], 1000*mss)
		n.runUntil(20*ms, func() bool { return long.Info().Sent >= (1000-left)*mss })
		start, short := n.now, h[1].send(h[2], 80*mss)
		n.finish(20 * ms)
		return short.completedAt - start
	}
	alone := 79*packetTime + 20*us
	for _, left := range []int64{500, 501, 502, 503, 40} {
		if got := took(left); got != alone {
			t.Errorf("with %d packets of a long flow left it took %d µs, and alone %d", left, got/us, alone/us)
		}
	}
}

func TestTokenCoversSeveralPackets(t *testing.T) {
	n, h := met(t, 2, Default(ideal))
	h[0].send(h[1], 1000*mss)
	n.finish(20 * ms)
	if tokens := len(n.sent(h[1], wire.Token)); tokens > 1000/minRun+5 {
		t.Errorf("%d tokens for 1000 packets", tokens)
	}
}

// In the paper's Figure 1, a source prefers flow B, so the tokens of flow A go
// to waste. A's destination must turn to flow C, although C is longer.
func TestFigure1(t *testing.T) {
	for name, p := range map[string]Params{"paper": Paper(ideal), "default": Default(ideal)} {
		n, h := met(t, 4, p)
		source, other, destA, destB := h[0], h[1], h[2], h[3]
		a, b := source.send(destA, 600*mss), source.send(destB, 500*mss)
		c := other.send(destA, 2000*mss)
		n.runUntil(10*ms, b.Delivered)
		if got := c.far.Received(); got < 350*mss || a.far.Received() > 50*mss {
			t.Errorf("%s: while B sent 500 packets, C got %d and A %d", name, got/mss, a.far.Received()/mss)
		}
		if source.e.Stats.TokensExpired == 0 || destA.e.Stats.Downgrades == 0 {
			t.Errorf("%s: %d tokens expired, %d downgrades", name, source.e.Stats.TokensExpired, destA.e.Stats.Downgrades)
		}
		n.finish(50 * ms)
		if a.completedAt > c.completedAt {
			t.Errorf("%s: A did not resume ahead of C", name)
		}
	}
}

func TestExpiredTokenIsNotSpent(t *testing.T) {
	n, h := met(t, 3, Paper(ideal))
	a := h[0].send(h[1], 50*mss)
	n.route = func(d *datagram) []int64 { // one token, just as the source gets busy
		if d.from == h[1] && d.Packet.Credit > mss {
			return nil
		}
		return []int64{10 * us}
	}
	h[0].send(h[2], 8*mss)
	n.run(ms)
	if a.Info().Sent != 0 || h[0].e.Stats.TokensExpired != 1 {
		t.Errorf("sent %d bytes; %d tokens expired", a.Info().Sent, h[0].e.Stats.TokensExpired)
	}
}

func TestLevels(t *testing.T) {
	p := Default(noisy)
	p.Unsized = dscp.NewLadder(4, []int64{2500, 150e3})
	p.Sized = p.Unsized
	n, h := met(t, 3, p)
	unknown := h[0].dial(h[1], 1, Class{}, true)
	unknown.write(200e3)
	unknown.closeWrite()
	h[1].send(h[2], 200e3)
	n.finish(20 * ms)
	for _, d := range n.log {
		pkt := d.Packet
		first, _ := p.Unsized.Level(pkt.Offset)
		last, _ := p.Unsized.Level(pkt.Offset + int64(pkt.Length) - 1)
		if pkt.Type != wire.Data && d.Level != 0 || pkt.Type == wire.Data && d.from == h[0] && (d.Level != first || d.Level != last) {
			t.Fatalf("level %d for %+v", d.Level, pkt)
		}
	}
	if sized := n.sent(h[1], wire.Data); sized[0].Level != 3 || sized[len(sized)-1].Level == 3 {
		t.Errorf("a known size went from level %d to %d", sized[0].Level, sized[len(sized)-1].Level)
	}
}

func TestStreamReturnsToTheTop(t *testing.T) {
	p := Default(noisy)
	for name, c := range map[string]struct {
		pause int64
		reply int
		top   bool
	}{"busy": {p.IdleReset / 4, 0, false}, "idle": {p.IdleReset, 0, true}, "answered": {ms, 10, true}} {
		n, h := met(t, 2, p)
		s := h[0].dial(h[1], 1, Class{}, false)
		s.write(1e6)
		n.runUntil(20*ms, func() bool { return s.Acked() == 1e6 })
		s.far.write(c.reply)
		n.run(c.pause)
		s.write(10)
		n.run(ms)
		if top := s.Info().Level == p.Unsized.Top; top != c.top {
			t.Errorf("%s: level %d", name, s.Info().Level)
		}
	}
}

func TestEndlessStreamsTakeTurns(t *testing.T) {
	n, h := met(t, 3, Default(noisy))
	n.quiet = true
	first, second := h[0].dial(h[2], 1, Class{}, true), h[1].dial(h[2], 1, Class{}, true)
	first.write(1e9)
	second.write(1e9)
	n.run(500 * ms)
	if a, b := first.Acked(), second.Acked(); min(a, b) < 25e6 {
		t.Errorf("they moved %d and %d bytes", a, b)
	}
}

func TestEDFMeetsADeadlineThatSRPTMisses(t *testing.T) {
	for policy, want := range map[scheduler.Policy]bool{scheduler.SRPT{}: false, scheduler.EDF{}: true} {
		p := Default(ideal)
		p.Policy = policy
		n, h := met(t, 3, p)
		deadline := n.now + 350*packetTime
		urgent := h[0].send(h[2], 300*mss, Class{Deadline: deadline})
		h[1].send(h[2], 200*mss, Class{Deadline: n.now + 100*ms})
		n.finish(20 * ms)
		if met := urgent.completedAt <= deadline; met != want {
			t.Errorf("%T: deadline met: %v", policy, met)
		}
	}
}

func TestLateFlowYieldsToOneThatCanMeetItsDeadline(t *testing.T) {
	for name, hosts := range map[string][4]int{"source": {0, 1, 0, 2}, "destination": {0, 2, 1, 2}} {
		p := Default(ideal)
		p.Policy = scheduler.EDF{}
		n, h := met(t, 3, p)
		deadline := n.now + 350*packetTime
		h[hosts[0]].send(h[hosts[1]], 200*mss, Class{Deadline: n.now + 150*packetTime})
		possible := h[hosts[2]].send(h[hosts[3]], 300*mss, Class{Deadline: deadline})
		n.finish(20 * ms)
		if possible.completedAt > deadline {
			t.Errorf("%s: it was %d µs late", name, (possible.completedAt-deadline)/us)
		}
	}
}

func TestTenantsShareEitherEnd(t *testing.T) {
	for name, hosts := range map[string][4]int{"source": {0, 1, 0, 2}, "destination": {0, 2, 1, 2}} {
		p := Default(noisy)
		p.Policy = scheduler.Fair{Weights: map[uint32]float64{1: 3}}
		n, h := met(t, 3, p)
		n.quiet = true
		heavy := h[hosts[0]].send(h[hosts[1]], 1e9, Class{Tenant: 1})
		light := h[hosts[2]].send(h[hosts[3]], 1e8, Class{Tenant: 2})
		n.run(200 * ms)
		if share := float64(heavy.Acked()) / float64(heavy.Acked()+light.Acked()); share < 0.73 || share > 0.77 {
			t.Errorf("%s: weight 3 against 1 got %.2f", name, share)
		}
	}
}

func TestApplicationPriorityBeatsSize(t *testing.T) {
	p := Default(ideal)
	p.Policy = scheduler.Priority{}
	n, h := met(t, 3, p)
	urgent, small := h[0].send(h[2], 500*mss, Class{Priority: 5}), h[1].send(h[2], 100*mss)
	n.finish(20 * ms)
	if level := n.sent(h[0], wire.Data)[0].Level; urgent.completedAt > small.completedAt || level != 2 {
		t.Errorf("priority 5 went at level %d and ended at %d, the other at %d", level, urgent.completedAt, small.completedAt)
	}
}

func TestStarvedFlowIsLiftedToTheTop(t *testing.T) {
	p := Default(noisy)
	n, h := met(t, 3, p)
	starved := h[0].send(h[2], 2e9)
	h[1].send(h[2], 1e9)
	n.run(p.Starve + 100*ms)
	data := n.sent(h[0], wire.Data)
	if got := starved.Acked(); got < 400e3 || got > 900e3 || data[len(data)-1].Level != p.Sized.Top {
		t.Errorf("it moved %d bytes, lately at level %d; want 5%% of the link, at the top", got, data[len(data)-1].Level)
	}
}

func TestMarksShrinkTheWindowInProportion(t *testing.T) {
	size := func(share float64) int {
		n, h := met(t, 2, Default(noisy))
		n.route = func(d *datagram) []int64 {
			d.marked = n.rng.Float64() < share
			return []int64{10 * us}
		}
		s := h[0].send(h[1], 1e9)
		n.run(50 * ms)
		return s.far.Peer().Info().Window
	}
	initial := Default(noisy).Window // the round trip is shorter than expected
	if none, some, all := size(0), size(0.1), size(1); none < initial*3/4 || some > none/2 || some <= all || all != 2*mss {
		t.Errorf("windows of %d, %d and %d bytes", none, some, all)
	}
}

func TestRequestAndReplyCarryTheirACKs(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	s := h[0].dial(h[1], 1, Class{}, false)
	h[1].accept = func(c *end) { c.onChange = func() { c.write(int(c.Received() - c.written)) } }
	for i := range int64(50) {
		s.write(100)
		n.runUntil(ms, func() bool { return s.Received() == 100*(i+1) })
	}
	for i, d := range n.log {
		if d.Packet.Type == wire.Token && (n.log[i+1].Packet.Type != wire.Data || n.log[i+1].Level != d.Level) {
			t.Fatalf("packet %d, an ACK, went alone", i)
		}
	}
}

func TestHurriedACKDoesNotWait(t *testing.T) {
	for _, early := range []bool{true, false} {
		n, h := met(t, 2, Default(noisy))
		n.route = func(d *datagram) []int64 { return []int64{10*us + 30*us*int64(d.Level)} }
		s := h[0].dial(h[1], 1, Class{}, false)
		if s.write(100); !early {
			n.run(us)
		}
		s.Hurry()
		if !n.runUntil(50*us, func() bool { return s.Acked() == 100 }) {
			t.Errorf("no ACK within a round trip; hurried before sending: %v", early)
		}
	}
}

// pinUrgent pins the flows that are small and have a deadline.
type pinUrgent struct{}

func (pinUrgent) Rank(f scheduler.Flow) scheduler.Rank {
	return scheduler.Rank{Pinned: f.Size == 500 && f.Deadline != 0, Level: 5}
}

func TestPolicyThatPinsALevelSeesSizeAndDeadline(t *testing.T) {
	p := Default(noisy)
	p.Policy = pinUrgent{}
	n, h := met(t, 2, p)
	h[0].send(h[1], 500, Class{Deadline: n.now + ms})
	n.finish(1e9)
	if level := n.sent(h[0], wire.Data)[0].Level; level != 5 {
		t.Errorf("the flow went at level %d", level)
	}
}
