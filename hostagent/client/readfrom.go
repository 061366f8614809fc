package client

import (
	"io"
	"runtime"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

const (
	// ownBuffer is what ReadFrom reads into while its source gives little, so that an idle one holds no shared memory.
	ownBuffer = 8 << 10
	// maxOwnBuffer is what that grows to while the source fills it and no run is to be had. Sources that have paused may hold them all.
	maxOwnBuffer = 256 << 10
	// maxRuns is how many streams of a session may read into shared memory at once.
	maxRuns = 64
)

// ReadFrom implements io.ReaderFrom. While r has much to give, it reads straight into the memory that is
// shared with the agent. It is otherwise a series of Writes, and does not hold up other calls while r waits.
func (c *Conn) ReadFrom(r io.Reader) (total int64, err error) {
	defer runtime.KeepAlive(c)
	if from, ok := r.(*Conn); ok {
		return from.WriteTo(c)
	}
	var own []byte
	for plenty, filled := false, false; ; {
		var got, n int
		var readErr error
		if run, buffer := c.stream.takeRun(plenty); buffer != nil {
			got, n, readErr, err = c.stream.readRun(r, run, buffer)
		} else {
			if own == nil || plenty && filled && len(own) < maxOwnBuffer {
				own = make([]byte, max(2*len(own), ownBuffer))
			}
			if got, readErr = r.Read(own); got > 0 {
				n, err = c.stream.write(own[:got], false)
			}
			filled = got == len(own)
		}
		total, plenty = total+int64(n), got >= ownBuffer
		switch {
		case err != nil:
			return total, err
		case readErr == io.EOF: //nolint:errorlint // a wrapped one is not a clean end
			return total, nil
		case readErr != nil:
			return total, readErr
		}
	}
}

// takeRun returns blocks that belong to no stream yet, if they are wanted and can be had. The buffer
// in them starts as far into a block as the stream's next byte does, so that the stream can adopt them.
func (c *stream) takeRun(wanted bool) (run shm.Run, buffer []byte) {
	s := c.s
	s.mu.Lock()
	defer s.mu.Unlock()
	if !wanted || c.closed || s.err != nil || s.runs == maxRuns {
		return run, nil
	}
	if run, buffer = s.end.Pool.TakeRun(); buffer == nil {
		return run, nil
	}
	s.runs++
	s.users++
	s.planTrim()
	buffer = buffer[c.written%shm.BlockSize:]
	size := min(len(buffer), max(c.writeAhead()/2, ownBuffer))
	return run, buffer[:size:size]
}

// readRun reads once into a run's buffer, writes that to the stream, and gives back the rest of the run.
func (c *stream) readRun(r io.Reader, run shm.Run, buffer []byte) (got, n int, readErr, err error) {
	s := c.s
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.end.Pool.GiveRun(run)
		s.runs--
		s.release()
	}()
	if got, readErr = r.Read(buffer); got > 0 {
		n, err = c.writeFrom(buffer[:got], &run, false)
	}
	return got, n, readErr, err
}

// alignedWith reports whether p, in a run, starts as far into its block as the stream's next byte does.
func (c *stream) alignedWith(p []byte) bool {
	return int64(c.s.end.Pool.Place(p)%shm.BlockSize) == c.written%shm.BlockSize
}

// adopt writes the blocks at the start of p, which lies in a run, by making them the stream's.
// It returns 0 if p must be copied: up to the end of a block that the stream has already, or if another Write came first.
func (c *stream) adopt(p []byte, run *shm.Run) (n int) {
	s := c.s
	at := s.end.Pool.Place(p)
	if !c.alignedWith(p) {
		return 0
	}
	for room := c.room(); n < len(p); {
		size := min(len(p)-n, shm.BlockSize-int(at+uint32(n))%shm.BlockSize)
		if n+size > room || !c.outbound.Adopt(run, at+uint32(n), c.written+int64(n)) {
			break
		}
		n += size
	}
	if n > 0 {
		s.push(shm.Op{Kind: shm.OpWrite, ID: c.id, At: at, N: int64(n)})
		c.written += int64(n)
		c.recharge()
	}
	return n
}
