package engine

import (
	"net/netip"
	"testing"
)

func TestAgentThatKeepsStartingIsNeverLockedOut(t *testing.T) {
	n := newNet(t, 1, Default(noisy), Default(noisy))
	job, server := n.hosts[0], n.hosts[1]
	n.quiet = true
	for run := range 2 * maxPeersPerAddr {
		job.restart()
		flow := job.send(server, 100)
		if n.run(500 * ms); !flow.Delivered() {
			t.Fatalf("run %d was refused", run)
		}
	}
	n.finish(1e9)
}

func TestDiallingASubnetLeavesRoomForNewPeers(t *testing.T) {
	n := newNet(t, 1, Default(noisy), Default(noisy))
	scanner, newcomer := n.hosts[0], n.hosts[1]
	n.quiet = true
	for i := range maxPeers {
		scanner.dial(&host{addr: netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)})}, 1, Class{}, false)
	}
	if flow := newcomer.send(scanner, 100); !n.runUntil(ms, flow.Delivered) {
		t.Error("a new peer could not connect")
	}
}
