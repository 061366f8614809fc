package phostgrpc

import (
	"context"
	"testing"
	"time"

	orcapb "github.com/cncf/xds/go/xds/data/orca/v3"
	orcaservice "github.com/cncf/xds/go/xds/service/orca/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/interop"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/orca"
)

// TestInterop runs every case of grpc-go's interop client that needs no cloud credentials.
// A case that fails logs why, and ends the process.
func TestInterop(t *testing.T) {
	t.Run("plaintext", func(t *testing.T) { runInterop(t, grpc.Creds(insecure.NewCredentials()), plaintext) })
	t.Run("TLS", func(t *testing.T) {
		serverTLS, clientTLS := newTLS(t)
		runInterop(t, serverTLS, clientTLS)
	})
}

func runInterop(t *testing.T, serverCredentials grpc.ServerOption, credentials grpc.DialOption) {
	n := newNetwork(t)
	metrics := orca.NewServerMetricsRecorder()
	server := grpc.NewServer(serverCredentials, orca.CallMetricsServerOption(nil))
	testpb.RegisterTestServiceServer(server, identified{interop.NewTestServer(interop.NewTestServerOptions{MetricsRecorder: metrics})})
	orcaservice.RegisterOpenRcaServiceServer(server, loadReporter{metrics: metrics})
	n.run(server)
	channel, stub := n.dial(credentials)
	_, balanced := n.dial(credentials, grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"test_backend_metrics_load_balancer": {}}]}`))

	for name, run := range map[string]func(context.Context, testpb.TestServiceClient, ...grpc.CallOption){
		"empty_unary":                 interop.DoEmptyUnaryCall,
		"large_unary":                 interop.DoLargeUnaryCall,
		"client_streaming":            interop.DoClientStreaming,
		"server_streaming":            interop.DoServerStreaming,
		"ping_pong":                   interop.DoPingPong,
		"empty_stream":                interop.DoEmptyStream,
		"timeout_on_sleeping_server":  interop.DoTimeoutOnSleepingServer,
		"cancel_after_begin":          interop.DoCancelAfterBegin,
		"cancel_after_first_response": interop.DoCancelAfterFirstResponse,
		"status_code_and_message":     interop.DoStatusCodeAndMessage,
		"special_status_message":      interop.DoSpecialStatusMessage,
		"custom_metadata":             interop.DoCustomMetadata,
	} {
		t.Run(name, func(*testing.T) { run(n.ctx, stub) })
	}
	// Some cases demand a ClientConn. Calls on the front take the same way as calls on its Channel.
	soak := func(open func() (*grpc.ClientConn, func())) {
		interop.DoSoakTest(n.ctx, interop.SoakTestConfig{
			RequestSize: 271828, ResponseSize: 314159, NumWorkers: 2, Iterations: 10, ServerAddr: target,
			PerIterationMaxAcceptableLatency: time.Minute, OverallTimeout: time.Minute, ChannelForTest: open,
		})
	}
	for name, run := range map[string]func(){
		"unimplemented_method":  func() { interop.DoUnimplementedMethod(n.ctx, channel.front) },
		"unimplemented_service": func() { interop.DoUnimplementedService(n.ctx, testpb.NewUnimplementedServiceClient(channel)) },
		"pick_first_unary":      func() { interop.DoPickFirstUnary(n.ctx, stub) },
		"orca_per_rpc":          func() { interop.DoORCAPerRPCTest(n.ctx, balanced) },
		"orca_oob":              func() { interop.DoORCAOOBTest(n.ctx, balanced) },
		"rpc_soak":              func() { soak(func() (*grpc.ClientConn, func()) { return channel.front, func() {} }) },
		"channel_soak": func() {
			soak(func() (*grpc.ClientConn, func()) {
				channel, _ := n.dial(credentials)
				return channel.front, func() { channel.Close() }
			})
		},
	} {
		t.Run(name, func(*testing.T) { run() })
	}
}

// identified adds the server's name, which pick_first_unary needs and grpc-go's test service leaves out.
type identified struct{ testpb.TestServiceServer }

func (s identified) UnaryCall(ctx context.Context, request *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	reply, err := s.TestServiceServer.UnaryCall(ctx, request)
	if err == nil && request.FillServerId {
		reply.ServerId = "there"
	}
	return reply, err
}

// loadReporter stands in for orca.Service, which outside grpc-go's own module reports at most every 30 s.
type loadReporter struct {
	orcaservice.UnimplementedOpenRcaServiceServer
	metrics orca.ServerMetricsProvider
}

func (r loadReporter) StreamCoreMetrics(_ *orcaservice.OrcaLoadReportRequest, stream orcaservice.OpenRcaService_StreamCoreMetricsServer) error {
	for ; ; time.Sleep(10 * time.Millisecond) {
		m := r.metrics.ServerMetrics()
		report := &orcapb.OrcaLoadReport{CpuUtilization: m.CPUUtilization, MemUtilization: m.MemUtilization, Utilization: m.Utilization}
		if err := stream.Send(report); err != nil {
			return err
		}
	}
}
