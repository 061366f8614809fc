package seal

// The values of a datagram header's Seal field.
const (
	KindClear   = 0
	KindChannel = 1 // sealed by a Channel
	KindLone    = 2 // a Hello or a Welcome, sealed by SealLone
	KindGone    = 3 // the same for a Gone, with its sender's address as the context
	// Package direct has 4 and 5.

	// KindProbe tests the network and touches no stream, so it is never sealed.
	// A request's body is at least ProbeSize bytes, of which the first is 0.
	// The answer goes to its source port with its Epoch and DSCP, and holds 1,
	// the TOS that the request arrived with, and the request's 16-bit size. If the
	// request has room, the number of the agent's paths follows; a first release leaves it out.
	// A request of 0, ProbeReturned and a path is instead answered as real packets are: from
	// that path's port to the agents' port, with ProbeReturned and the path.
	KindProbe = 0xfe
	// KindMismatch answers a datagram that could not be opened. Anyone can forge
	// one, so it only chooses the words of an error.
	KindMismatch = 0xff
)

// The first byte of the answers to a probe.
const (
	ProbeAnswer   = 1
	ProbeReturned = 2
)

// ProbeSize is the least size of the body of a probe and of its answer.
const ProbeSize = 4
