package proxy

import (
	"cmp"
	"context"
	"io"
	"net"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
)

// lastWords is how long the bytes that came before a failure have to get
// through, such as a server's reason for refusing an upload.
const lastWords = 5 * time.Second

// end is one of the two connections that are joined. Its methods mean what client.Conn's do.
type end interface {
	net.Conn
	CloseWrite() error
	Flush(context.Context) error
	Abort() error
}

func newEnd(conn net.Conn) end {
	if tcp, ok := conn.(*net.TCPConn); ok {
		return newTCPEnd(tcp)
	}
	return conn.(*client.Conn)
}

// join copies both ways until both have ended, and closes a and b. If anything
// failed it aborts both, and returns the first failure.
func join(ctx context.Context, a, b end) error {
	abort := func() { _, _ = a.Abort(), b.Abort() }
	defer context.AfterFunc(ctx, abort)()
	results := make(chan error, 2)
	go pump(b, a, results)
	go pump(a, b, results)
	err := <-results
	if err != nil {
		defer time.AfterFunc(lastWords, abort).Stop()
	}
	if err = cmp.Or(err, <-results); err == nil {
		return cmp.Or(a.Close(), b.Close())
	}
	ctx, cancel := context.WithTimeout(ctx, lastWords)
	defer cancel()
	_, _ = a.Flush(ctx), b.Flush(ctx) // the one that failed returns at once
	abort()
	return err
}

// pump copies one direction, passes its end on, and reports once.
//
// If src fails, the other direction has nowhere to go and is stopped. If dst
// fails, the other direction carries on, since it may still hold dst's last bytes.
func pump(dst, src end, result chan<- error) {
	switch srcFailed, err := copyAll(dst, src); {
	case err == nil:
		result <- dst.CloseWrite()
	case srcFailed:
		result <- err // first, so that it is the one reported
		_ = dst.SetReadDeadline(time.Now())
	default:
		result <- err
	}
}

// copyAll lets a phost stream do the copying, in its shared memory, and watches the other end to tell which one failed.
func copyAll(dst, src end) (srcFailed bool, err error) {
	if stream, ok := src.(*client.Conn); ok {
		to := &watched{conn: dst}
		_, err = stream.WriteTo(to)
		return !to.failed, err
	}
	from, to := &watched{conn: src}, io.Writer(struct{ io.Writer }{dst})
	if stream, ok := dst.(*client.Conn); ok {
		to = stream
	}
	_, err = io.Copy(to, from)
	return from.failed, err
}

// watched notes whether a connection's latest call failed.
type watched struct {
	conn   end
	failed bool
}

func (w *watched) Read(p []byte) (int, error) {
	n, err := w.conn.Read(p)
	w.failed = err != nil && err != io.EOF //nolint:errorlint // a wrapped one is not a clean end
	return n, err
}

func (w *watched) Write(p []byte) (int, error) {
	n, err := w.conn.Write(p)
	w.failed = err != nil
	return n, err
}
