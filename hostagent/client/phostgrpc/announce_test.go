package phostgrpc

import (
	"context"
	"net"
	"slices"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding/gzip"
	testpb "google.golang.org/grpc/interop/grpc_testing"
)

// recorder notes the flows that are announced on a stream.
type recorder struct {
	announcingConn
	mu    sync.Mutex
	flows []int64
}

func (r *recorder) Announce(n int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flows = append(r.flows, n)
	if r.announcingConn == nil {
		return nil
	}
	return r.announcingConn.Announce(n)
}

func (r *recorder) Write(p []byte) (int, error) {
	if r.announcingConn == nil {
		return len(p), nil
	}
	return r.announcingConn.Write(p)
}

func (r *recorder) take() (flows []int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	flows, r.flows = r.flows, nil
	return flows
}

func TestWhatIsAnnounced(t *testing.T) {
	for name, c := range map[string]struct {
		early, size int
		writes      []int
		want        []int64
		backlog     bool
	}{
		"one write, with its framing": {0, 100, []int{160}, []int64{160}, false},
		"several writes":              {0, 1000, []int{400, 400, 260, 17}, []int64{1000}, false},
		"begun before it was told":    {400, 1000, []int{400, 260}, []int64{600}, false},
		"ended before it was told":    {160, 100, []int{17}, nil, false},
		"cancelled midway":            {0, 1000, []int{400, 13}, []int64{1000}, true},
	} {
		r := new(recorder)
		s := &stream{announcingConn: r}
		_, _ = s.Write(make([]byte, 50)) // the preface
		s.beginCall()
		_, _ = s.Write(make([]byte, c.early))
		s.expect(c.size)
		for _, size := range c.writes {
			_, _ = s.Write(make([]byte, size))
		}
		var a announcer
		a.stream.Store(s)
		if got, backlog := r.take(), a.leftBacklog(nil); !slices.Equal(got, c.want) || backlog != c.backlog {
			t.Errorf("%s: got %v and %v, want %v and %v", name, got, backlog, c.want, c.backlog)
		}
	}
}

func TestRequestsAreAnnouncedAsSent(t *testing.T) {
	t.Run("plaintext", func(t *testing.T) { checkAnnouncements(t, grpc.Creds(insecure.NewCredentials()), plaintext) })
	t.Run("TLS", func(t *testing.T) {
		serverTLS, clientTLS := newTLS(t)
		checkAnnouncements(t, serverTLS, clientTLS)
	})
}

func checkAnnouncements(t *testing.T, serverCredentials grpc.ServerOption, credentials grpc.DialOption) {
	const size = 4_000_000
	n := newNetwork(t)
	n.serve(serverCredentials)
	channel, stub := n.dial(credentials)
	r, open := new(recorder), channel.pool.open
	channel.pool.open = func(options ...grpc.DialOption) (*grpc.ClientConn, error) {
		return open(append(options, grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
			conn, err := n.here.client.Dial(ctx, address)
			r.announcingConn = conn
			return &stream{announcingConn: r}, err
		}))...)
	}

	// On a busy machine gRPC may write much of a request before it tells the size.
	n.await("a request is announced whole", func() bool {
		_, err := stub.UnaryCall(n.ctx, request(size, 1))
		n.check(err)
		flows := r.take()
		return len(flows) == 1 && flows[0] > size-1000 && flows[0] < size+1000
	})

	_, err := stub.UnaryCall(n.ctx, request(size, 1), grpc.UseCompressor(gzip.Name))
	n.check(err)
	if flows := r.take(); len(flows) > 1 || len(flows) == 1 && flows[0] > size/100 {
		t.Errorf("compressed zeros were announced as %v", flows)
	}

	upload, err := stub.StreamingInputCall(n.ctx)
	n.check(err)
	for range 100 {
		n.check(upload.Send(&testpb.StreamingInputCallRequest{Payload: &testpb.Payload{Body: make([]byte, 10_000)}}))
	}
	_, err = upload.CloseAndRecv()
	n.check(err)
	if flows := r.take(); len(flows) > 0 {
		t.Errorf("an upload of unknown size was announced as %v", flows)
	}
	n.wantOpened(1)
}
