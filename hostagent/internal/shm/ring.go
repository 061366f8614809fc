package shm

import (
	"sync/atomic"
	"time"

	"github.com/phost-transport/phost/wire"
)

// Revision counts the additions to version 1 of the local protocol, which docs/local-protocol.md lists.
// An agent drops a client that sends a kind of Op or frame that it does not know.
const Revision = 3

// The revisions that added OpKeep, and the direct path.
const (
	KeepRevision   = 2
	DirectRevision = 3
)

// OpKind says what an Op is.
type OpKind uint8

// What the client tells the agent. It chooses odd ids, for streams and listeners alike.
const (
	OpDial     OpKind = 1 + iota // Addr, Port, the class; Flag: one-way; N: 1 to ask for OpAnswered
	OpListen                     // Port
	OpUnlisten                   //
	OpAnnounce                   // N: size; the class; M: the time, if the stream has a direct path
	OpWrite                      // At, N: bytes in the client's area; Flag: it has sent them directly, at the level Priority and the time M
	OpEnd                        // nothing more will be written
	OpAwait                      // N: ring once Acked reaches this
	OpRead                       // N: bytes read so far; Flag: the last came directly, at the level Priority and the time M
	OpClose                      // N: bytes read in all; Flag: ring at OpReleased
	OpAbort                      // Code: CodeNoListener if nobody was there to accept it; Flag: deliver what was written first
	OpWait                       // N: ring once there is more to read than this; Flag: the read began after the last write, for more than a byte
	OpKeep                       // Flag: the stream's unread bytes must stay in place even if it is closed, until an OpKeep without it
	OpOffer                      // Offer: this end of a direct path
	OpPeerRead                   // N: bytes that the far program says it had read at the time M
)

// What the agent tells the client. It chooses even ids.
const (
	OpListening OpKind = 64 + iota // Code
	OpIncoming                     // N: the listener; Addr: the dialler
	OpLocal                        // Addr: this end of the stream
	OpData                         // At, N: bytes in the agent's area; M: their offset in the stream; Flag: buffer space is short
	OpEOF                          // Code: 0 if the stream is whole; Flag: this agent is shutting down
	OpAcked                        // N: bytes that the peer holds, plus one for the end; At: the path's window
	OpBroken                       // Code: why nothing more can be written; N: bytes that were read; Flag: as for OpEOF
	OpReleased                     // the agent has forgotten the stream
	OpAnswered                     // the far listener has the stream
	OpOffered                      // Offer: the far end of a direct path, or with no port, that the path is closed
	OpTerms                        // Terms: what may be sent on it
)

// Op is a slot of a ring, in the host's byte order.
type Op struct {
	Kind     OpKind
	Code     wire.Code
	Flag     uint8
	Priority uint8
	Tenant   uint32
	ID       uint64
	N        int64
	Deadline int64 // nanoseconds left; 0 for none
	At       uint32
	Port     uint16
	_        uint16
	Addr     [16]byte
	M        int64
}

const ringSlots = 4096

// ring carries Ops one way. Each word has a cache line to itself.
type ring struct {
	tail     atomic.Uint32
	_        [4]byte       // clients of revision 2 write here
	urgent   atomic.Uint32 // the tail, when Ops were last published as urgent
	_        [52]byte
	head     atomic.Uint32
	_        [60]byte
	awake    atomic.Uint32 // the reader will look again without being notified
	periodic atomic.Uint32 // the reader is the agent, and will look within direct.Interval
	_        [56]byte      // clients of revision 2 may write here
	blocked  atomic.Uint32 // the writer has more, and wants to be notified when there is room
	_        [60]byte
	spin     atomic.Uint32 // from the agent: nanoseconds that the client may spin for
	revision atomic.Uint32 // from the agent, which writes it once
	direct   atomic.Uint32 // from the agent: a DirectMode
	_        [4]byte
	start    atomic.Int64 // from the agent: the Unix time in nanoseconds at which its clock read 0
	opensAt  atomic.Int64 // from the agent: when the link has room for direct bytes
	_        [32]byte
	slots    [ringSlots]Op
}

