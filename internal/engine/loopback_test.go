package engine

import "testing"

func withLoopback() Params {
	p := shipped(1e9)
	p.Loopback = shipped(100e9).Link
	return p
}

func TestOnlyThisEnginesOwnHelloIsLoopback(t *testing.T) {
	n := newNet(t, 1, withLoopback(), withLoopback())
	a, b := n.hosts[0], n.hosts[1]
	dialer := a.e.dial(n.now, b.addr)
	if echoed := a.e.admit(n.now, &In{Packet: dialer.introduction(0), From: b.addr, To: a.addr}); !echoed.onLink() || !dialer.onLink() {
		t.Error("a peer that sent back this host's Hello escaped the link's pacing")
	}
	own := a.e.dial(n.now, a.addr)
	if acceptor := a.e.admit(n.now, &In{Packet: own.introduction(0), From: a.addr, To: a.addr}); acceptor.onLink() || own.onLink() {
		t.Error("the host's association with itself is paced for the link")
	}
}
