package carrying

import (
	"cmp"
	"fmt"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
)

// lastPriority puts a chain after the host's own filters and NAT, so that those see a connection as they would without the agent.
const lastPriority = 1000

// install sets the rules that no setting changes. A connection's mark says that its packets stay
// on this host. It is set only as a handshake with the agent succeeds, so plain connections are never touched.
func (t *table) install(m marks, queue uint16) error {
	base := func(name string, kind nftables.ChainType, hook *nftables.ChainHook) {
		t.conn.AddChain(&nftables.Chain{Table: t.Table, Name: name, Type: kind, Hooknum: hook, Priority: nftables.ChainPriorityRef(lastPriority)})
	}
	base("output", nftables.ChainTypeRoute, nftables.ChainHookOutput)
	base("postrouting", nftables.ChainTypeFilter, nftables.ChainHookPostrouting)
	base("prerouting", nftables.ChainTypeFilter, nftables.ChainHookPrerouting)
	base("input", nftables.ChainTypeFilter, nftables.ChainHookInput)
	for _, name := range []string{"sent", "sent-syn", "arrived-syn", "hosts", "ports", "ask", "deliver"} {
		t.conn.AddChain(t.chain(name))
	}
	lease := &nftables.Set{
		Table: t.Table, Name: "lease", KeyType: nftables.TypeMark, KeyByteOrder: binaryutil.NativeEndian,
		Dynamic: true, HasTimeout: true, Timeout: leaseTime,
	}
	if err := cmp.Or(t.conn.AddSet(lease, nil), t.conn.Flush()); err != nil {
		return err
	}
	if t.add("ask", enqueue(queue)) != nil {
		if err := t.add("ask", enqueueByXtables(queue)); err != nil {
			return err
		}
	}
	return cmp.Or(t.installSending(m, lease.Name), t.installArriving(m, lease.Name))
}

func (t *table) installSending(m marks, lease string) error {
	return cmp.Or(
		t.add("sent-syn",
			rule(markIs(m.refuse), rejectWithReset),
			// The agent's own SYN to a server. It must be tracked, and go where the peer asked.
			rule(markIs(m.own), connectionHas(destinationNAT), drop),
			// If the request was late, the connection is open already, as plain TCP.
			rule(markIs(m.own), connectionHas(confirmed), connectionMarkIsNot(m.carried), connectionMarkIsNot(m.dialling), connectionMarkIsNot(m.superseded), drop),
			rule(markIs(m.own), setConnectionMark(m.dialling), connectionMarkIs(m.dialling), accept),
			rule(markIs(m.own), drop),
			// A client's SYN, whose ports an earlier connection may have had.
			rule(connectionMarkIs(m.carried), setConnectionMark(0)),
			rule(isTracked, notOnLoopback(expr.MetaKeyOIF), markIsNot(m.local), sourcePortFrom(firstUnprivilegedPort), holds(lease, m.lease), goTo("hosts")),
		),
		t.add("sent",
			rule(flagsAre(flagSYN|flagACK, flagSYN), goTo("sent-syn")),
			// The kernel may have forgotten a connection that was silent for long.
			rule(markIs(m.own), connectionLacks(confirmed), setConnectionMark(m.carried)),
			rule(markIs(m.own), accept),
			rule(connectionMarkIs(m.carried), setMark(m.local), accept),
			// A server's answer shows whose SYN it took.
			rule(connectionMarkIs(m.dialling), flagsAre(flagSYN, flagSYN), setConnectionMark(m.carried), setMark(m.local)),
			// The kernel answers for a closed port or one in TIME_WAIT. A program's socket may be an older, plain connection's.
			rule(connectionMarkIs(m.dialling), isFromProgram, accept),
			rule(connectionMarkIs(m.dialling), setMark(m.local)),
			rule(connectionMarkIs(m.superseded), flagsAre(flagSYN, flagSYN), setConnectionMark(0)),
			rule(connectionMarkIs(m.superseded), setMark(m.local)),
		),
		t.add("output", rule(isTCP, goTo("sent"))),
		// Nothing of a carried connection leaves the host. A SYN that would, for want of a route, goes back to
		// the agent to fall back. A server's answer does leave: the client's host resets it, which frees its ports.
		t.add("postrouting",
			rule(markIs(m.own), notOnLoopback(expr.MetaKeyOIF), drop),
			rule(markIs(m.local), notOnLoopback(expr.MetaKeyOIF), isTCP, flagsAre(flagSYN|flagACK, flagSYN), goTo("ask")),
			rule(markIs(m.local), notOnLoopback(expr.MetaKeyOIF), isTCP, flagsAre(flagSYN, flagSYN), setConnectionMark(0), accept),
			rule(markIs(m.local), notOnLoopback(expr.MetaKeyOIF), drop),
			// A server must see the client's address, and the agent finds a connection by it.
			rule(markIs(m.own), connectionHas(sourceNAT), drop),
			rule(markIs(m.local), connectionHas(sourceNAT), drop),
		),
	)
}

func (t *table) installArriving(m marks, lease string) error {
	return cmp.Or(
		t.add("arrived-syn",
			rule(markIs(m.local), jump("deliver")),
			rule(markIs(m.local), drop),
			rule(notOnLoopback(expr.MetaKeyIIF), connectionMarkIs(m.dialling), setConnectionMark(0)),
			rule(notOnLoopback(expr.MetaKeyIIF), connectionMarkIs(m.carried), setConnectionMark(m.superseded)),
		),
		t.add("prerouting", rule(isTCP, flagsAre(flagSYN|flagACK, flagSYN), goTo("arrived-syn"))),
		// Here the lease has passed all of the host's filters, as a carried connection must.
		t.add("input", rule(markIs(m.lease), renew(lease))),
	)
}

// deliver hands the diverted SYNs of one IP version to a listener.
func (t *table) deliver(m marks, listener netip.AddrPort) error {
	if err := t.add("deliver", rule(isFamilyOf(listener.Addr()), tproxy(listener), setConnectionMark(m.carried), accept)); err != nil {
		return fmt.Errorf("set nftables rules (the kernel needs nft_tproxy): %w", err)
	}
	return nil
}

// match says whose SYNs wait for the agent.
func (t *table) match(set *Settings) error {
	var hosts, ports [][]expr.Any
	for _, prefix := range set.Hosts {
		switch own := set.Addr; {
		case !own.IsValid() || own.IsUnspecified():
			hosts = append(hosts, rule(isFamilyOf(prefix.Addr()), addressIn(prefix, false), goTo("ports")))
		case own.Is4() == prefix.Addr().Is4(): // other addresses may have agents of their own
			hosts = append(hosts, rule(isFamilyOf(own), addressIn(netip.PrefixFrom(own, own.BitLen()), true), addressIn(prefix, false), goTo("ports")))
		}
	}
	for _, r := range set.Ports {
		ports = append(ports, rule(isTCP, destinationPortIn(r), goTo("ask")))
	}
	if err := cmp.Or(t.replace("ports", ports...), t.replace("hosts", hosts...)); err != nil {
		return fmt.Errorf("set nftables rules: %w", err)
	}
	return nil
}
