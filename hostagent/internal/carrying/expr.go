package carrying

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"golang.org/x/sys/unix"
)

// The matches and statements that rules are made of.

const (
	flagSYN = 0x02
	flagACK = 0x10

	// Bits of a tracked connection's status.
	confirmed      = 1 << 3 // an earlier packet has passed
	sourceNAT      = 1 << 4
	destinationNAT = 1 << 5
)

var (
	accept          = []expr.Any{&expr.Verdict{Kind: expr.VerdictAccept}}
	drop            = []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}}
	rejectWithReset = []expr.Any{&expr.Reject{Type: unix.NFT_REJECT_TCP_RST}}

	isTCP = []expr.Any{meta(expr.MetaKeyL4PROTO), compare(expr.CmpOpEq, unix.IPPROTO_TCP)}
	// Loading the status of a connection that is not tracked ends the rule.
	isTracked = []expr.Any{&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, compare(expr.CmpOpNeq, word(1<<31)...)}
	// So does loading the user of a packet whose socket no program holds.
	isFromProgram = []expr.Any{meta(expr.MetaKeySKUID), compare(expr.CmpOpNeq, word(math.MaxUint32)...)}
)

func rule(parts ...[]expr.Any) []expr.Any { return slices.Concat(parts...) }

func goTo(chain string) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: expr.VerdictGoto, Chain: chain}}
}

func jump(chain string) []expr.Any {
	return []expr.Any{&expr.Verdict{Kind: expr.VerdictJump, Chain: chain}}
}

func word(v uint32) []byte { return binary.NativeEndian.AppendUint32(nil, v) }

func port(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }

func meta(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }

func load(v uint32) expr.Any { return &expr.Immediate{Register: 1, Data: word(v)} }

func compare(op expr.CmpOp, data ...byte) expr.Any { return &expr.Cmp{Op: op, Register: 1, Data: data} }

func and(mask ...byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
}

func tcpField(offset, size uint32) expr.Any {
	return &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: offset, Len: size}
}

func markIs(mark uint32) []expr.Any {
	return []expr.Any{meta(expr.MetaKeyMARK), compare(expr.CmpOpEq, word(mark)...)}
}

func markIsNot(mark uint32) []expr.Any {
	return []expr.Any{meta(expr.MetaKeyMARK), compare(expr.CmpOpNeq, word(mark)...)}
}

func setMark(mark uint32) []expr.Any {
	return []expr.Any{load(mark), &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1}}
}

func connectionMarkIs(mark uint32) []expr.Any {
	return []expr.Any{&expr.Ct{Key: expr.CtKeyMARK, Register: 1}, compare(expr.CmpOpEq, word(mark)...)}
}

func connectionMarkIsNot(mark uint32) []expr.Any {
	return []expr.Any{&expr.Ct{Key: expr.CtKeyMARK, Register: 1}, compare(expr.CmpOpNeq, word(mark)...)}
}

func setConnectionMark(mark uint32) []expr.Any {
	return []expr.Any{load(mark), &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: 1}}
}

func connectionHas(status uint32) []expr.Any {
	return []expr.Any{&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, and(word(status)...), compare(expr.CmpOpNeq, word(0)...)}
}

func connectionLacks(status uint32) []expr.Any {
	return []expr.Any{&expr.Ct{Key: expr.CtKeySTATUS, Register: 1}, and(word(status)...), compare(expr.CmpOpEq, word(0)...)}
}

func notOnLoopback(device expr.MetaKey) []expr.Any {
	return []expr.Any{meta(device), compare(expr.CmpOpNeq, word(loopbackIndex)...)}
}

func flagsAre(mask, flags byte) []expr.Any {
	return []expr.Any{tcpField(13, 1), and(mask), compare(expr.CmpOpEq, flags)}
}

func sourcePortFrom(first uint16) []expr.Any {
	return []expr.Any{tcpField(0, 2), compare(expr.CmpOpGte, port(first)...)}
}

func destinationPortIn(r PortRange) []expr.Any {
	return []expr.Any{tcpField(2, 2), compare(expr.CmpOpGte, port(r.First)...), compare(expr.CmpOpLte, port(r.Last)...)}
}

func familyOf(addr netip.Addr) byte {
	if addr.Is4() {
		return unix.NFPROTO_IPV4
	}
	return unix.NFPROTO_IPV6
}

func isFamilyOf(addr netip.Addr) []expr.Any {
	return []expr.Any{meta(expr.MetaKeyNFPROTO), compare(expr.CmpOpEq, familyOf(addr))}
}

// addressIn matches the source or the destination of a packet that is known to be of the prefix's family.
func addressIn(prefix netip.Prefix, source bool) []expr.Any {
	offset, size := uint32(8), uint32(net.IPv6len)
	if prefix.Addr().Is4() {
		offset, size = 12, net.IPv4len
	}
	if !source {
		offset += size
	}
	return []expr.Any{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: size},
		and(net.CIDRMask(prefix.Bits(), prefix.Addr().BitLen())...), compare(expr.CmpOpEq, prefix.Masked().Addr().AsSlice()...),
	}
}

// holds matches while a set has the value. It masks a field away to get that, since nft cannot list a lookup of a constant.
func holds(set string, v uint32) []expr.Any {
	constant := &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: word(0), Xor: word(v)}
	return []expr.Any{meta(expr.MetaKeyMARK), constant, &expr.Lookup{SourceRegister: 1, SetName: set}}
}

// renew puts the packet's mark in a set, or starts its timeout again.
func renew(set string) []expr.Any {
	return []expr.Any{meta(expr.MetaKeyMARK), &expr.Dynset{SrcRegKey: 1, SetName: set, Operation: unix.NFT_DYNSET_OP_UPDATE}}
}

func tproxy(to netip.AddrPort) []expr.Any {
	return []expr.Any{
		&expr.Immediate{Register: 1, Data: to.Addr().AsSlice()}, &expr.Immediate{Register: 2, Data: port(to.Port())},
		&expr.TProxy{Family: familyOf(to.Addr()), RegAddr: 1, RegPort: 2},
	}
}

// enqueue holds a packet for the process that reads the queue. If none does, the packet passes.
func enqueue(number uint16) []expr.Any {
	return []expr.Any{&expr.Queue{Num: number, Flag: expr.QueueFlagBypass}}
}

// enqueueByXtables is the same, for a kernel that has only iptables' target.
func enqueueByXtables(number uint16) []expr.Any {
	info, _ := binary.Append(nil, binary.NativeEndian, []uint16{number, 1, uint16(expr.QueueFlagBypass), 0}) // struct xt_NFQ_info_v3
	return []expr.Any{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: new(xt.Unknown(info))}}
}
