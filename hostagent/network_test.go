package hostagent

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

var ethernet = Config{MTU: 1500, LinkRate: "1gbit"}

func shell(t *testing.T, on *lab.Node, script string) { testkit.Output(t, on, "sh", "-ec", script) }

func (h *host) association(with *host) status.Peer {
	peers := h.status(true).Peers
	return peers[slices.IndexFunc(peers, func(p status.Peer) bool { return p.Address == with.config.Listen })]
}

func batched(m *udp.Message) bool { return len(datagrams(m)) > 1 }

func TestBatchThatFailsGoesOutUnbatched(t *testing.T) {
	for _, failure := range []error{unix.EIO, unix.EINVAL, unix.EMSGSIZE, errDrop} {
		t.Run(failure.Error(), func(t *testing.T) {
			hosts := loopback(t, ethernet, ethernet, ethernet)
			a, bad, good := hosts[0], hosts[1], hosts[2]
			batchesToGood := 0
			undo := a.intercept(func(m *udp.Message) error {
				if batched(m) && m.Remote == bad.ip() {
					return failure
				} else if batched(m) {
					batchesToGood++
				}
				return nil
			})
			transfer(a, bad, 500e3)
			transfer(a, good, 500e3)
			if undo(); a.counted().Fallbacks == 0 || a.association(bad).Batching || batchesToGood == 0 {
				t.Fatalf("%d fallbacks, %d batches to the other peer; %+v", a.counted().Fallbacks, batchesToGood, a.association(bad))
			}
		})
	}
}

func TestOffloadHasAnOffSwitch(t *testing.T) {
	a, b := pair(t, Config{MTU: 1500, DisableOffload: true})
	a.intercept(func(m *udp.Message) error {
		if batched(m) {
			t.Error("a batch was sent")
		}
		return nil
	})
	transfer(a, b, 500e3)
}

func TestFailedSendIsALoss(t *testing.T) {
	for _, failure := range []error{unix.EPERM, unix.ENOBUFS, unix.ENETUNREACH} {
		t.Run(failure.Error(), func(t *testing.T) {
			a, b := pair(t, ethernet)
			a.wantFewRetries(b, failure)
			a.wantDrops("send_error")
			a.wantLogged("could not send", 1)
		})
	}
}

func TestEndsWithDifferentMTUs(t *testing.T) {
	l := testkit.NewLab(t, lab.Options{Hosts: 2, Unshaped: true, MTU: 9000, MaxBatch: 1})
	shell(t, l.Hosts[1].Node, "ip link set eth0 mtu 1280")
	a, b := start(t, l.Hosts[0], Config{Listen: "198.18.1.2"}), start(t, l.Hosts[1], Config{Listen: "198.18.2.2"})
	for _, h := range []*host{a, b} {
		h.intercept(func(m *udp.Message) error {
			if size := len(datagrams(m)[0]) + udp.HeaderSize(m.Remote); size > 1280 {
				t.Errorf("%s sent a packet of %d bytes", h.config.Listen, size)
			}
			return nil
		})
	}
	transfer(a, b, 300e3)
	transfer(b, a, 300e3)
}

func TestPathShrinksInMidFlow(t *testing.T) {
	for name, c := range map[string]struct{ node, script string }{
		"at the source":        {"h1", "ip link set eth0 mtu 1300"},
		"at a switch":          {"leaf1", "ip link set h2 mtu 1300"},
		"with no ICMP message": {"h2", "ip link set eth0 mtu 1300"},
	} {
		for _, listen := range []string{"198.18.%d.2", "2001:2:0:%d::2"} {
			t.Run(name+" "+listen[:3], func(t *testing.T) {
				l := testkit.NewLab(t, lab.Options{Hosts: 2, Unshaped: true, MaxBatch: 1})
				a := start(t, l.Hosts[0], Config{Listen: fmt.Sprintf(listen, 1), MTU: 1500, LinkRate: "1gbit"})
				b := start(t, l.Hosts[1], Config{Listen: fmt.Sprintf(listen, 2), MTU: 1500, LinkRate: "1gbit"})
				from, to := connect(a, b)
				_, err := from.Write(testkit.Payload(100e3))
				testkit.Check(t, err)
				_, err = io.ReadFull(to, make([]byte, 100e3))
				testkit.Check(t, err)
				node, _ := l.Node(c.node)
				shell(t, node, c.script)
				testkit.Check(t, carry(from, to, testkit.Payload(1e6), false))
				if payload, resent := a.association(b).Payload, a.counted().ResentBytes; payload > 1300 || resent > 3e6 {
					t.Fatalf("packets carry %d bytes, and %d were sent again", payload, resent)
				}
			})
		}
	}
}

