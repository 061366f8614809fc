package hostagent

import (
	"slices"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func (h *host) awaitLink(what string, holds func(status.Link) bool) {
	h.t.Helper()
	eventually(h.t, what, func() bool { return holds(h.status(false).Link) })
}

// decoy gives a host a faster link than its peers are behind, with the default route.
const decoy = `ip link add mgmt up type veth peer name far; ip link set far up; ip address add 198.19.0.1/24 dev mgmt
	tc qdisc add dev mgmt root tbf rate 5gbit burst 1m limit 2m
	ip route add 198.18.0.0/16 via 198.18.1.1; ip route replace default via 198.19.0.2;`

func TestLinkIsTheOneThatPeersAreBehind(t *testing.T) {
	for name, listen := range map[string]string{"no settings": "", "an address on lo": "198.18.1.9"} {
		t.Run(name, func(t *testing.T) {
			l := testkit.NewLab(t, lab.Options{Hosts: 2, LinkRate: 200e6})
			leaf, _ := l.Node("leaf1")
			shell(t, l.Hosts[0].Node, decoy+"ip address add 198.18.1.9/32 dev lo")
			shell(t, leaf, "ip route add 198.18.1.9 via 198.18.1.2")
			a, b := start(t, l.Hosts[0], Config{Listen: listen}), start(t, l.Hosts[1], Config{Listen: "198.18.2.2"})
			if link := a.status(false).Link; link.Interface != "mgmt" {
				t.Errorf("with no peer yet, the link is %+v", link)
			}
			transfer(a, b, 100e3)
			a.awaitLink("the agent has moved", func(l status.Link) bool { return l.Interface == "eth0" && l.Rate == 200e6 && l.MTU == 1500 })
			a.wantLogged("several interfaces", 0)
		})
	}
}

func TestPeersBehindAnotherLinkAreWarnedOf(t *testing.T) {
	l := testkit.NewLab(t, lab.Options{Hosts: 2})
	shell(t, l.Hosts[0].Node, decoy)
	a, b := start(t, l.Hosts[0], Config{Interface: "mgmt"}), start(t, l.Hosts[1], Config{Listen: "198.18.2.2"})
	transfer(a, b, 1000)
	a.awaitLink("the agent names the other link", func(l status.Link) bool { return slices.Equal(l.OtherInterfaces, []string{"eth0"}) })
	a.wantLogged("several interfaces", 1)
}

func TestNewStreamsUseALinksLargerMTU(t *testing.T) {
	l, hosts := inLab(t, lab.Pair(), Config{})
	transfer(hosts[0], hosts[1], 1000)
	for i, h := range hosts {
		shell(t, l.Hosts[i].Node, "ip link set eth0 mtu 9000")
		h.awaitLink("the agent has seen the MTU", func(l status.Link) bool { return l.MTU == 9000 })
	}
	connect(hosts[0], hosts[1])
	if payload := hosts[0].association(hosts[1]).Payload; payload < 8000 {
		t.Errorf("packets carry %d bytes", payload)
	}
}

func TestHostQueuesNeverShapeToAGuess(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	shaped := func() bool { return strings.Contains(testkit.Output(t, l.Hosts[0], "tc", "qdisc", "show"), "htb") }
	a := start(t, l.Hosts[0], Config{HostQueues: true})
	if link := a.status(false).Link; shaped() || link.HostQueues || !strings.Contains(link.HostQueuesProblem, "link_rate") {
		t.Errorf("with no known speed, the link is %+v", link)
	}
	a.config.LinkRate = "1gbit"
	testkit.Check(t, a.Reload(a.config))
	if link := a.status(false).Link; !shaped() || !link.HostQueues || link.HostQueuesProblem != "" {
		t.Errorf("with a rate, the link is %+v", link)
	}
}

func TestNotReadyWithoutCarrier(t *testing.T) {
	l, hosts := inLab(t, lab.Pair(), Config{})
	shell(t, l.Hosts[1].Node, "ip link set eth0 down")
	eventually(t, "the agent is not ready", func() bool { return hosts[0].status(false).NotReady == "interface eth0 has no carrier" })
	shell(t, l.Hosts[1].Node, "ip link set eth0 up")
	eventually(t, "the agent is ready", func() bool { return hosts[0].status(false).Ready })
}

func TestOpenAgentOnAPublicAddressWarns(t *testing.T) {
	l := testkit.NewLab(t, lab.Pair())
	shell(t, l.Hosts[0].Node, "ip address add 203.0.113.5/32 dev eth0")
	for i, c := range []struct {
		Config
		warnings int
	}{
		{Config{}, 1}, {Config{Listen: "203.0.113.5"}, 1},
		{Config{Listen: "198.18.1.2"}, 0}, {Config{Peers: []string{"198.18.0.0/15"}}, 0}, {Config{KeyFile: keyFile(t, keyA)}, 0},
	} {
		c.Port = 7000 + i
		start(t, l.Hosts[0], c.Config).wantLogged("public address", c.warnings)
	}
}

func TestFullBuffersBringNoWarning(t *testing.T) {
	a := loopback(t, Config{Profile: "paper"})[0]
	if got := a.status(false).Link.ReceiveBuffer; got < udp.WantedBuffer {
		testkit.Skip(t, "the kernel gives the agent a buffer of only %d bytes", got)
	}
	a.wantLogged("socket buffers are small", 0)
}
