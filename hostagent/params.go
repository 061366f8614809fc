package hostagent

import (
	"cmp"

	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
)

func (a *Agent) mtu() int { return cmp.Or(a.set.MTU, max(min(a.link.MTU, settings.MaxMTU), 576)) }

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
	p.PeerTimeout = int64(set.PeerTimeout)
	p.HelloTimeout = min(p.HelloTimeout, p.PeerTimeout)
	return p
}