func TestChecksumOffloadOff(t *testing.T) {
	l, hosts := inLab(t, lab.Pair(), Config{})
	for _, h := range l.Hosts {
		testkit.Output(t, h, "ethtool", "-K", lab.HostInterface, "tx", "off")
	}
	transfer(hosts[0], hosts[1], 2e6)
}

func TestEveryFlowSurvivesRandomLoss(t *testing.T) {
	for _, percent := range []float64{1, 5, 20} {
		t.Run(fmt.Sprint(percent), func(t *testing.T) {
			_, hosts := inLab(t, lab.Options{Hosts: 3, Loss: percent, MaxBatch: 1}, Config{})
			incast(hosts[1:], hosts[0], 0, 1, 1000, 1500, 10e3, 100e3, 1e6)
			if settle(hosts...); hosts[1].counted().ResentBytes == 0 {
				t.Error("nothing was lost")
			}
		})
	}
}

func TestUnusableDatagramsAreCountedByKind(t *testing.T) {
	a, _ := pair(t, Config{})
	hello := datagram(wire.Header{}, wire.Packet{Type: wire.Hello, Epoch: 1, MSS: 1000})
	kinds := map[string][]byte{
		"foreign":   []byte("GET / HTTP/1.1\r\n\r\n"),
		"version":   slices.Concat(hello[:1], []byte{2}, hello[2:]),
		"truncated": hello[:len(hello)-1],
		"malformed": datagram(wire.Header{Epoch: 1}, wire.Packet{Type: wire.RTS, Offset: -1}),
		"stale":     datagram(wire.Header{Epoch: 1}, wire.Packet{Type: wire.Ping}),
		"invalid":   datagram(wire.Header{}, wire.Packet{Type: wire.Hello, Epoch: 1, MSS: 1}),
		"key":       datagram(wire.Header{Seal: 1, Epoch: 1}, wire.Packet{Type: wire.Ping}),
	}
	lines := strings.Count(a.logs.String(), "\n")
	for _, b := range kinds {
		a.inject("127.0.0.9", slices.Repeat([][]byte{b}, 200)...)
	}
	for reason, n := range a.counted().Drops {
		if want := uint64(200 * min(len(kinds[reason]), 1)); n != want {
			t.Errorf("%d drops for the reason %q, want %d", n, reason, want)
		}
	}
	if added := strings.Count(a.logs.String(), "\n") - lines; added == 0 || added > len(kinds) {
		t.Errorf("the flood added %d lines to the log", added)
	}
}

func TestTruncatedAndRepeatedDatagramsDeliverNoWrongByte(t *testing.T) {
	for name, key := range map[string]string{"clear": "", "sealed": keyFile(t, keyA)} {
		t.Run(name, func(t *testing.T) {
			a, b := pair(t, Config{MTU: 1500, KeyFile: key})
			for _, h := range []*host{a, b} {
				socket, cut := h.loop.datapath.Socket, 0
				h.intercept(func(m *udp.Message) error {
					for _, whole := range datagrams(m) {
						cut += 37
						short, again := *m, *m
						short.Data, again.Data = whole[:1+cut%(len(whole)-1)], whole
						_, _ = socket.Send([]udp.Message{short, again})
					}
					return nil
				})
			}
			incast([]*host{a}, b, 0, 1000, 300e3)
			if settle(a, b); b.counted().StreamsAccepted != 3 {
				t.Errorf("3 streams were accepted as %d", b.counted().StreamsAccepted)
			}
			if key != "" {
				b.wantDrops("replay")
			} else if b.wantDrops("truncated"); b.counted().DuplicateBytes == 0 {
				t.Error("no duplicate was counted")
			}
		})
	}
}

