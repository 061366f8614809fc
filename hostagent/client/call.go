package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/phost-transport/phost/wire"
)

// ErrTooLarge means that a request was over the server's MaxRequest, or a reply over the caller's WithMaxReply.
var ErrTooLarge = errors.New("message too large")

// RemoteError means that the server's handler returned an error, or panicked.
type RemoteError struct {
	// Message is the text of the handler's error, cut to 4 KiB.
	Message string
}

func (e *RemoteError) Error() string { return fmt.Sprintf("the server failed: %q", e.Message) }

// Call sends a request to a [Server] and returns its reply. Each is one flow of known size,
// on a stream that carries no other call meanwhile, so a small call never waits behind a large one.
//
// The handler's context has the deadline of ctx, and is cancelled with it. A handler's failure is a
// *RemoteError. No request is handled twice, but the handler may have run although Call fails.
func (c *Client) Call(ctx context.Context, address string, request []byte, options ...Option) ([]byte, error) {
	limit, err := replyLimit(options)
	if err != nil {
		return nil, &net.OpError{Op: "call", Net: network, Err: err}
	}
	way, err := c.routeOf(ctx, address, options)
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	conn, version := c.kept().take(way, len(request))
	for {
		reused := conn != nil
		if !reused {
			if conn, err = c.Dial(ctx, way.to.String(), options...); err != nil {
				return nil, err
			}
		}
		reply, err := c.callOn(ctx, messageConn{Conn: conn, version: version}, way, request, limit, options)
		switch {
		case err == nil:
			return reply, nil
		case version == keptStream && errors.Is(err, errCallVersion):
			c.kept().refuse(way)
		case !reused || !errors.Is(err, errNoMessage):
			return nil, conn.stream.opError("call", callFailure(ctx, err))
		}
		conn, version = nil, singleCall // the server has said that it did not take the request
	}
}

// callOn makes one call, and then keeps the stream or ends it.
func (c *Client) callOn(ctx context.Context, conn messageConn, way route, request []byte, limit uint64, options []Option) ([]byte, error) {
	stop := context.AfterFunc(ctx, func() { _ = conn.Abort() })
	h, reply, err := conn.call(ctx, request, limit, options)
	switch whole := stop(); {
	case err != nil:
		_ = conn.Abort()
	case whole:
		c.kept().put(way, conn.Conn, conn.version == keptStream && h.version == keptStream)
	}
	return reply, err
}

// call leaves its direction open after the request, because the server takes the end of it for cancellation.
func (c messageConn) call(ctx context.Context, request []byte, limit uint64, options []Option) (h header, reply []byte, err error) {
	if err := ctx.Err(); err != nil {
		return h, nil, err
	}
	var left uint64
	if deadline, ok := ctx.Deadline(); ok {
		left = uint64(max(time.Until(deadline).Microseconds(), 0)) + 1
	}
	// A server that refuses a request closes without reading it, and its reply says why.
	if err := c.writeMessage(requestMagic, left, request, options...); err != nil && !errors.Is(err, wire.CodeClosed) {
		return h, nil, err
	}
	h, err = c.readHeader(replyMagic)
	switch {
	case err != nil:
	case h.value != statusOK:
		err = c.readFailure(h)
	case h.size > limit:
		err = fmt.Errorf("%w: the reply has %d bytes, and the caller's limit is %d", ErrTooLarge, h.size, limit)
	default:
		reply, err = c.readBody(int(h.size))
	}
	return h, reply, err
}

func (c messageConn) readFailure(h header) error {
	text, err := c.readBody(int(min(h.size, maxFailureText)))
	switch {
	case err != nil:
		return err
	case h.value == statusTooLarge:
		return fmt.Errorf("%w: %q", ErrTooLarge, text)
	case h.value == statusVersion:
		return errCallVersion
	}
	return &RemoteError{string(text)}
}

// callFailure returns why a call failed. The server's timer for the deadline may fire before the caller's.
func callFailure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= 0 {
		return context.DeadlineExceeded
	}
	if op := (*net.OpError)(nil); errors.As(err, &op) {
		return op.Err
	}
	return err
}
