package hostagent

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"

	"github.com/phost-transport/phost/hostagent/internal/device"
	"github.com/phost-transport/phost/internal/linux/netif"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/status"
)

// routedPeers bounds the peers whose routes choose the link.
const routedPeers = 256

// peerAddrs returns addresses that have answered, so that a forged one chooses no link.
func (a *Agent) peerAddrs() (addrs []netip.Addr) {
	a.loop.Lock()
	defer a.loop.Unlock()
	for peer := range a.loop.engine.Answering() {
		if addrs = append(addrs, peer.Addr()); len(addrs) == routedPeers {
			break
		}
	}
	return addrs
}

// linkSeen takes the device watcher's report.
func (a *Agent) linkSeen(link device.State) {
	a.loop.Lock()
	defer a.loop.Unlock()
	old := a.link
	if a.loop.stopped || reflect.DeepEqual(link, old) {
		return
	}
	a.link = link
	if link.Name != old.Name || link.Rate != old.Rate || link.Source != old.Source || link.MTU != old.MTU || link.Problem != old.Problem {
		a.loop.configureEngine(a.params())
		a.logLink()
	}
	if link.MTU > old.MTU { // an association keeps the packet size that it began with
		for peer := range a.loop.engine.Answering() {
			peer.Retire()
		}
	}
	if len(link.Others) > 0 && !slices.Equal(link.Others, old.Others) {
		a.log.Warn("peers are behind several interfaces, and the agent schedules only one: choose with the interface setting, or run an agent for each",
			"interface", link.Name, "others", link.Others)
	}
	if link.QueuesProblem != "" && link.QueuesProblem != old.QueuesProblem {
		a.log.Warn("could not install priority queues", "error", link.QueuesProblem)
	}
	a.warnIfExposed()
}

func (a *Agent) logLink() {
	if a.link.Problem != "" {
		a.log.Warn("not ready: waiting for the network", "reason", a.link.Problem)
		return
	}
	link := a.linkStatus()
	a.log.Info("using the link", "interface", link.Interface, "rate", cmp.Or(a.set.Rate, a.link.Rate), "rate_source", link.RateSource, "mtu", link.MTU)
	if link.RateSource == netif.Assumed {
		a.log.Warn("the interface does not tell its speed: set --link-rate")
	}
	if link.ReceiveBuffer < min(a.loop.engine.Params().WantedBuffer(), udp.WantedBuffer) && !a.warnedOfBuffer {
		a.log.Warn("the socket buffers are small, so long flows have less in flight and may not fill the link, and a large incast may overflow them: "+
			"raise the sysctls net.core.rmem_max and net.core.wmem_max, and restart the agent",
			"receive_bytes", link.ReceiveBuffer, "send_bytes", link.SendBuffer, "wanted", udp.WantedBuffer)
		a.warnedOfBuffer = true
	}
}

// exposedAt returns a public address at which anybody can open streams, if there is one.
func (a *Agent) exposedAt() string {
	if i := slices.IndexFunc(a.link.Addrs, netif.Public); i >= 0 && a.set.Keys == nil && len(a.set.Peers) == 0 {
		return a.link.Addrs[i].String()
	}
	return ""
}

func (a *Agent) warnIfExposed() {
	addr := a.exposedAt()
	if addr != "" && addr != a.warnedOfAddr {
		a.log.Warn("anybody who can reach this public address can open streams: set key_file or peers, or listen on a private address", "address", addr)
	}
	a.warnedOfAddr = addr
}

// families returns the address families in which other hosts can reach the agent.
func (a *Agent) families() (names []string) {
	if slices.ContainsFunc(a.link.Addrs, netip.Addr.Is4) {
		names = append(names, status.IPv4)
	}
	if slices.ContainsFunc(a.link.Addrs, netip.Addr.Is6) {
		names = append(names, status.IPv6)
	}
	return names
}

func (a *Agent) linkStatus() status.Link {
	p := a.loop.engine.Params()
	link := status.Link{
		Interface: a.link.Name, Rate: p.Rate, RateSource: a.link.Source, MTU: a.mtu(), Payload: p.MSS,
		Offload: a.socket.Offload(), HostQueues: a.link.Queues, HostQueuesProblem: a.link.QueuesProblem,
		OtherInterfaces: a.link.Others, Families: a.families(), ExposedAt: a.exposedAt(),
	}
	if a.set.Rate != 0 {
		link.RateSource = "setting"
	}
	if !a.loop.stopped {
		link.ReceiveBuffer, link.SendBuffer = a.socket.ReceiveBuffer(), a.socket.SendBuffer()
	}
	return link
}
