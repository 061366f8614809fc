package relay

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

const (
	// movesPerStep bounds how long a client with many short frames keeps the loop.
	movesPerStep = 32
	// lingerChecks is how often, in the time that a client's last bytes may wait, the relay looks whether that is over.
	lingerChecks = 12
)

// progress is what came of trying to carry out a client's frames.
type progress uint8

const (
	moved   progress = iota
	starved          // for bytes from the socket
	blocked          // until the link is woken
)

func (f *frames) stepUp() (again bool) {
	state := f.obeyHeld()
	if state == starved && f.mayRead {
		f.readSocket()
		state = f.obeyHeld()
	}
	return state == moved || state == starved && f.mayRead
}

// readSocket adds to the start of a frame that may be held, or finds that the client has hung up.
func (f *frames) readSocket() {
	n, errno := f.recv(bufferSize)
	switch {
	case n > 0, errno == unix.EAGAIN:
	case len(f.up.held) == 0 && f.left == 0 && f.released == f.written:
		f.finish(f.stream.Close)
	default:
		f.finish(f.stream.Abandon)
	}
}

func (f *frames) obeyHeld() (state progress) {
	for i := 0; i < movesPerStep && state == moved; i++ {
		switch {
		case f.done:
			state = blocked
		case f.flushing:
			state = f.flush()
		case f.left > 0:
			state = f.write()
		default:
			state = f.nextFrame()
		}
	}
	return state
}

// nextFrame starts on a data frame, or carries out another kind once it is whole.
func (f *frames) nextFrame() progress {
	held := bytes.NewReader(f.up.held)
	kind, size, err := shm.ReadHeader(held)
	switch {
	case err != nil:
	case kind == wire.KindData:
		f.left = size
	case kind == wire.KindClose:
		f.finish(f.stream.Close)
	case kind == wire.KindAbort:
		f.finish(f.stream.Abort)
	default:
		err = f.obey(kind, held, size)
	}
	if errors.Is(err, wire.CodeProtocol) {
		f.finish(f.stream.Abort)
		f.sayError(err, "")
	} else if err != nil {
		return starved
	}
	f.up.held = f.up.held[len(f.up.held)-held.Len():]
	return moved
}

// obey fails only if the payload is not whole, or for a violation of the protocol.
func (f *frames) obey(kind wire.Kind, payload io.Reader, size int) error {
	body, err := ReadBody(payload, size)
	if err != nil {
		return err
	}
	switch {
	case kind == wire.KindFlush:
		f.flushing = true
	case kind == wire.KindRelease:
		f.released = max(f.released, body.Size)
	case kind != wire.KindAnnounce && kind != wire.KindEnd:
		return fmt.Errorf("%w: %q is not a frame of a stream", wire.CodeProtocol, rune(kind))
	case f.broken != nil:
	case kind == wire.KindAnnounce:
		f.fail(f.stream.Announce(body.Size, Options(body)))
	default:
		return f.endWrite()
	}
	return nil
}

func (f *frames) endWrite() error {
	err := f.stream.End()
	f.fail(f.stream.Lost())
	if err != nil && f.broken == nil {
		return fmt.Errorf("%w: %w", wire.CodeProtocol, err)
	}
	return nil
}

// flush waits for room in the socket too, so that answers which nobody reads do not pile up.
func (f *frames) flush() progress {
	if f.broken == nil && !f.hungUp {
		arrived, err := f.stream.TryFlush()
		if err == nil && (!arrived || !f.mayWrite) {
			return blocked
		}
		f.fail(err)
		if arrived {
			f.say(wire.KindFlush)
		}
	}
	f.flushing = false
	return moved
}

// write passes on payload, or discards it after a failure. It waits for
// room for as long as the client stays, and then as a closed stream would.
func (f *frames) write() progress {
	payload := f.up.held[:min(f.left, len(f.up.held))]
	if len(payload) == 0 {
		return starved
	}
	n := len(payload)
	if f.broken == nil {
		var err error
		n, err = f.stream.TryWrite(payload)
		f.fail(err)
	}
	f.up.held = f.up.held[n:]
	f.left -= n
	f.written += int64(n)
	if n > 0 {
		f.stopWaiting()
	}
	if n == len(payload) || f.broken != nil {
		return moved
	}
	if f.hungUp && f.waited(f.linger, f.linger/lingerChecks) {
		f.finish(f.stream.Abort)
	}
	return blocked
}

// finish closes the stream in the given way, unless a write has failed and left a gap in it.
func (f *frames) finish(closeStream func()) {
	if f.broken != nil && !errors.Is(f.broken, wire.CodeClosed) {
		closeStream = f.stream.Abort
	}
	f.fail(f.stream.Lost())
	closeStream()
	f.done, f.readEnded = true, true
	f.stopWaiting()
}
