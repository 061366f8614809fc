// Package phostgrpc makes gRPC calls over phost, each as a flow of its own, so
// that a small call does not wait behind a large one on the same channel.
//
//	channel, err := phostgrpc.NewClient(c, "198.18.2.2:9100", grpc.WithTransportCredentials(creds))
//	stub := pb.NewGreeterClient(channel)
//
// The server is a stock grpc.Server that serves a listener from client.Client.Listen.
package phostgrpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/phost-transport/phost/hostagent/client"
)

// HTTP/2's flow control windows for replies. What a server sends after it has waited for a window
// update counts as a new flow, so gRPC's first windows of 64 KiB would keep a large reply on the top levels.
const (
	// streamWindow is also what a call buffers if the program stops receiving.
	// gRPC widens it by itself for a larger message.
	streamWindow = 1 << 20
	// connectionWindow is out of the way: gRPC renews it whether or not the program receives.
	connectionWindow = 1 << 30
)

// Channel is a grpc.ClientConnInterface, for generated stubs. It is safe for concurrent use.
type Channel struct {
	// front applies the default call options and the interceptors. Its last
	// interceptor moves each call to a connection of the pool, so it never connects.
	front *grpc.ClientConn
	pool  *pool
}

// NewClient is grpc.NewClient for a server on phost, which it reaches through c's agent.
// Like that, it connects at the first call, and needs transport credentials among the options.
//
// The target is host:port, where the host is an IP address or a name, or else a
// URI for one of gRPC's resolvers, such as dns:///name:port. A dialer among the options is ignored.
func NewClient(c *client.Client, target string, options ...grpc.DialOption) (*Channel, error) {
	if c == nil {
		return nil, errors.New("phostgrpc: the client is nil")
	}
	uri, err := targetURI(target)
	if err != nil {
		return nil, fmt.Errorf("phostgrpc: target %q: %w", target, err)
	}
	options = slices.Concat(
		[]grpc.DialOption{grpc.WithStaticStreamWindowSize(streamWindow), grpc.WithStaticConnWindowSize(connectionWindow)},
		options,
		[]grpc.DialOption{grpc.WithContextDialer(dialer(c))},
	)
	open := func(more ...grpc.DialOption) (*grpc.ClientConn, error) {
		return grpc.NewClient(uri, slices.Concat(options, more)...)
	}
	ch := &Channel{pool: newPool(open)}
	ch.front, err = open(grpc.WithChainUnaryInterceptor(ch.placeUnary), grpc.WithChainStreamInterceptor(ch.placeStream))
	if err != nil {
		return nil, err
	}
	return ch, nil
}

// targetURI leaves a name for the client to resolve, since that knows which addresses its agent can use.
func targetURI(target string) (string, error) {
	if strings.Contains(target, ":/") {
		return target, nil
	}
	host, port, err := net.SplitHostPort(target)
	if err != nil {
		return "", err
	}
	if host == "" {
		return "", errors.New("the host is missing")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", errors.New("the port must be from 1 to 65535")
	}
	return "passthrough:///" + target, nil
}

// Invoke makes a unary call.
func (ch *Channel) Invoke(ctx context.Context, method string, request, reply any, options ...grpc.CallOption) error {
	return ch.front.Invoke(ctx, method, request, reply, options...)
}

// NewStream begins a streaming call. As on any gRPC channel, the call holds its
// resources until RecvMsg has returned an error, ctx has ended, or the channel is closed.
func (ch *Channel) NewStream(ctx context.Context, desc *grpc.StreamDesc, method string, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return ch.front.NewStream(ctx, desc, method, options...)
}

// Close ends the calls in flight, and closes every connection. Later calls fail with codes.Canceled.
func (ch *Channel) Close() error {
	err := ch.front.Close()
	ch.pool.close()
	return err
}

// placeUnary is the last interceptor, so invoke makes the call on the ClientConn
// that it is given, without running that one's interceptors.
func (ch *Channel) placeUnary(ctx context.Context, method string, request, reply any, front *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) (err error) {
	class := smallUnary
	if message, ok := request.(proto.Message); ok && proto.Size(message) > largeBytes {
		class = largeUnary
	}
	conn, err := ch.pool.take(class, true)
	if errors.Is(err, errClosed) { // so is the front, which fails the call in gRPC's own way
		return invoke(ctx, method, request, reply, front, options...)
	}
	if err != nil {
		return err
	}
	defer func() { ch.pool.release(conn, err) }()
	return invoke(ctx, method, request, reply, conn.grpc, options...)
}

// placeStream is placeUnary for streaming calls.
func (ch *Channel) placeStream(ctx context.Context, desc *grpc.StreamDesc, front *grpc.ClientConn, method string, begin grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	// To announce each of many requests would make a bulk upload look like short flows.
	conn, err := ch.pool.take(streaming, !desc.ClientStreams)
	if errors.Is(err, errClosed) {
		return begin(ctx, desc, front, method, options...)
	}
	if err != nil {
		return nil, err
	}
	var once sync.Once // gRPC may both report a call that fails to begin, and return its error
	release := func(err error) { once.Do(func() { ch.pool.release(conn, err) }) }
	stream, err := begin(ctx, desc, conn.grpc, method, append(slices.Clip(options), grpc.OnFinish(release))...)
	if err != nil {
		release(err)
	}
	return stream, err
}
