package relay

import (
	"bytes"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

const (
	// bufferSize is the most that a link moves each way in a step. Less slows a long flow of frames.
	bufferSize = 128 << 10
	// fewBytes is the most that a connection keeps in a copy, to give its buffer back.
	fewBytes = 8 << 10
	// lingerPoll is how often a connection that is closing looks whether its last bytes have got through.
	lingerPoll = 10 * time.Millisecond
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// end is what a kind of socket makes of its link. None of its methods waits.
type end interface {
	// notice takes the socket's events, and does not use the stream.
	notice(events uint32)
	// step moves at most a buffer each way, and reports whether there is more to do at once.
	step() (again bool)
	// finished reports whether the link is to be closed now.
	finished() bool
	// stop is step for an agent that has stopped, so no events come. It reports whether the link may be closed.
	stop() (done bool)
	close()
}

// link joins a socket to a stream.
type link struct {
	end     end
	fd      int
	stream  shm.Nonblocking
	wake    func() // has the end take a step soon
	release func() // tells the socket's owner that it is being closed
	queued  bool   // the relay's lock guards it
	closed  bool

	up, down          backlog // from the socket to the stream, and back
	mayRead, mayWrite bool    // the socket has not said otherwise since its latest event

	waitingSince time.Time
	timer        *time.Timer
}

// waited reports whether a wait has lasted longer than limit, and has the link woken after poll to ask again.
// The wait starts with the first call since stopWaiting.
func (l *link) waited(limit, poll time.Duration) bool {
	if l.waitingSince.IsZero() {
		l.waitingSince = time.Now()
	}
	if l.timer == nil {
		l.timer = time.AfterFunc(poll, l.wake)
	} else {
		l.timer.Reset(poll)
	}
	return time.Since(l.waitingSince) > limit
}

func (l *link) stopWaiting() { l.waitingSince = time.Time{} }

func (l *link) trim() {
	l.up.trim()
	l.down.trim()
}

// close cuts the stream short, unless it was ended.
func (l *link) close() {
	l.closed = true
	l.release() // first, since a program may take the hang-up to mean that it may connect again
	unix.Close(l.fd)
	l.stream.Abandon()
	if l.timer != nil {
		l.timer.Stop()
	}
}

// recv reads from the socket, until up holds at most limit bytes.
func (l *link) recv(limit int) (int, unix.Errno) {
	space := l.up.space()[:limit]
	kept := copy(space, l.up.held)
	n, errno := transfer(unix.SYS_RECVFROM, l.fd, space[kept:])
	l.up.held, l.mayRead = space[:kept+n], errno != unix.EAGAIN
	return n, errno
}

// send writes what down holds, until the socket is full. After a failure it holds nothing.
func (l *link) send() (failure unix.Errno) {
	for l.mayWrite && len(l.down.held) > 0 {
		n, errno := transfer(unix.SYS_SENDTO, l.fd, l.down.held)
		l.down.held, l.mayWrite = l.down.held[n:], errno != unix.EAGAIN
		if errno != 0 && l.mayWrite {
			l.down.held, failure = nil, errno
		}
	}
	return failure
}

func transfer(call uintptr, fd int, b []byte) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)), unix.MSG_NOSIGNAL, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// backlog is bytes that were read and are not yet written. Between steps it has a buffer only for many.
type backlog struct {
	buffer *[bufferSize]byte
	held   []byte
}

func (b *backlog) space() []byte {
	if b.buffer == nil {
		b.buffer = buffers.Get().(*[bufferSize]byte)
	}
	return b.buffer[:]
}

func (b *backlog) trim() {
	if len(b.held) == 0 {
		b.held = nil
	}
	if b.buffer != nil && len(b.held) <= fewBytes {
		b.held = bytes.Clone(b.held)
		buffers.Put(b.buffer)
		b.buffer = nil
	}
}
