package client

import (
	"io"
	"net"
	"runtime"
	"sync"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

const (
	// maxWriteTo is the most that WriteTo passes on at once. The agent reuses none of it meanwhile.
	maxWriteTo = 256 << 10
	// minPiece is the least that is worth a Write of its own. Shorter pieces are copied together.
	minPiece = 32 << 10
)

var gatherBuffers = sync.Pool{New: func() any { return new([maxWriteTo]byte) }}

// WriteTo implements io.WriterTo. It gives w the bytes where they lie, in the memory that is shared
// with the agent, so w must not use them after its Write has returned. It is otherwise a series of Reads,
// and returns nil at the end of a whole stream.
func (c *Conn) WriteTo(w io.Writer) (total int64, err error) {
	defer runtime.KeepAlive(c)
	var pieces [][]byte
	for err == nil {
		var n int
		n, err = c.stream.readWith(true, func() (int, error) {
			pieces = c.stream.unread(pieces[:0], maxWriteTo)
			return c.stream.writeOut(w, pieces)
		})
		total += int64(n)
	}
	if _, ended := err.(endOfStream); ended { //nolint:errorlint // w may fail with anything, even io.EOF
		return total, nil
	}
	return total, err
}

// writeOut writes bytes that have arrived to w, and unlocks the session.
func (c *stream) writeOut(w io.Writer, pieces [][]byte) (n int, err error) {
	s := c.s
	c.writingOut = true
	s.users++
	kept := s.end.Revision() >= shm.KeepRevision
	s.mu.Unlock()
	defer func() { // w may panic
		s.mu.Lock()
		c.writingOut = false
		if s.release(); !c.closed {
			c.consume(n)
			return
		}
		if kept {
			s.push(shm.Op{Kind: shm.OpKeep, ID: c.id})
		}
		s.unlockAndNotify()
	}()
	if size := sizeOf(pieces); !kept || len(pieces) > 1 && size < len(pieces)*minPiece {
		buffer := gatherBuffers.Get().(*[maxWriteTo]byte)
		defer gatherBuffers.Put(buffer)
		if !c.gather(buffer[:], pieces) {
			return 0, c.opError("read", net.ErrClosed)
		}
		pieces = append(pieces[:0], buffer[:size])
	}
	return writePieces(w, pieces)
}

func sizeOf(pieces [][]byte) (size int) {
	for _, piece := range pieces {
		size += len(piece)
	}
	return size
}

// gather copies pieces together, and reports whether the stream is still open.
// If not, an agent that knows no OpKeep may have reused them.
func (c *stream) gather(to []byte, pieces [][]byte) bool {
	for _, piece := range pieces {
		to = to[copy(to, piece):]
	}
	c.s.mu.Lock()
	defer c.s.mu.Unlock()
	return !c.closed
}

func writePieces(w io.Writer, pieces [][]byte) (n int, err error) {
	for _, piece := range pieces {
		written, err := w.Write(piece)
		if written < 0 || written > len(piece) {
			written = 0
		}
		if n += written; err != nil {
			return n, err
		}
		if written < len(piece) {
			return n, io.ErrShortWrite
		}
	}
	return n, nil
}
