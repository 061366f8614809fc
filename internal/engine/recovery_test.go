package engine

import (
	"testing"

	"github.com/phost-transport/phost/wire"
)

func TestEachLostPacketIsRecovered(t *testing.T) {
	is := func(kind wire.Type) func(*datagram) bool {
		return func(d *datagram) bool { return d.Packet.Type == kind }
	}
	final := func(kind wire.Type) func(*datagram) bool {
		return func(d *datagram) bool { return d.Packet.Type == kind && d.Packet.Flags&wire.FlagFin != 0 }
	}
	for name, c := range map[string]struct {
		match        func(*datagram) bool
		size, resent int
	}{
		"Hello": {is(wire.Hello), 50 * mss, 0}, "Welcome": {is(wire.Welcome), 50 * mss, 0},
		"RTS": {is(wire.RTS), 50 * mss, 0}, "empty flow": {is(wire.RTS), 0, 0},
		"token": {is(wire.Token), 50 * mss, 0}, "ACK": {final(wire.Token), 50 * mss, 0},
		"first data": {is(wire.Data), 50 * mss, mss}, "last data": {final(wire.Data), 50 * mss, mss},
		"only data": {is(wire.Data), 10, 10},
	} {
		t.Run(name, func(t *testing.T) {
			for _, p := range []Params{Paper(ideal), Default(ideal)} {
				n := newNet(t, 1, p, p)
				n.dropFirst(c.match)
				s := n.hosts[0].send(n.hosts[1], c.size)
				n.finish(5 * ms)
				resent, reissued := n.hosts[0].e.Stats.ResentBytes, n.hosts[1].e.Stats.TokensReissued
				if !s.Delivered() || resent != uint64(c.resent) || reissued != min(resent, 1) {
					t.Errorf("delivered %v; %d bytes resent on %d tokens, want %d", s.Delivered(), resent, reissued, c.resent)
				}
			}
		})
	}
}

func TestReorderingIsNotLoss(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	n.route = func(*datagram) []int64 { return []int64{n.rng.Int64N(ms)} }
	h[0].send(h[1], 3e6)
	n.finish(200 * ms)
	if resent := h[0].e.Stats.ResentBytes; resent != 0 {
		t.Errorf("%d bytes resent", resent)
	}
}

func TestSlowReaderStopsOnlyItsOwnFlowAndLives(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	n.quiet = true
	h[1].accept = func(c *end) { c.stalled = len(h[1].ends) == 1 }
	stuck := h[0].send(h[1], 3e6)
	n.run(20 * ms)
	other := h[0].send(h[1], 5e6)
	if !n.runUntil(46*ms, other.Delivered) || stuck.Acked() != h[1].buffer {
		t.Fatalf("the other flow moved %d bytes and the stuck one %d", other.Acked(), stuck.Acked())
	}
	n.run(60e9)
	stuck.far.stalled = false
	stuck.far.consume(1e9)
	if !n.runUntil(20*ms, stuck.Delivered) || h[0].e.Stats.ResentBytes != 0 {
		t.Errorf("after the reader woke: %+v, %q", stuck.Info(), stuck.writeErr())
	}
}

func TestDeadPeerWithManyFlowsDoesNotHoldTheLink(t *testing.T) {
	n, h := met(t, 3, Default(noisy))
	n.quiet = true
	for range 500 {
		h[0].send(h[2], 1e6)
	}
	n.run(5 * ms)
	h[0].paused = true
	live := h[1].send(h[2], 5e6)
	if !n.runUntil(50*ms, live.Delivered) {
		t.Fatalf("the live flow moved %d bytes", live.Acked())
	}
	n.run(11e9)
	if load, err := h[2].e.Load(), h[2].ends[0].ReadErr(); load.Streams != 0 || load.Credit != 0 || err != wire.CodePeerLost {
		t.Errorf("%+v, %q", load, err)
	}
}

func TestNoAnswerAndNoListener(t *testing.T) {
	n := newNet(t, 1, Default(noisy), Default(noisy), Default(noisy))
	h := n.hosts
	h[2].paused = true
	refused, ignored := h[0].dial(h[1], deadPort, Class{}, false), h[0].dial(h[2], 1, Class{}, false)
	n.run(ms)
	if refused.ReadErr() != wire.CodeNoListener {
		t.Errorf("no listener: %q", refused.ReadErr())
	}
	if n.run(3200 * ms); ignored.ReadErr() != wire.CodeNoAnswer {
		t.Errorf("no answer: %q", ignored.ReadErr())
	}
}