// End is one side's view of the memory. It keeps its own place in each ring and
// copies each Op before use, so the other side can confuse it but never lead it
// outside the mapping. It is not safe for concurrent use.
type End struct {
	Pool Pool

	in, out    *ring
	theirs     []byte
	head, tail uint32
	seenHead   uint32 // the other side's, when last read
	seenTail   uint32
	backlog    []Op
}

func (e *End) room() bool {
	if e.tail-e.seenHead >= ringSlots {
		e.seenHead = e.out.head.Load()
	}
	return e.tail-e.seenHead < ringSlots
}

// Push queues an Op. The other side sees it after Publish.
func (e *End) Push(op Op) {
	if len(e.backlog) > 0 || !e.room() {
		e.backlog = append(e.backlog, op)
		return
	}
	e.out.slots[e.tail%ringSlots] = op
	e.tail++
}

// Backlog returns the number of Ops that wait for room in the ring.
func (e *End) Backlog() int { return len(e.backlog) }

// Pushed returns a mark for all the Ops so far.
func (e *End) Pushed() uint32 { return e.tail + uint32(len(e.backlog)) }

// InRing reports whether the Ops before a mark have left the backlog.
func (e *End) InRing(mark uint32) bool { return int32(e.tail-mark) >= 0 }

// Publish shows what was pushed, and reports whether the other side must be
// rung. Unless the Ops are urgent, they wait for it to wake by itself.
func (e *End) Publish(urgent bool) (notify bool) {
	if len(e.backlog) > 0 {
		urgent = true
		e.out.blocked.Store(1)
		for ; len(e.backlog) > 0 && e.room(); e.tail++ {
			e.out.slots[e.tail%ringSlots], e.backlog = e.backlog[0], e.backlog[1:]
		}
		if len(e.backlog) == 0 {
			e.backlog = nil
		}
	}
	e.out.tail.Store(e.tail)
	if urgent {
		e.out.urgent.Store(e.tail)
	}
	return urgent && e.out.awake.Load() == 0 && e.out.awake.Swap(1) == 0
}

// Pop returns the next Op, if there is one.
func (e *End) Pop(op *Op) bool {
	if e.head == e.seenTail {
		if e.seenTail = e.in.tail.Load(); e.head == e.seenTail {
			return false
		}
	}
	*op = e.in.slots[e.head%ringSlots]
	e.head++
	return true
}

// Waiting reports whether Pop would return an Op.
func (e *End) Waiting() bool { return e.in.tail.Load() != e.head }

// Unread reports whether the other side has yet to take an Op that was pushed.
func (e *End) Unread() bool { return e.out.head.Load() != e.tail }

// Awake reports whether the other side has promised to look again without being notified.
func (e *End) Awake() bool { return e.out.awake.Load() != 0 }

// SetSpinLimit sets the other side's SpinLimit.
func (e *End) SetSpinLimit(d time.Duration) { e.out.spin.Store(uint32(d)) }

// SpinLimit returns how long a wait may spin before it sleeps.
func (e *End) SpinLimit() time.Duration { return time.Duration(e.in.spin.Load()) }

// Revision returns the agent's.
func (e *End) Revision() int { return int(e.in.revision.Load()) }

// Drained frees the slots that were popped, and reports whether the other side waits for that and must be notified.
func (e *End) Drained() (notify bool) {
	e.in.head.Store(e.head)
	return e.in.blocked.Load() != 0 && e.in.blocked.Swap(0) != 0
}

// Wake promises to Pop again, which spares the other side from notifying.
func (e *End) Wake() { e.in.awake.Store(1) }

// Sleep withdraws that promise, unless an Op is waiting.
func (e *End) Sleep() bool {
	e.in.awake.Store(0)
	return !e.Waiting()
}

// Bytes returns the bytes that an Op points at in the other side's area, or nil if it points outside.
func (e *End) Bytes(op *Op) []byte {
	if op.N <= 0 || op.N > int64(len(e.theirs))-int64(op.At) {
		return nil
	}
	return e.theirs[op.At:][:op.N]
}
