package phostgrpc

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/phost-transport/phost/hostagent/client"
)

func TestBadArguments(t *testing.T) {
	for target, want := range map[string]string{
		"":                 "missing port",
		"198.18.2.2":       "missing port",
		":9100":            "host is missing",
		"198.18.2.2:https": "from 1 to 65535",
		"198.18.2.2:0":     "from 1 to 65535",
		"2001:2::2:9100":   "too many colons",
	} {
		if _, err := NewClient(new(client.Client), target, plaintext); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", target, err, want)
		}
	}
	if _, err := NewClient(new(client.Client), target); err == nil || !strings.Contains(err.Error(), "no transport security") {
		t.Errorf("without credentials: got %v", err)
	}
	if _, err := NewClient(nil, target, plaintext); err == nil {
		t.Error("a nil client was accepted")
	}
}

func TestAuthorityAndServerName(t *testing.T) {
	n := newNetwork(t)
	serverTLS, clientTLS := newTLS(t)
	n.serve(serverTLS, grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		from, _ := peer.FromContext(ctx)
		seen := append(metadata.ValueFromIncomingContext(ctx, ":authority"), from.AuthInfo.(credentials.TLSInfo).State.ServerName)
		if err := grpc.SetHeader(ctx, metadata.MD{"seen": seen}); err != nil {
			return nil, err
		}
		return handler(ctx, request)
	}))
	for _, c := range []struct{ target, override, authority, serverName string }{
		{target, "", target, ""},
		{"[::ffff:127.0.0.1]:9100", "", "[::ffff:127.0.0.1]:9100", ""},
		{"localhost:9100", "", "localhost:9100", "localhost"},
		{"dns:///" + target, "", target, ""},
		{target, "localhost", "localhost", "localhost"},
	} {
		_, stub := n.dialTarget(c.target, clientTLS, grpc.WithAuthority(c.override))
		var header metadata.MD
		var server peer.Peer
		n.check(n.ping(stub, grpc.Header(&header), grpc.Peer(&server)))
		if !slices.Equal(header["seen"], []string{c.authority, c.serverName}) || server.Addr.String() != target {
			t.Errorf("%+v: the server at %v saw %q", c, server.Addr, header["seen"])
		}
	}
	_, stub := n.dial(clientTLS, grpc.WithAuthority("other.example"))
	if err := n.ping(stub); err == nil || !strings.Contains(err.Error(), "certificate is valid for localhost") {
		t.Errorf("with the wrong name: got %v", err)
	}
}

func TestInterceptorsAndDefaultOptionsApplyOnce(t *testing.T) {
	n := newNetwork(t)
	n.serve()
	var seen []string
	unary := func(name string) grpc.UnaryClientInterceptor {
		return func(ctx context.Context, method string, request, reply any, cc *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
			seen = append(seen, name)
			return invoke(ctx, method, request, reply, cc, options...)
		}
	}
	_, stub := n.dial(grpc.WithChainUnaryInterceptor(unary("b"), unary("c")), grpc.WithUnaryInterceptor(unary("a")),
		grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, cc *grpc.ClientConn, method string, begin grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
			seen = append(seen, "stream")
			return begin(ctx, desc, cc, method, options...)
		}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(100), grpc.OnFinish(func(error) { seen = append(seen, "end") })))

	_, err := stub.UnaryCall(n.ctx, request(0, 200))
	n.wantCode(err, codes.ResourceExhausted)
	_, err = stub.UnaryCall(n.ctx, request(0, 200), grpc.MaxCallRecvMsgSize(300))
	n.check(err)
	stream, err := stub.StreamingInputCall(n.ctx)
	n.check(err)
	_, err = stream.CloseAndRecv()
	n.check(err)
	if got, want := strings.Join(seen, " "), "a b c end a b c end stream end"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRetryPolicy(t *testing.T) {
	n := newNetwork(t)
	var attempts atomic.Int64
	n.serve(grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		if attempts.Add(1) < 3 {
			return nil, status.Error(codes.Aborted, "again")
		}
		return handler(ctx, request)
	}))
	_, stub := n.dial(grpc.WithDefaultServiceConfig(`{"methodConfig": [{"name": [{}], "retryPolicy": {"maxAttempts": 3,
		"initialBackoff": "0.001s", "maxBackoff": "0.001s", "backoffMultiplier": 1, "retryableStatusCodes": ["ABORTED"]}}]}`))
	_, err := stub.UnaryCall(n.ctx, request(200_000, 1))
	n.check(err)
}

