package client

import (
	"context"
	"net"
	"runtime"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// Conn is a stream in both directions, and a net.Conn.
//
// Read returns io.EOF only if every byte of a stream that was ended on purpose
// has arrived. If a program exits without Close or CloseWrite, or its Conn is
// garbage collected, the far end reads what was written and then an error.
type Conn struct {
	// The session holds only the stream, so a Conn that the program drops is
	// collected. Each method that may wait keeps it alive meanwhile.
	stream  *stream
	cleanup runtime.Cleanup
}

func newConn(c *stream) *Conn {
	conn := &Conn{stream: c}
	conn.cleanup = runtime.AddCleanup(conn, (*stream).abandon, c)
	return conn
}

// Read implements net.Conn.
func (c *Conn) Read(p []byte) (int, error) {
	defer runtime.KeepAlive(c)
	return c.stream.readInto(p)
}

// Write implements net.Conn. It blocks while the stream's buffer is full.
// What it has written is delivered even if the program then exits.
func (c *Conn) Write(p []byte) (int, error) {
	defer runtime.KeepAlive(c)
	return c.stream.write(p, false)
}

// Announce says that the next n bytes written are one flow, which is then
// scheduled by what remains of it. Other bytes are scheduled by how many have
// been sent. The flow has the stream's tenant and priority.
func (c *Conn) Announce(n int64) error { return c.AnnounceWith(n) }

// AnnounceWith is Announce for a flow with a deadline, tenant or priority of its own.
func (c *Conn) AnnounceWith(n int64, options ...Option) error {
	defer runtime.KeepAlive(c)
	return c.stream.announce(n, options)
}

// Flush waits until the far agent holds all that has been written, and after
// CloseWrite the end too. It fails if the far program is known to have closed
// the stream without reading all of it.
func (c *Conn) Flush(ctx context.Context) error {
	defer runtime.KeepAlive(c)
	return c.stream.flush(ctx)
}

// CloseWrite ends this side's direction: the far end reads what was written,
// and then io.EOF. It fails if an announced flow is unfinished, or as Close does,
// except when the far program has merely stopped reading.
func (c *Conn) CloseWrite() error {
	defer runtime.KeepAlive(c)
	return c.stream.closeWrite()
}

// Close ends the stream. What was written is still delivered, even if the
// program then exits; to learn that it was, call Flush first.
//
// It returns an error if written bytes are known to be lost, or if the agent is
// too far behind to be told by the write deadline, or within 5 s. If an announced
// flow is unfinished, Close aborts the stream and returns an error.
func (c *Conn) Close() error {
	c.cleanup.Stop()
	defer runtime.KeepAlive(c)
	return c.stream.close()
}

// Abort cuts the stream short, so that the far end sees an error and not an end of file.
func (c *Conn) Abort() error {
	c.cleanup.Stop()
	defer runtime.KeepAlive(c)
	return c.stream.discard(shm.Op{Kind: shm.OpAbort})
}

// LocalAddr implements net.Conn. A dialler has port 0, and learns its IP address with the first reply.
func (c *Conn) LocalAddr() net.Addr {
	c.stream.s.mu.Lock()
	defer c.stream.s.mu.Unlock()
	return addr{c.stream.local}
}

// RemoteAddr implements net.Conn. The port of an accepted stream only tells it
// from the Client's other open streams, and cannot be dialled.
func (c *Conn) RemoteAddr() net.Addr { return addr{c.stream.remote} }

// SetDeadline implements net.Conn. It limits calls; for a flow's deadline see WithDeadline.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	defer runtime.KeepAlive(c)
	return c.stream.setDeadline(&c.stream.readDeadline, t)
}

// SetWriteDeadline implements net.Conn. It limits Flush, CloseWrite and Close too.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	defer runtime.KeepAlive(c)
	return c.stream.setDeadline(&c.stream.writeDeadline, t)
}
