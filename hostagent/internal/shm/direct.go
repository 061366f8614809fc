package shm

import (
	"time"
	"unsafe"

	"github.com/phost-transport/phost/internal/direct"
)

// This file has what revision 3 added for the direct path.

// DirectMode says whether a session's streams may have direct paths, and how those are protected.
type DirectMode uint32

// The modes.
const (
	DirectOff DirectMode = iota
	DirectClear
	DirectSealed
)

// bodySize is what follows an Op's ID.
const bodySize = unsafe.Sizeof(Op{}) - unsafe.Offsetof(Op{}.N)

var (
	_ [bodySize - unsafe.Sizeof(direct.Offer{})]byte
	_ [bodySize - unsafe.Sizeof(direct.Terms{})]byte
)

// Offer returns the body of an OpOffer or an OpOffered.
func (op *Op) Offer() *direct.Offer { return (*direct.Offer)(unsafe.Pointer(&op.N)) }

// Terms returns the body of an OpTerms.
func (op *Op) Terms() *direct.Terms { return (*direct.Terms)(unsafe.Pointer(&op.N)) }

// SetDirect sets the other side's Direct.
func (e *End) SetDirect(mode DirectMode) { e.out.direct.Store(uint32(mode)) }

// Direct returns what the agent allows. An earlier one leaves it off.
func (e *End) Direct() DirectMode { return DirectMode(e.in.direct.Load()) }

// SetClock says what the agent's clock reads now.
func (e *End) SetClock(now int64) { e.out.start.Store(time.Now().UnixNano() - now) }

// ClockStart returns when the agent's clock read 0. Call it as the session starts: the two processes share only the wall clock, which may later jump.
func (e *End) ClockStart() time.Time {
	now := time.Now()
	return now.Add(time.Duration(e.in.start.Load() - now.UnixNano()))
}

// SetLinkOpensAt sets the other side's LinkOpensAt.
func (e *End) SetLinkOpensAt(at int64) { e.out.opensAt.Store(at) }

// LinkOpensAt returns the time on the agent's clock from which the link has room for direct bytes.
func (e *End) LinkOpensAt() int64 { return e.in.opensAt.Load() }

// SetPeriodic promises to Pop within direct.Interval, or withdraws that. Then call Sleep, as for the promise of Wake.
func (e *End) SetPeriodic(periodic bool) {
	var word uint32
	if periodic {
		word = 1
	}
	e.in.periodic.Store(word)
}

// PublishSoon is Publish for Ops that may wait for direct.Interval, but no longer.
func (e *End) PublishSoon() (notify bool) {
	if e.Publish(false) {
		return true
	}
	crowded := e.tail-e.out.head.Load() > ringSlots/2
	return (crowded || e.out.periodic.Load() == 0) && e.Publish(true)
}

// Urgent reports whether an Op waits that was published as urgent. Only a client of DirectRevision says so.
func (e *End) Urgent() bool { return int32(e.in.urgent.Load()-e.head) > 0 }