func TestCloseEndsCallsInFlight(t *testing.T) {
	n := newNetwork(t)
	g, gated := newGate()
	n.serve(gated)
	channel, stub := n.dial()
	held, stream := n.hold(g, stub, 3, 1), n.openStream(n.ctx, stub)
	n.check(channel.Close())
	for _, err := range []error{<-held, <-held, <-held, exchange(stream)} {
		if code := status.Code(err); code != codes.Canceled && code != codes.Unavailable { // gRPC gives either
			t.Errorf("a call in flight got %v", err)
		}
	}
	n.await("the server sees the end", func() bool { return n.connections.open.Load() == 0 && g.held.Load() == 0 })
	n.wantCode(n.ping(stub), codes.Canceled)
	_, err := stub.FullDuplexCall(n.ctx)
	n.wantCode(err, codes.Canceled)
	n.wantCode(channel.Close(), codes.Canceled)
}

func backOff(delay time.Duration) grpc.DialOption {
	return grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff.Config{BaseDelay: delay, MaxDelay: delay, Multiplier: 1}, MinConnectTimeout: time.Minute})
}

func TestWaitForReady(t *testing.T) {
	n := newNetwork(t)
	channel, stub := n.dial(backOff(10 * time.Millisecond))
	err := n.ping(stub)
	n.wantCode(err, codes.Unavailable)
	if !strings.Contains(err.Error(), client.ErrNoListener.Error()) {
		t.Errorf("the error does not name its cause: %v", err)
	}
	soon, cancel := context.WithTimeout(n.ctx, 20*time.Millisecond)
	defer cancel()
	_, err = stub.FullDuplexCall(soon, grpc.WaitForReady(true))
	n.wantCode(err, codes.DeadlineExceeded)

	results := make(chan error)
	for range 5 {
		go func() { results <- n.ping(stub, grpc.WaitForReady(true)) }()
	}
	n.await("the calls wait", func() bool { return callsInFlight(channel) == 5 })
	n.serve()
	n.check(errors.Join(<-results, <-results, <-results, <-results, <-results))
}

func TestGracefulStopAndRestart(t *testing.T) {
	n := newNetwork(t)
	g, gated := newGate()
	server := n.serve(gated)
	_, stub := n.dial(backOff(10 * time.Millisecond))
	held := n.hold(g, stub, 2, 1_000_000)
	n.check(n.ping(stub))
	stopped := make(chan struct{})
	go func() {
		server.GracefulStop()
		close(stopped)
	}()
	n.await("new calls fail", func() bool { return status.Code(n.ping(stub)) == codes.Unavailable })
	close(g.open)
	n.check(errors.Join(<-held, <-held))
	<-stopped
	n.serve()
	n.check(n.ping(stub, grpc.WaitForReady(true)))
}

func TestAgentRestart(t *testing.T) {
	n := newNetwork(t)
	n.serve()
	_, stub := n.dial(backOff(10 * time.Millisecond))
	for _, h := range []*host{n.here, n.there} {
		stream := n.openStream(n.ctx, stub)
		n.check(n.ping(stub))
		h.restart(t)
		n.wantCode(exchange(stream), codes.Unavailable)
		n.await("calls work again", func() bool { return n.ping(stub) == nil })
	}
}

func TestNoAgent(t *testing.T) {
	channel, err := NewClient(&client.Client{Socket: t.TempDir() + "/none"}, target, plaintext)
	if err != nil {
		t.Fatal(err)
	}
	defer channel.Close()
	_, err = testpb.NewTestServiceClient(channel).EmptyCall(t.Context(), &testpb.Empty{})
	if status.Code(err) != codes.Unavailable || !strings.Contains(err.Error(), client.ErrNoAgent.Error()) {
		t.Errorf("got %v", err)
	}
}
