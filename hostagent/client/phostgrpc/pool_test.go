package phostgrpc

import (
	"context"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
)

func (n *network) wantOpened(want int64) {
	n.Helper()
	if got := n.connections.total.Load(); got != want {
		n.Fatalf("the server has had %d connections, want %d", got, want)
	}
}

func TestCallsInTurnUseOneConnection(t *testing.T) {
	n := newNetwork(t)
	n.serve()
	_, stub := n.dial()
	for _, size := range []int{0, 1, 20_000, 3_000_000, 1, 70_000} {
		_, err := stub.UnaryCall(n.ctx, request(size, size))
		n.check(err)
		stream := n.openStream(n.ctx, stub)
		n.check(stream.CloseSend())
		_, _ = stream.Recv() // the end
	}
	n.wantOpened(1)
}

func TestThousandsOfCallsShareFewConnections(t *testing.T) {
	n := newNetwork(t)
	g, gated := newGate()
	n.serve(gated)
	channel, stub := n.dial()
	channel.pool.maxIdle = 50 * time.Millisecond

	own := n.hold(g, stub, 10, 1)
	n.wantOpened(10)
	shared := n.hold(g, stub, 3000, 1)
	n.wantOpened(maxBusy)
	large := n.hold(g, stub, 2, largeBytes+1)
	n.wantOpened(maxBusy + 2)

	close(g.open)
	for _, results := range []<-chan error{own, shared, large} {
		for range cap(results) {
			n.check(<-results)
		}
	}
	n.await("all but one connection close", func() bool { return n.connections.open.Load() == 1 })
	n.check(n.ping(stub))
	n.wantOpened(maxBusy + 2)
}

func TestAbandonedStreamsAreReleased(t *testing.T) {
	n := newNetwork(t)
	n.serve()
	channel, stub := n.dial()
	channel.pool.maxIdle = 50 * time.Millisecond
	kept := n.openStream(n.ctx, stub)
	ctx, abandon := context.WithCancel(n.ctx)
	for range 1000 {
		n.openStream(ctx, stub)
	}
	n.wantOpened(maxBusy)
	n.check(n.ping(stub))
	n.wantOpened(maxBusy + 1)

	abandon()
	n.await("their connections close", func() bool { return callsInFlight(channel) == 1 && n.connections.open.Load() == 2 })
	n.check(exchange(kept))
}

func TestStreamsThatFailToBeginAreReleased(t *testing.T) {
	n := newNetwork(t)
	channel, stub := n.dial()
	cancelled, cancel := context.WithCancel(n.ctx)
	cancel()
	for ctx, want := range map[context.Context]codes.Code{
		cancelled: codes.Canceled,
		n.ctx:     codes.Unavailable,
		metadata.AppendToOutgoingContext(n.ctx, "bad key", ""): codes.Internal,
	} {
		_, err := stub.FullDuplexCall(ctx)
		n.wantCode(err, want)
		if calls := callsInFlight(channel); calls != 0 {
			t.Fatalf("%d calls remain after %v", calls, err)
		}
	}
}

func TestCancelledDownloadLeavesNothingInTheWay(t *testing.T) {
	n := newNetwork(t)
	n.serve()
	channel, stub := n.dial()
	ctx, cancel := context.WithCancel(n.ctx)
	sizes := []*testpb.ResponseParameters{{Size: 1_000_000}, {Size: 4_000_000}}
	stream, err := stub.StreamingOutputCall(ctx, &testpb.StreamingOutputCallRequest{ResponseParameters: sizes})
	n.check(err)
	_, err = stream.Recv()
	n.check(err)
	cancel()
	n.await("the connection closes", func() bool { return callsInFlight(channel) == 0 && n.connections.open.Load() == 0 })
	n.check(n.ping(stub))
}

func TestBackoffHoldsUntilTheServerIsKnownToBeBack(t *testing.T) {
	n := newNetwork(t)
	channel, stub := n.dial(backOff(time.Hour))
	n.wantCode(n.ping(stub), codes.Unavailable)
	n.serve()
	n.wantCode(n.ping(stub), codes.Unavailable)
	n.wantOpened(0)

	// While a call waits on the connection that failed, another finds the server.
	ctx, cancel := context.WithCancel(n.ctx)
	var waiting sync.WaitGroup
	waiting.Go(func() { _, _ = stub.EmptyCall(ctx, &testpb.Empty{}, grpc.WaitForReady(true)) })
	n.await("the call waits", func() bool { return callsInFlight(channel) == 1 })
	n.openStream(n.ctx, stub)
	cancel()
	waiting.Wait()
	n.check(n.ping(stub))
}
