// Package direct holds the rules and the datagrams of the direct path, on which a program
// sends a stream's short flows straight to the far program, on free tokens. It has no socket
// or clock: the Go client, the simulator and the fault simulation all run this code.
//
// The agents stay in charge. They introduce the two ends with Offers, set the Terms, and are
// told afterwards what was sent and read. Whatever is not read in time, they send again.
// Times are nanoseconds on the local agent's clock. docs/protocol.md explains the whole.
package direct

import "time"

const (
	// MaxBytes is the most that a stream may have unacknowledged on the direct path.
	MaxBytes = 128 << 10
	// Interval is how often an agent reads what programs have done on the direct path, and acknowledges it.
	// It is added to the repair of a loss. A shorter one takes the processor from the calls themselves.
	Interval = int64(5 * time.Millisecond)
	// SecretSize is that of an AES-256 key.
	SecretSize = 32
)

// Offer is one end of a direct path. The dialler makes one, and the acceptor answers with its own.
// Either closes the path with an Offer that has no port. The layout is part of the local protocol.
type Offer struct {
	// Secret is random, and chosen by the program that will send with it, so that no nonce repeats.
	Secret [SecretSize]byte
	Seq    uint32 // numbers the dialler's attempts on a stream
	Port   uint16
	Reason Reason // why there is no port
}

// Reason says why a path closed, or did not open. The values are part of the wire protocol.
type Reason uint8

// The reasons. All but the first two are fallbacks: the stream would have gained from the path.
const (
	Idle    Reason = iota // the stream has ended, or has had no short flow lately
	Renew                 // the settings have changed, or a secret has been used enough
	Off                   // an agent's setting, or its profile, allows no direct path
	Peer                  // the far agent or client has none, or did not answer
	Socket                // a program could not open a socket at its agent's address
	Limit                 // a program has all the sockets that it may
	Blocked               // probes did not cross, or the network refused a datagram
	Loss                  // the agents had to send bytes again
	Drain                 // an agent is shutting down
	Reasons
)

var reasonNames = [Reasons]string{"idle", "renew", "off", "peer", "socket", "limit", "blocked", "loss", "shutdown"}

// Known returns the reason, or Peer for one that a later version has added.
func (r Reason) Known() Reason {
	if r >= Reasons {
		return Peer
	}
	return r
}

// Fallback reports whether the stream would have gained from the path.
func (r Reason) Fallback() bool { return r > Renew }

func (r Reason) String() string { return reasonNames[r.Known()] }
