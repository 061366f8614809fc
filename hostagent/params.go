package hostagent

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
	"github.com/phost-transport/phost/internal/linux/netif"
)

func (a *Agent) mtu() int { return cmp.Or(a.set.MTU, max(min(a.link.MTU, settings.MaxMTU), 576)) }

// placeOf returns engine.Params.Place. Only one agent at a time can have a port of an address in a namespace.
func placeOf(namespace netif.Namespace, set *settings.Settings) uint64 {
	identity := namespace.Identity()
	if identity == "" {
		return random() // it can vouch only for itself
	}
	sum := sha256.Sum256(fmt.Append(nil, identity, set.Addr, set.Port))
	return binary.BigEndian.Uint64(sum[:])
}

func (a *Agent) params() engine.Params {
	set, profile := a.set, engine.Default
	if set.Profile == "paper" {
		profile = engine.Paper
	}
	host := linuxhost.Host{
		Rate: int64(cmp.Or(set.Rate, a.link.Rate)), MTU: a.mtu(), SealOverhead: set.Datapath().SealOverhead(), Buffer: a.socket.Buffer(),
	}
	p := profile(host.Link())
	p.Loopback = host.Loopback()
	p.SetQueues(set.Queues, set.Ladder)
	p.Policy, p.IdleReset = set.Scheduler, int64(set.IdleReset)
	p.Paths, p.Adaptive = set.SourcePorts(), set.Spray == "adaptive"
	p.Place = a.place
	p.PeerTimeout = int64(set.PeerTimeout)
	p.HelloTimeout = min(p.HelloTimeout, p.PeerTimeout)
	return p
}
