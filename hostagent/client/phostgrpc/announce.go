package phostgrpc

import (
	"context"
	"net"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"github.com/phost-transport/phost/hostagent/client"
)

// announcer is the stats.Handler of one connection. That is where gRPC tells a
// request's size after encoding and compression, at each attempt to send it.
type announcer struct {
	enabled atomic.Bool            // the connection has one call, which has one request
	stream  atomic.Pointer[stream] // of the latest call
}

func (a *announcer) HandleRPC(_ context.Context, event stats.RPCStats) {
	switch event := event.(type) {
	case *stats.OutHeader:
		if local, ok := event.LocalAddr.(localAddr); ok {
			local.stream.beginCall()
			a.stream.Store(local.stream)
		}
	case *stats.OutPayload:
		if s := a.stream.Load(); s != nil && a.enabled.Load() {
			s.expect(event.WireLength)
		}
	}
}

func (*announcer) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context   { return ctx }
func (*announcer) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context { return ctx }
func (*announcer) HandleConn(context.Context, stats.ConnStats)                       {}

// leftBacklog reports whether the latest call, which ended with err, may have left bytes
// on their way or an announced flow unfinished. The next call would wait behind those, or be ranked by that.
func (a *announcer) leftBacklog(err error) bool {
	s := a.stream.Swap(nil)
	if s == nil {
		return false
	}
	written := s.written.Load()
	if written < s.requestEnd.Load() {
		return true
	}
	switch status.Code(err) {
	case codes.Canceled, codes.DeadlineExceeded, codes.ResourceExhausted: // how a client gives up midway
		return written-s.writtenBefore.Load()+s.readSince.Load() > largeBytes
	default:
		return false
	}
}

// announcingConn is what stream needs of a *client.Conn.
type announcingConn interface {
	net.Conn
	Announce(n int64) error
}

// stream is the phost stream under an HTTP/2 connection, and under its TLS.
type stream struct {
	announcingConn

	// Offsets in what is written.
	written       atomic.Int64
	writtenBefore atomic.Int64 // when the latest call began
	requestEnd    atomic.Int64 // where its request ends at the earliest
	announced     int64        // where the latest flow ends; gRPC writes from one goroutine at a time

	readSince atomic.Int64 // bytes, since the latest call began
}

func dialer(c *client.Client) func(context.Context, string) (net.Conn, error) {
	return func(ctx context.Context, address string) (net.Conn, error) {
		// gRPC waits for the server's first frame, so to wait for the listener would only add a round trip.
		conn, err := c.Dial(ctx, address)
		if err != nil {
			return nil, err
		}
		return &stream{announcingConn: conn}, nil
	}
}

func (s *stream) beginCall() {
	s.writtenBefore.Store(s.written.Load())
	s.readSince.Store(0)
}

// expect notes the size of the call's request, of which gRPC may already have written some.
// Framing is left out, because a flow that is announced too long would swallow the next call.
func (s *stream) expect(size int) { s.requestEnd.Store(s.writtenBefore.Load() + int64(size)) }

// Write first announces what is left of a request, unless that has been done.
func (s *stream) Write(p []byte) (int, error) {
	end := s.written.Add(int64(len(p)))
	start := end - int64(len(p))
	if requestEnd := s.requestEnd.Load(); start < requestEnd && start >= s.announced {
		s.announced = max(requestEnd, end)
		if err := s.Announce(s.announced - start); err != nil {
			return 0, err
		}
	}
	return s.announcingConn.Write(p)
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.announcingConn.Read(p)
	s.readSince.Add(int64(n))
	return n, err
}

// localAddr leads from a call's events back to its stream, through any credentials that wrap that.
type localAddr struct {
	net.Addr
	stream *stream
}

func (s *stream) LocalAddr() net.Addr { return localAddr{s.announcingConn.LocalAddr(), s} }
