package engine

import (
	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/scheduler"
)

// Sizes in this file are payload bytes unless they say otherwise, and times nanoseconds.

// MaxPaths is the most paths that an engine can spray over.
const MaxPaths = 64

// Link is what a host knows of itself before it has measured anything.
type Link struct {
	Rate        int64 // in bits a second
	MSS         int   // payload of a full packet
	MinMSS      int   // payload that is assumed to cross any path
	Overhead    int   // what each data packet adds on the link
	IPv6Extra   int   // what IPv6 adds to Overhead, and takes from MSS
	StateSize   int   // what the source's state adds to a batch
	ControlSize int   // a control packet on the link
	MaxBatch    int   // the most that one send can carry
	FullBatches bool  // the link is so fast that system calls limit it, so a send carries all that tokens allow, up to MaxBatch
	Buffer      int   // the most that may arrive at once without loss in the host; 0 for no limit

	RTT       int64 // expected, until one has been measured
	Jitter    int64 // the least lateness to allow for; 0 for an ideal host
	BatchTime int64 // the least link time that is worth a wake-up and a system call; 0 for an ideal host
}

// packetTime returns the time of a full packet on the link: the paper's T.
func (l *Link) packetTime() int64 { return pacing.Time(l.Rate, l.MSS+l.Overhead) }

// dataRTT returns the round trip of a full packet, which the first and the last link hold for longer than a control packet.
func (l *Link) dataRTT(control int64) int64 { return control + 2*l.packetTime() }

// packets returns the payload of the whole packets that the link carries in d.
func (l *Link) packets(d int64) int { return pacing.Bytes(l.Rate, d) / (l.MSS + l.Overhead) * l.MSS }

// Measured is what a profile derives its sizes and timers from, beside the link.
type Measured struct {
	RTT      int64 // of a full packet and its answer, without either host's lateness
	Lateness int64 // how late a host commonly runs a timer or sees a packet
	Queue    int   // credit beyond a round trip's worth that the last switch port has taken without loss
	Spread   int64 // how much longer sprayed data takes, on routes that are slower than the link
}

// Tuning is the parameters that follow measurements. Each peer has its own.
type Tuning struct {
	// The source.
	Batch     int   // the most sent at once
	Burst     int64 // idleness that the pacers make up for
	Lead      int64 // how far a short flow may go ahead of the pacer
	FreeBytes int   // free tokens of a flow that is short, or that they cover
	FreeLead  int   // free tokens of a longer flow, unless it is short
	TokenLife int64
	Retry     int64 // silence before the RTS is sent again
	Noise     int64 // delay that batches and lateness explain, with no standing queue
	Target    int64 // queueing in the fabric that counts as congestion

	// The destination.
	Run       int   // the most that one token covers
	TokenLead int64 // how far a short flow's tokens may go ahead of the token pacer
	Window    int   // unanswered credit of one flow
	Slack     int   // the part of Window that Measured.Queue bounds
	Budget    int   // unanswered credit of all flows that are not downgraded
	Downgrade int64 // how long a flow may leave its tokens unanswered
	Reissue   int64 // the same, once its last token has gone out
	Reorder   int64 // how long a gap may last before it is a loss
	AckDelay  int64 // how long an ACK may wait for a packet to ride on
	AckBytes  int   // unacknowledged bytes that end that wait
}

// Params is everything that differs between links and profiles.
type Params struct {
	Link
	// Loopback is the link between the host's own programs. If it is zero, their flows share Link.
	Loopback Link
	// Tuning is for a typical peer. In an engine it is kept up to date by tune.
	Tuning
	tune func(Link, Measured) Tuning

	Notify     bool  // the source reports expired tokens, so that the destination need not guess
	IdleReset  int64 // how long a stream must send little to return to the top of the ladder
	TokenGap   int   // link bytes left free for each token
	ChargeFree bool  // data on free tokens delays the next token
	Backup     bool  // flows behind the best one are granted on a lower priority
	Congestion bool  // loss and delay shrink windows and free tokens, as ECN marks shrink windows

	Policy  scheduler.Policy
	Short   int64       // the longest short flow; one of unknown size is short until it has sent more
	Sized   dscp.Ladder // by bytes remaining
	Unsized dscp.Ladder // by bytes sent
	Starve  int64       // waiting time after which a flow is starved
	Lift    float64     // share of the link for the flow that has starved longest

	Paths    int  // source ports to spray over, 1 to MaxPaths
	Adaptive bool // leave paths that are slow or dead

	// Place stands for where this engine listens. No two with the same one may run at once. 0 is like no other.
	Place uint64

	HelloTimeout int64 // for a first answer from a peer
	PeerTimeout  int64 // silence after which a peer is dead
}
