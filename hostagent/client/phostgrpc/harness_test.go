package phostgrpc

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/interop"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/status"

	"github.com/phost-transport/phost/hostagent"
	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// The server's host has the address that "localhost" names.
const target = "127.0.0.1:9100"

type host struct {
	config hostagent.Config
	agent  *hostagent.Agent
	client *client.Client
}

func (h *host) restart(t *testing.T) {
	h.agent.Close()
	h.agent = testkit.Start(t, hostagent.Start, h.config)
}

// network is two agents on loopback.
type network struct {
	*testing.T
	ctx         context.Context
	here, there *host
	connections connectionCounter // at the server
}

func newNetwork(t *testing.T) *network {
	port := testkit.FreePort(t)
	start := func(address string) *host {
		config := hostagent.Config{Listen: address, Port: port, Socket: testkit.SocketPath(t), LogLevel: "error"}
		return &host{config, testkit.Start(t, hostagent.Start, config), &client.Client{Socket: config.Socket}}
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	return &network{T: t, ctx: ctx, here: start("127.0.0.2"), there: start("127.0.0.1")}
}

func (n *network) check(err error) {
	n.Helper()
	testkit.Check(n, err)
}

// serve runs the interop test service.
func (n *network) serve(options ...grpc.ServerOption) *grpc.Server {
	server := grpc.NewServer(append(options, grpc.StatsHandler(&n.connections))...)
	testpb.RegisterTestServiceServer(server, interop.NewTestServer())
	n.run(server)
	return server
}

func (n *network) run(server *grpc.Server) {
	l, err := n.there.client.Listen(n.ctx, 9100)
	n.check(err)
	go server.Serve(l) //nolint:errcheck // the calls show a failure
	n.Cleanup(server.Stop)
}

var plaintext = grpc.WithTransportCredentials(insecure.NewCredentials())

func (n *network) dial(options ...grpc.DialOption) (*Channel, testpb.TestServiceClient) {
	return n.dialTarget(target, options...)
}

func (n *network) dialTarget(target string, options ...grpc.DialOption) (*Channel, testpb.TestServiceClient) {
	channel, err := NewClient(n.here.client, target, append([]grpc.DialOption{plaintext}, options...)...)
	n.check(err)
	n.Cleanup(func() { channel.Close() })
	return channel, testpb.NewTestServiceClient(channel)
}

func (n *network) ping(stub testpb.TestServiceClient, options ...grpc.CallOption) error {
	_, err := stub.EmptyCall(n.ctx, &testpb.Empty{}, options...)
	return err
}

// openStream returns a stream that the server has answered on.
func (n *network) openStream(ctx context.Context, stub testpb.TestServiceClient) testpb.TestService_FullDuplexCallClient {
	n.Helper()
	stream, err := stub.FullDuplexCall(ctx)
	n.check(err)
	n.check(exchange(stream))
	return stream
}

func exchange(stream testpb.TestService_FullDuplexCallClient) error {
	_ = stream.Send(&testpb.StreamingOutputCallRequest{ResponseParameters: []*testpb.ResponseParameters{{Size: 1}}}) // Recv has the status
	_, err := stream.Recv()
	return err
}

func request(size, replySize int) *testpb.SimpleRequest {
	return &testpb.SimpleRequest{ResponseSize: int32(replySize), Payload: &testpb.Payload{Body: make([]byte, size)}}
}

func (n *network) wantCode(err error, want codes.Code) {
	n.Helper()
	if status.Code(err) != want {
		n.Fatalf("got %v, want %v", err, want)
	}
}

func (n *network) await(what string, done func() bool) {
	n.Helper()
	for !done() {
		if n.ctx.Err() != nil {
			n.Fatalf("never happened: %s", what)
		}
		time.Sleep(time.Millisecond)
	}
}

// callsInFlight counts what the pool has not been given back.
func callsInFlight(channel *Channel) (calls int) {
	channel.pool.mu.Lock()
	defer channel.pool.mu.Unlock()
	for c := range channel.pool.all {
		calls += c.calls
	}
	return calls
}

type connectionCounter struct {
	announcer   // for its methods that do nothing on a server
	open, total atomic.Int64
}

func (c *connectionCounter) HandleConn(_ context.Context, event stats.ConnStats) {
	if _, begins := event.(*stats.ConnBegin); begins {
		c.open.Add(1)
		c.total.Add(1)
	} else {
		c.open.Add(-1)
	}
}

// gate holds each UnaryCall in its handler until it is opened.
type gate struct {
	held atomic.Int64
	open chan struct{}
}

func newGate() (*gate, grpc.ServerOption) {
	g := &gate{open: make(chan struct{})}
	return g, grpc.UnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
		if info.FullMethod == testpb.TestService_UnaryCall_FullMethodName {
			g.held.Add(1)
			defer g.held.Add(-1)
			select {
			case <-g.open:
			case <-ctx.Done():
			}
		}
		return handler(ctx, request)
	})
}

// hold makes calls, and returns once the gate holds them. Their errors come on the channel.
func (n *network) hold(g *gate, stub testpb.TestServiceClient, count, size int) <-chan error {
	want, results := g.held.Load()+int64(count), make(chan error, count)
	for range count {
		go func() {
			_, err := stub.UnaryCall(n.ctx, request(size, 1))
			results <- err
		}()
	}
	n.await("the calls reach the server", func() bool { return g.held.Load() == want })
	return results
}

// newTLS returns both ends' options for a certificate with the name localhost and the server's address.
func newTLS(t *testing.T) (grpc.ServerOption, grpc.DialOption) {
	public, private, err := ed25519.GenerateKey(nil)
	testkit.Check(t, err)
	template := &x509.Certificate{DNSNames: []string{"localhost"}, IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	testkit.Check(t, err)
	certificate, err := x509.ParseCertificate(der)
	testkit.Check(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(certificate)
	return grpc.Creds(credentials.NewServerTLSFromCert(&tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private})),
		grpc.WithTransportCredentials(credentials.NewClientTLSFromCert(roots, ""))
}
