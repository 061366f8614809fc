package carrying

import (
	"cmp"
	"hash/maphash"
	"slices"
	"sync/atomic"

	"github.com/phost-transport/phost/internal/status"
)

// counters count connections by their outcome: those of this host's clients, and those that other agents asked for.
type counters struct {
	outgoing, incoming [outcomes]atomic.Uint64
	fellBack           [maxQueued]atomic.Uint64 // hashes of the latest SYNs that did
}

var synSeed = maphash.MakeSeed()

// countFallback counts a connection once, though its SYN comes again if plain TCP gets no answer.
func (c *counters) countFallback(s *syn, why outcome) {
	hash := maphash.Comparable(synSeed, s.endpoints) + uint64(s.seq)
	if c.fellBack[hash%maxQueued].Swap(hash) != hash {
		c.outgoing[why].Add(1)
	}
}

// Status returns nil if the Carrier has never had anything to carry.
func (c *Carrier) Status() *status.Carrying {
	d, set := c.diverter.Load(), c.set.Load()
	if d == nil {
		return nil
	}
	out, in := &c.counters.outgoing, &c.counters.incoming
	s := &status.Carrying{
		To: []string{}, Ports: []string{}, Problem: d.lease.problem(), Open: int(c.relayed.Load()),
		Dialed: out[carried].Load(), Accepted: in[carried].Load(), Refused: out[refused].Load(),
		Fallbacks: map[string]uint64{}, Declined: map[string]uint64{}, Plain: c.plain.list(),
	}
	for _, prefix := range set.Hosts {
		s.To = append(s.To, prefix.String())
	}
	for _, ports := range set.Ports {
		s.Ports = append(s.Ports, ports.String())
	}
	for why, name := range reasons {
		if s.Fallbacks[name] = out[why].Load(); why <= shuttingDown {
			s.Declined[name] = in[why].Load()
		}
	}
	return s
}

func (f *fallbackCache) list() []status.PlainDestination {
	list := []status.PlainDestination{}
	f.mu.Lock()
	for d, entry := range f.entries {
		list = append(list, status.PlainDestination{Address: d.to.Addr().String(), Port: d.to.Port(), Reason: reasons[entry.why]})
	}
	f.mu.Unlock()
	slices.SortFunc(list, func(a, b status.PlainDestination) int {
		return cmp.Or(cmp.Compare(a.Address, b.Address), cmp.Compare(a.Port, b.Port))
	})
	return list[:min(len(list), status.MaxPeers)]
}
