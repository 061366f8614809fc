package engine

import (
	"testing"

	"github.com/phost-transport/phost/wire"
)

// keepSending has one flow of 100 KB after another go from one host to the other.
func keepSending(from, to *host) {
	c := from.send(to, 100e3)
	c.onChange = func() {
		if c.Done() {
			c.onChange = nil
			from.net.after(5*ms, func() { keepSending(from, to) })
		}
	}
}

func TestBatchesReturnSoonAfterRandomLoss(t *testing.T) {
	n, h := met(t, 2, shipped(1e9))
	n.quiet = true
	lossUntil := n.now + 2e9
	n.route = func(*datagram) []int64 {
		if n.now < lossUntil && n.rng.IntN(10) < 3 {
			return nil
		}
		return []int64{10 * us}
	}
	keepSending(h[0], h[1])
	n.run(2e9)
	if h[0].e.Stats.Fallbacks == 0 {
		t.Fatal("the loss caused no fallback, so the test proves nothing")
	}
	n.run(3e9)
	if peer := h[0].e.dialed[h[1].addr]; peer.Unbatched() || peer.MSS() != 1440 {
		t.Errorf("3 s after the loss, unbatched is %v and packets hold %d bytes", peer.Unbatched(), peer.MSS())
	}
}

func TestPathThatDropsLargePacketsIsTriedEverLessOften(t *testing.T) {
	n, h := met(t, 2, shipped(1e9))
	n.quiet = true
	n.route = func(d *datagram) []int64 {
		if d.Packet.Type == wire.Data && d.Packet.Length > 1200 {
			return nil
		}
		return []int64{10 * us}
	}
	keepSending(h[0], h[1])
	n.run(10e9)
	// Each time takes two steps: at the start, and after about 1, 3 and 7 s.
	if stats := h[0].e.Stats; stats.Fallbacks > 8 || stats.Dialed < 1000 {
		t.Errorf("%d steps down, in %d flows", stats.Fallbacks, stats.Dialed)
	}
}
