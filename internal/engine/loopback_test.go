package engine

import "testing"

func loopbackOf(l Link) Link {
	l.Rate, l.BatchTime, l.Buffer, l.MaxBatch, l.FullBatches = 200e9, 25*us, l.Buffer/2, 4*l.MaxBatch, true
	return l
}

func withLoopback() Params {
	p := shipped(1e9)
	p.Loopback = loopbackOf(p.Link)
	return p
}

func TestFlowsWithinAHostNeitherWaitForTheLinkNorSlowIt(t *testing.T) {
	const size, linkTime = 4e6, 35 * ms
	n, hosts := met(t, 2, withLoopback())
	a, b := hosts[0], hosts[1]
	start, out, in := n.now, a.send(b, size), b.send(a, size)
	var within []*end
	for range 10 {
		within = append(within, a.send(a, size))
	}
	n.finish(1e9)
	if took := max(out.completedAt, in.completedAt) - start; took > linkTime*11/10 {
		t.Errorf("the link's flows took %d µs", took/us)
	}
	for _, c := range within {
		if took := c.completedAt - start; took < 0 || took > linkTime/2 {
			t.Errorf("a flow within the host took %d µs", took/us)
		}
	}
}

func TestFreeTokensWithinAHostRecoverFromAnOverflow(t *testing.T) {
	n, hosts := met(t, 1, withLoopback())
	a := hosts[0]
	a.e.loopback.destinations.downlink.free.bytes = 0
	n.run(10 * calmDoubling)
	c := a.send(a, 1000)
	n.run(ms)
	if offer := c.Peer().freeOffer(); offer != maxFree {
		t.Errorf("%d bytes may go without tokens", offer)
	}
}

func TestOnlyThisEnginesOwnHelloIsLoopback(t *testing.T) {
	n := newNet(t, 1, withLoopback(), withLoopback())
	a, b := n.hosts[0], n.hosts[1]
	dialer := a.e.dial(n.now, b.addr)
	if echoed := a.e.admit(n.now, &In{Packet: dialer.introduction(0), From: b.addr, To: a.addr}); !echoed.OnLink() || !dialer.OnLink() {
		t.Error("a peer that sent back this host's Hello escaped the link's pacing")
	}
	own := a.e.dial(n.now, a.addr)
	if acceptor := a.e.admit(n.now, &In{Packet: own.introduction(0), From: a.addr, To: a.addr}); acceptor.OnLink() || own.OnLink() {
		t.Error("the host's association with itself is paced for the link")
	}
}