func TestHostWithSeveralAddresses(t *testing.T) {
	l := testkit.NewLab(t, lab.Options{Hosts: 2, Unshaped: true})
	leaf, _ := l.Node("leaf1")
	shell(t, l.Hosts[1].Node, "ip addr add 198.18.2.3/24 dev eth0; ip addr add 2001:2:0:2::3/64 dev eth0 nodad")
	shell(t, leaf, "for ip in 198.18.2.3 2001:2:0:2::3; do ip neigh add $ip lladdr 02:00:c6:12:02:02 dev h2; done")
	for _, wildcard := range []string{"", "0.0.0.0"} {
		t.Run(cmp.Or(wildcard, "dual stack"), func(t *testing.T) {
			config := Config{Listen: wildcard, KeyFile: keyFile(t, keyA)}
			a, b := start(t, l.Hosts[0], config), start(t, l.Hosts[1], config)
			addresses := []string{"198.18.2.2", "198.18.2.3", "2001:2:0:2::2", "2001:2:0:2::3"}
			if wildcard != "" {
				addresses = addresses[:2]
			}
			for range 2 { // the second time, each association must be found gone
				listener := b.listen(9000)
				for _, ip := range addresses {
					address := net.JoinHostPort(ip, "9000")
					from, to := a.dial(address), accept(t, listener)
					testkit.Check(t, errors.Join(carry(from, to, testkit.Payload(100e3), true), carry(to, from, testkit.Payload(100e3), true)))
					if to.LocalAddr().String() != address {
						t.Errorf("a stream to %s arrived at %v", address, to.LocalAddr())
					}
				}
				b.crash()
				b = start(t, l.Hosts[1], config)
			}
		})
	}
}

func TestPeersSetUpDifferently(t *testing.T) {
	hosts := loopback(t, Config{},
		Config{Profile: "paper", LinkRate: "1gbit", MTU: 1280, Spray: "off", Queues: 2, DisableOffload: true},
		Config{Policy: "fair", LinkRate: "100mbit", MTU: 9000, Spray: "blind", Paths: 64, PeerTimeout: time.Minute},
		Config{Policy: "edf", LinkRate: "400gbit", MTU: 1500, Paths: 2, Limits: Limits{Buffer: "64KiB"}})
	for _, to := range hosts {
		incast(hosts, to, 1, 20e3, 200e3)
	}
	settle(hosts...)
}

func TestTwelveAgentsOnSlowLinksResendNothing(t *testing.T) {
	_, hosts := inLab(t, lab.Options{Hosts: 12, LinkRate: 100 * units.Mbit}, Config{})
	// A long pause of the machine passes for a loss. Timers that are too short for the link would resend in every round.
	var resent []uint64
	for before := uint64(0); len(resent) == 0 || resent[len(resent)-1] > 0; {
		if len(resent) == 5 {
			t.Fatalf("bytes sent again in each round: %v", resent)
		}
		incast(hosts[1:], hosts[0], 3000, 200e3)
		var total uint64
		for _, h := range hosts {
			total += h.counted().ResentBytes
		}
		resent, before = append(resent, total-before), total
	}
	for _, h := range hosts {
		if link := h.status(false).Link; link.Rate != 100e6 || link.RateSource != "shaper" {
			t.Errorf("the link is taken for %+v", link)
		}
	}
}

func TestRateFollowsTheShaperAndNotTheVeth(t *testing.T) {
	l, hosts := inLab(t, lab.Pair(), Config{})
	a := hosts[0]
	want := func(rate int64, source string) {
		t.Helper()
		testkit.Check(t, a.device.Inspect())
		if link := a.status(false).Link; link.Rate != rate || link.RateSource != source {
			t.Errorf("the rate is %d from %s, want %d from %s", link.Rate, link.RateSource, rate, source)
		}
	}
	want(100e9, "unshaped")
	shell(t, l.Hosts[0].Node, "tc qdisc add dev eth0 root tbf rate 50mbit burst 64k limit 1m")
	want(50e6, "shaper")
	a.config.LinkRate = "20mbit"
	testkit.Check(t, a.Reload(a.config))
	want(20e6, "setting")
}

func TestAgentWaitsForItsInterfaceAndAddress(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	a, b := start(t, l.Hosts[0], Config{Listen: "198.19.0.1", Interface: "late"}), start(t, l.Hosts[1], Config{Listen: "198.18.2.2"})
	for _, step := range []struct{ problem, script string }{
		{"198.19.0.1", "ip link add early type veth peer name far; ip addr add 198.19.0.1/32 dev early"},
		{"interface late", "ip link set early name late"},
		{"is down", "ip link set late up"},
		{"has no carrier", "ip link set far up"},
	} {
		eventually(t, "the agent says "+step.problem, func() bool { return strings.Contains(a.status(false).NotReady, step.problem) })
		shell(t, l.Hosts[0].Node, step.script)
	}
	eventually(t, "the agent is ready", func() bool { return a.status(false).Ready })
	transfer(a, b, 100e3)
}
