package relay

import (
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/wire"
)

// frames is the end for a client that shares no memory, and speaks the frames of docs/local-protocol.md.
// This file has what the client is sent, and uplink.go what it says.
type frames struct {
	link
	linger time.Duration

	left     int   // of the current data frame's payload
	written  int64 // all payload so far
	released int64 // a hang-up is a close if just this much was written; -1 for never
	flushing bool  // later frames wait for the answer
	broken   error // why nothing more can be written

	hungUp    bool // the client has closed its socket, although its frames may still wait there
	readEnded bool // the client gets no more of the stream's bytes
	done      bool // the stream is closed, and only frames that are held remain to be sent
}

// AddFrames takes over a stream, and the nonblocking Unix socket of a client whose dial or accept has been answered.
// If the client goes, the far program has linger to take each next part of what it left.
// The relay calls release when it closes the socket, without the loop's lock.
func (r *Relay) AddFrames(fd int, stream *client.Conn, linger time.Duration, release func()) {
	f := &frames{linger: linger, released: -1}
	f.link = link{end: f, fd: fd, release: release}
	r.add(&f.link, stream)
}

func (f *frames) notice(events uint32) {
	f.hungUp = f.hungUp || events&unix.EPOLLHUP != 0
	f.mayRead = f.mayRead || f.hungUp || events&unix.EPOLLIN != 0
	f.mayWrite = f.mayWrite || f.hungUp || events&unix.EPOLLOUT != 0
}

func (f *frames) step() (again bool) {
	again = f.stepUp() // first, so that its answers leave in this step
	return f.stepDown() || again
}

func (f *frames) finished() bool {
	return f.done && (len(f.down.held) == 0 || f.waited(CloseTimeout, lingerPoll))
}

// stop passes on what had arrived, and why no more will.
func (f *frames) stop() (done bool) {
	f.mayRead, f.mayWrite = true, true
	again := f.step()
	for again && !f.readEnded {
		again = f.stepDown()
	}
	return len(f.down.held) == 0
}

func (f *frames) stepDown() (again bool) {
	f.sendHeld()
	if f.mayWrite && !f.readEnded {
		again = f.readStream()
	}
	if f.readEnded && !f.done {
		f.fail(f.stream.Lost())
	}
	f.sendHeld()
	return again && f.mayWrite
}

// readStream makes a frame of the stream's next bytes, or of their end. Nothing else may be held.
func (f *frames) readStream() (more bool) {
	space := f.down.space()
	n, more, err := f.stream.TryRead(space[wire.FrameHeaderSize:])
	if n > 0 {
		f.down.held = wire.AppendFrameHeader(space[:0], wire.KindData, n)[:wire.FrameHeaderSize+n]
	}
	if err == nil {
		return more
	}
	f.readEnded = true
	f.fail(f.stream.Lost()) // first, so that an end of file never hides it
	if errors.Is(err, io.EOF) {
		f.say(wire.KindEnd)
	} else {
		f.sayError(err, "read")
	}
	return false
}

func (f *frames) sendHeld() {
	errno := f.send()
	f.readEnded = f.readEnded || errno != 0 // the client has gone, but may have left frames
}

func (f *frames) say(kind wire.Kind) { f.down.held = wire.AppendFrameHeader(f.down.held, kind, 0) }

func (f *frames) sayError(err error, side string) {
	f.down.held = append(f.down.held, ErrorFrame(err, side)...)
}

// fail tells the client of the first failure to write. A nil error is none.
func (f *frames) fail(err error) {
	if f.broken == nil && err != nil {
		f.broken = err
		f.sayError(err, "write")
	}
}
