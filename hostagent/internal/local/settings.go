package local

import (
	"net/netip"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/engine"
)

const (
	// MaxPriority is the highest priority that a flow can ask for.
	MaxPriority = 7
	// Everybody is the key in Settings.Rules for users that have no rule of their own.
	Everybody = -1
)

// Settings are what may change while programs are served.
type Settings struct {
	Addr        netip.Addr // that the agent listens on, if it is only one
	Allows      func(peer netip.Addr) bool
	Rules       map[int]Rule // by user id
	PeerTimeout time.Duration
	BusyPoll    time.Duration
	Standalone  bool

	Direct     shm.DirectMode
	CodePoints []uint8 // one for each level
	Offload    bool

	AgentLimit, PeerLimit, ClientLimit Usage
}

// Usage is what the agent, a peer or a client holds, or may hold.
type Usage struct{ Streams, Bytes int }

// Rule is what a user's flows may be.
type Rule struct {
	Tenant      uint32 // 0 for any
	MaxPriority uint8
}

func (s *Settings) ruleFor(uid int) Rule {
	if uid == carrier.UID { // it names the tenant of each connection's user
		return Rule{}
	}
	if r, ok := s.Rules[uid]; ok {
		return r
	}
	return s.Rules[Everybody]
}

// apply returns the nearest class that the rule allows, and whether that is what was asked for.
func (r Rule) apply(c engine.Class) (engine.Class, bool) {
	ok := c.Priority <= r.MaxPriority && (r.Tenant == 0 || c.Tenant == 0 || c.Tenant == r.Tenant)
	if c.Priority = min(c.Priority, r.MaxPriority); r.Tenant != 0 {
		c.Tenant = r.Tenant
	}
	return c, ok
}
