package engine

import (
	"testing"

	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/wire"
)

// uplink is one of the routes from the first host to the second, with a queue of any length.
type uplink struct {
	rate         int64
	freeAt       int64
	bytes, worst int64 // payload carried, and the longest wait
}

// sprayed returns two hosts whose 16 paths are hashed over uplinks with the given Mbit/s.
func sprayed(t *testing.T, rates ...int64) (*testNet, []*host, []uplink) {
	p := Default(noisy)
	p.Paths = 16
	return sprayedWith(t, p, rates...)
}

func sprayedWith(t *testing.T, p Params, rates ...int64) (*testNet, []*host, []uplink) {
	n, h := met(t, 2, p)
	links := make([]uplink, len(rates))
	for i, rate := range rates {
		links[i].rate = rate * 1e6
	}
	n.quiet = true
	n.route = func(d *datagram) []int64 {
		if d.from != h[0] || d.Packet.Type != wire.Data {
			return []int64{10 * us}
		}
		l := &links[int(d.Path)%len(links)]
		l.freeAt = max(l.freeAt, n.now) + pacing.Time(l.rate, int(d.Packet.Length)+noisy.Overhead)
		l.bytes, l.worst = l.bytes+int64(d.Packet.Length), max(l.worst, l.freeAt-n.now)
		return []int64{l.freeAt - n.now + 10*us}
	}
	return n, h, links
}

func TestFlowsLeaveASlowPath(t *testing.T) {
	n, h, links := sprayed(t, 250, 25, 250, 250)
	long := h[0].send(h[1], 40e6)
	if !n.runUntil(600*ms, long.Delivered) || links[1].bytes > 1e6 {
		t.Errorf("%d bytes arrived, of which %d took the slow uplink", long.Acked(), links[1].bytes)
	}
	for i := range links {
		links[i].bytes = 0
	}
	for i := range 100 {
		h[0].send(h[1], []int{500, 90e3}[i%2])
		n.run(5 * ms)
	}
	for i, l := range links {
		if (l.bytes == 0) != (i == 1) {
			t.Errorf("short flows sent %d bytes over uplink %d", l.bytes, i)
		}
	}
}

func TestOneFlowFillsRoutesThatAreSlowerThanItsLink(t *testing.T) {
	n, h, _ := sprayedWith(t, shipped(1e9), 200, 200, 200, 200, 200)
	for _, host := range h {
		host.lateness = func() int64 { return n.rng.Int64N(60 * us) }
	}
	s := h[0].send(h[1], 1e9)
	n.run(200 * ms)
	if most := int64(pacing.Bytes(1e9, 200*ms)); s.Acked() < most*88/100 { // headers take 7%
		t.Errorf("%d bytes arrived, of the link's %d", s.Acked(), most)
	}
	if s.Peer().measured.Spread == 0 {
		t.Error("the source takes the routes' queues for congestion")
	}
	wide := s.far.Peer().Window()
	n.route = func(*datagram) []int64 { return []int64{10 * us} }
	n.run(windowAge + 100*ms)
	if window := s.far.Peer().Window(); window > wide*2/3 {
		t.Errorf("on fast routes the window went only from %d to %d", wide, window)
	}
}

func TestLossIsNoSignOfSlowRoutes(t *testing.T) {
	n, h, _ := sprayedWith(t, shipped(1e9), 1000)
	n.route = func(d *datagram) []int64 {
		if d.Packet.Type == wire.Data && n.rng.IntN(5) == 0 {
			return nil
		}
		return []int64{10 * us}
	}
	s := h[0].send(h[1], 1e9)
	for range 100 {
		if n.run(ms); s.far.Peer().measured.Spread != 0 {
			t.Fatalf("after %d bytes, of which %d were resent", s.Acked(), h[0].e.Stats.ResentBytes)
		}
	}
}

func TestPausedPeerCostsNoPathAPenalty(t *testing.T) {
	n, h, _ := sprayed(t, 1000)
	h[0].send(h[1], 1e9)
	n.run(20 * ms)
	h[1].paused = true
	n.run(20 * ms)
	h[1].resume()
	n.run(20 * ms)
	if penalties := h[0].e.Stats.PathPenalties; penalties != 0 {
		t.Errorf("%d penalties", penalties)
	}
}

func TestQuickestPathDoesNotOverfillTheOthers(t *testing.T) {
	n, h, links := sprayed(t, 1000, 350)
	h[0].blind()
	h[0].send(h[1], 1e9)
	n.run(200 * ms)
	if most := 2 * pacing.Time(links[1].rate, h[0].params.Window); links[1].worst > most {
		t.Errorf("a packet waited %d µs, more than for two windows", links[1].worst/us)
	}
}

func TestGapsWaitLongerWhenPathsAreSkewed(t *testing.T) {
	n, h, _ := sprayed(t, 1000)
	h[0].blind() // or the source would leave the late path
	n.route = func(d *datagram) []int64 {
		if d.Packet.Type == wire.Data && d.Path == 3 {
			return []int64{2 * h[0].params.Reorder}
		}
		return []int64{10 * us}
	}
	s := h[0].send(h[1], 1e9)
	n.run(50 * ms)
	learning := h[0].e.Stats.ResentBytes
	if n.run(100 * ms); learning == 0 || h[0].e.Stats.ResentBytes != learning {
		t.Errorf("%d bytes were resent at first, and %d in all", learning, h[0].e.Stats.ResentBytes)
	}
	reorder := h[1].params.Reorder
	if left := s.far.Peer().inbound.skew.at(n.now+8*skewHalfLife*reorder, reorder); left > reorder/16 {
		t.Errorf("%d µs of skew remain", left/us)
	}
}

func (h *host) blind() {
	h.params.Adaptive = false
	h.e.Configure(h.net.now, h.params)
}