func TestRestartFailsOldFlowsAndCarriesNewOnes(t *testing.T) {
	for restarted := range 2 {
		n, h := met(t, 2, Default(noisy))
		old := h[0].send(h[1], 5e6)
		n.run(5 * ms)
		h[restarted].restart()
		before := n.log
		if restarted == 1 {
			h[0].paused = true // so that it learns of the restart from the new flow
			n.run(ms)
			h[0].backlog, h[0].paused = nil, false
		}
		fresh := h[0].send(h[1], 100)
		if !n.runUntil(ms, fresh.Delivered) {
			t.Fatalf("host %d restarted, and the new flow: %q", restarted, fresh.writeErr())
		}
		for _, d := range before { // the test's hosts fail if a stream is accepted twice
			d.to.receive(&d)
		}
		n.finish(2e9)
		if survivor := []wire.Code{old.far.ReadErr(), old.writeErr()}[restarted]; survivor != wire.CodePeerRestarted {
			t.Errorf("host %d restarted, and the old flow: %q", restarted, survivor)
		}
	}
}

func TestFlowWhoseACKWasLostIsNotDeliveredAgainAfterARestart(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	n.dropFirst(func(d *datagram) bool { return d.Packet.Type == wire.Token })
	s := h[0].send(h[1], 100)
	n.run(100 * us)
	h[1].restart()
	if n.finish(1e9); s.writeErr() != wire.CodePeerRestarted {
		t.Errorf("got %q", s.writeErr())
	}
}

func TestStreamIsNotDeliveredAgainToAnotherAgentAtItsAddress(t *testing.T) {
	for _, places := range [][2]uint64{{1, 2}, {1, 0}, {0, 2}, {0, 0}} { // an earlier agent tells none
		p := Default(noisy)
		n := newNet(t, 1, p, p)
		near, far := n.hosts[0], n.hosts[1]
		far.params.Place = places[0]
		far.restart()
		Associate(n.now, near.e, near.addr, far.e, far.addr)
		n.run(1e9)
		n.dropFirst(func(d *datagram) bool { return d.Packet.Type == wire.Token })
		taken := near.send(far, 100)
		n.run(100 * us)
		far.params.Place = places[1]
		far.restart()
		far.e.started = 0
		n.run(50 * ms)
		later := near.send(far, 100)
		if n.finish(1e9); taken.writeErr() != wire.CodePeerRestarted || !later.Delivered() {
			t.Errorf("places %v: the first flow got %q, and the next %q", places, taken.writeErr(), later.writeErr())
		}
	}
}

func TestAMillionFinishedStreamsTakeLittleRoom(t *testing.T) {
	var m history
	for id := uint64(1); id <= 1e6; id++ {
		m.see(id)
		m.finished(&Stream{common: common{id: id}, in: destination{size: int64(id / 900000 * (id % 2))}})
	}
	if len(m.seen.spans) != 1 || len(m.whole.spans) > maxWholeSpans {
		t.Errorf("%d and %d spans", len(m.seen.spans), len(m.whole.spans))
	}
	if m.answer(1e6).Type != wire.Token || m.answer(1e6-1).Type != wire.Reset {
		t.Error("the latest streams get the wrong answers")
	}
}

func TestUnprovenAddressGetsNoMoreThanItSent(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	hello := wire.Packet{Type: wire.Hello, MSS: mss}
	for range 3 * maxUnproven {
		hello.Epoch = n.rng.Uint64()
		h[1].e.Receive(n.now, &In{Packet: hello, From: h[0].addr})
		h[1].pump()
	}
	n.run(20e9)
	if got, peers := h[1].e.Stats.ControlPackets, h[1].e.Load().Peers; got != 3*maxUnproven || len(n.sent(h[1], wire.Welcome)) != int(got) || peers != 4 {
		t.Errorf("%d packets in answer; %d peers remain", got, peers)
	}
}

func TestPacketsShrinkWhenLargeOnesVanish(t *testing.T) {
	n, h := met(t, 2, Default(noisy))
	s := h[0].send(h[1], 3e6)
	n.run(5 * ms)
	n.route = func(d *datagram) []int64 {
		if d.Packet.Type == wire.Data && d.Packet.Length > 600 {
			return nil
		}
		return []int64{10 * us}
	}
	if !n.runUntil(2e9, s.Delivered) || s.Peer().MSS() != noisy.MinMSS {
		t.Errorf("%+v with MSS %d", s.Info(), s.Peer().MSS())
	}
}

func TestTrafficLeavesDeadPathsAndReturns(t *testing.T) {
	p := Default(noisy)
	p.Paths = 16
	n, h := met(t, 2, p)
	n.quiet = true
	dead := false
	n.route = func(d *datagram) []int64 {
		if dead && d.Path%4 == h[1].ends[0].Peer().paths.best%4 && d.from == h[1] && n.now < 30*ms || dead && d.Path%4 == 1 {
			return nil
		}
		return []int64{10 * us}
	}
	s := h[0].send(h[1], 1e9)
	n.run(20 * ms)
	dead = true
	n.run(100 * ms)
	before := s.Acked()
	n.run(100 * ms)
	if got := s.Acked() - before; got < 10e6 {
		t.Errorf("%d bytes in 100 ms with a quarter of the paths dead", got)
	}
	dead = false
	if n.run(1e9); s.Peer().Info().Suspended != 0 {
		t.Errorf("%d paths are still suspended", s.Peer().Info().Suspended)
	}
}
