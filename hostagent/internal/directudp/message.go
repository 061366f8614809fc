package directudp

import (
	"encoding/binary"
	"iter"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/direct"
)

// The most bytes and datagrams in a message that every kernel accepts.
const maxMessage, maxSegments = 65000, 64

// Message is one datagram, or several of one size with a shorter last one.
type Message struct {
	header  unix.Msghdr
	iovec   unix.Iovec
	control struct { // the size of each datagram, which the kernel segments by or has coalesced
		unix.Cmsghdr
		size [8]byte
	}
	length, segment int
	data            [1 << 16]byte
}

var messages = sync.Pool{New: func() any { return new(Message) }}

// call sends or receives. The socket never blocks, so Go's scheduler need not know.
func (m *Message) call(trap, fd uintptr, length, controlLength int) (int, unix.Errno) {
	m.iovec.Base = &m.data[0]
	m.iovec.SetLen(length)
	m.header = unix.Msghdr{Iov: &m.iovec, Iovlen: 1, Control: (*byte)(unsafe.Pointer(&m.control))}
	m.header.SetControllen(controlLength)
	n, _, errno := unix.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&m.header)), 0)
	return int(n), errno
}

// Send sends a payload, which may be empty, in datagrams and batches of the sizes that the terms give.
func (k *Socket) Send(e *direct.Encoder, h direct.Header, payload []byte, terms *direct.Terms) error {
	m := messages.Get().(*Message)
	defer messages.Put(m)
	mss := max(int(terms.MSS), 1)
	m.segment = mss + e.Overhead()
	datagrams := max(min((int(terms.Batch)+mss-1)/mss, maxMessage/m.segment, maxSegments), 1)
	for {
		b := m.data[:0]
		for i := 0; i == 0 || i < datagrams && len(payload) > 0; i++ {
			n := min(len(payload), mss)
			b = e.Append(b, h, payload[:n])
			payload, h.Offset = payload[n:], h.Offset+int64(n)
		}
		m.length = len(b)
		if err := k.control(m.send); err != nil || len(payload) == 0 {
			return err
		}
	}
}

func (m *Message) send(fd int) error {
	controlLength := 0
	if m.length > m.segment {
		m.control.Level, m.control.Type = unix.SOL_UDP, unix.UDP_SEGMENT
		m.control.SetLen(unix.CmsgLen(2))
		binary.NativeEndian.PutUint16(m.control.size[:], uint16(m.segment))
		controlLength = unix.CmsgSpace(2)
	}
	if _, errno := m.call(unix.SYS_SENDMSG, uintptr(fd), m.length, controlLength); errno != 0 {
		return errno
	}
	return nil
}

// receipt is the outcome of one try to receive.
type receipt struct {
	message *Message
	err     error
	try     func(fd uintptr) bool // receive, bound once
}

// receive reports whether it has a message or an error. It holds a buffer only if it has a message.
func (r *receipt) receive(fd uintptr) bool {
	m := messages.Get().(*Message)
	n, errno := m.call(unix.SYS_RECVMSG, fd, len(m.data), unix.CmsgSpace(4))
	if errno != 0 {
		messages.Put(m)
		if errno != unix.EAGAIN {
			r.err = errno
		}
		return r.err != nil
	}
	m.length, m.segment = n, n
	if m.header.Controllen > 0 && m.control.Level == unix.SOL_UDP && m.control.Type == unix.UDP_GRO {
		m.segment = int(binary.NativeEndian.Uint32(m.control.size[:]))
	}
	r.message = m
	return true
}

// Receive returns a message, or nil if none is waiting. An error is what the network has said of one that was sent.
func (k *Socket) Receive() (*Message, error) {
	var r receipt
	_ = k.raw.Control(func(fd uintptr) { r.receive(fd) }) // a closed socket has none
	return r.message, r.err
}

// Await is Receive, but sleeps until there is a message, the deadline passes, or the socket closes.
// One goroutine at a time may call it.
func (k *Socket) Await() (*Message, error) {
	r := &k.awaited
	_ = k.raw.Read(r.try) // the caller looks at its stream and the time itself
	m, err := r.message, r.err
	r.message, r.err = nil, nil
	return m, err
}

// Datagrams yields the message's datagrams, and then frees it.
func (m *Message) Datagrams() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		defer messages.Put(m)
		for rest := m.data[:m.length]; len(rest) > 0; {
			n := min(len(rest), max(m.segment, 1))
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}
