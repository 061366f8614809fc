// Package wire encodes and decodes what agents send to each other (datagrams
// of packets, see docs/protocol.md) and what programs send to their agent
// (frames, see docs/local-protocol.md). It does no I/O and allocates nothing.
package wire

// Type says what a packet is.
type Type uint8

// The packet types. Type 0 is padding, which runs to the end of its datagram.
const (
	Data    Type = 1 + iota // stream bytes, optionally with the source's state
	RTS                     // the source's state alone
	Token                   // credit, and the destination's progress: with no new credit it is the ACK
	Reset                   // ends a stream
	Ping                    // tests a peer or a path, or answers such a test
	Hello                   // introduces an agent to a peer
	Welcome                 // answers a Hello
	Gone                    // answers a datagram whose epoch is unknown
	Offer                   // opens or closes a stream's direct path
)

// Flags qualify a packet.
type Flags uint8

// Flags of Data and RTS. FlagProbe is also used by Reset and Ping.
const (
	FlagState  Flags = 1 << iota // the source's state is present; always so in an RTS
	FlagFin                      // the stream ends at Offset+Length
	FlagProbe                    // answer without delay
	FlagOpen                     // the stream may be new to the destination
	FlagOneWay                   // with FlagOpen: the dialler will read nothing
	FlagSized                    // Size is what remains of the flow, not what has been sent
	FlagFree                     // the bytes were sent on free tokens
	FlagLifted                   // Token: use the top data level, since the flow is starved
)

// FlagDelayed in a Data packet says that the source's recent data met a queue in the fabric.
// It shares its bit with FlagLifted, which only tokens use.
const FlagDelayed = FlagLifted

// Packet is one unit of the protocol. A datagram holds one or more.
// Each type uses the fields that name it and leaves the rest zero.
type Packet struct {
	Type  Type
	Flags Flags
	// Level is the priority level that a Data packet was sent at, that an
	// RTS's latest data was sent at, or the best one that a Token allows.
	Level uint8
	Code  Code // Reset: why

	// Length is the size of a Data packet's payload, or of the range that a
	// Token asks for again.
	Length int32
	Stream uint64 // Data, RTS, Token, Reset, Offer
	// Offset is where that payload or range starts. In an RTS it counts the
	// bytes sent so far, and in a Reset the bytes that the application read.
	Offset int64

	// Credit is cumulative, in bytes: granted, in a Token; used or expired,
	// in the source's state.
	Credit int64

	// The rest of the source's state.
	Size     int64  // see FlagSized
	Deadline int64  // nanoseconds left; 0 for none
	Need     uint32 // bytes that wait for credit beyond Credit
	Seq      uint32 // orders states, since packets overtake each other
	Tenant   uint32 // see TenantID
	Port     uint16 // the service port
	Priority uint8  // the application's, 0 to 7

	Sample Sample // state, Token, Ping
	Echo   Echo   // Token, Ping

	Report Report // Token, Ping, Hello, Welcome

	Ack  int64  // Token: bytes held without a gap; FlagFin says that is all
	Room uint32 // Token: buffer space beyond Ack
	Hold uint32 // Token: nanoseconds since Ack last advanced

	// Hello and Welcome give the sender's epoch and limits.
	// Gone gives the epoch that was not known.
	MSS    uint16 // payload bytes in a full packet
	Epoch  uint64
	Window uint32 // credit that one flow may hold
	Free   uint32 // free tokens of a short flow, in bytes
	Memory int64  // Gone: the sender has forgotten nothing in this many nanoseconds
	// Place, in a Welcome or a Gone, stands for where the sender listens. Agents with
	// the same one cannot run at once. It ends the packet, and the zero value is not sent.
	Place uint64

	// Secret is what the sender of an Offer will protect its direct datagrams with. That packet's
	// Seq numbers the attempt, and its Port is a UDP port, or 0 with a reason in Code.
	Secret [32]byte
}

// Report is what the sender has measured of itself. It follows a packet's other
// fields, where an agent that does not know it skips it. The zero value is not sent.
type Report struct {
	Rate     uint32 // of the sender's link, in kbit/s
	Lateness uint32 // nanoseconds by which the sender commonly runs late
	Free     uint32 // free tokens that a flow to the sender may use now, in bytes
}

// Sample asks the peer to echo a path's number. Seq 0 asks nothing.
type Sample struct{ Path, Seq uint8 }

// Echo answers a Sample.
type Echo struct {
	Sample
	Marked bool   // the sample arrived with an ECN mark
	Hold   uint32 // nanoseconds between its arrival and this answer
}

// TenantID is the number that stands for a tenant's name on the wire:
// its 32-bit FNV-1a hash, or 0 for the empty name.
func TenantID(name string) uint32 {
	if name == "" {
		return 0
	}
	h := uint32(2166136261)
	for i := range len(name) {
		h = (h ^ uint32(name[i])) * 16777619
	}
	return h
}
