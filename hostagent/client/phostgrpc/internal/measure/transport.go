package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/client/phostgrpc"
)

const port = 9100

type channel interface {
	grpc.ClientConnInterface
	io.Closer
}

type transport struct {
	name   string
	listen func(context.Context) (net.Listener, error)
	dial   func(address string) (channel, error)
}

var (
	agent     client.Client
	plaintext = grpc.WithTransportCredentials(insecure.NewCredentials())
)

// transports has phost, and then its baseline. Both keep gRPC's default options.
var transports = [...]transport{{
	name:   "phost",
	listen: func(ctx context.Context) (net.Listener, error) { return agent.Listen(ctx, port) },
	dial:   func(address string) (channel, error) { return phostgrpc.NewClient(&agent, address, plaintext) },
}, {
	name: "cubic",
	listen: func(ctx context.Context) (net.Listener, error) {
		config := net.ListenConfig{Control: setCubic}
		config.SetMultipathTCP(false)
		return config.Listen(ctx, "tcp", fmt.Sprint(":", port))
	},
	dial: func(address string) (channel, error) {
		return grpc.NewClient(address, plaintext, grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
			return (&net.Dialer{Control: setCubic}).DialContext(ctx, "tcp", address)
		}))
	},
}}

func setCubic(_, _ string, raw syscall.RawConn) (err error) {
	controlErr := raw.Control(func(fd uintptr) {
		err = syscall.SetsockoptString(int(fd), syscall.IPPROTO_TCP, syscall.TCP_CONGESTION, "cubic")
	})
	return errors.Join(controlErr, err)
}

// zeros is the payload of every message.
var zeros = make([]byte, largeSize)

type service struct {
	testpb.UnimplementedBenchmarkServiceServer
}

func (service) UnaryCall(_ context.Context, request *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	size := int(request.ResponseSize)
	if size < 0 || size > len(zeros) {
		return nil, fmt.Errorf("no reply has %d bytes", size)
	}
	return &testpb.SimpleResponse{Payload: &testpb.Payload{Body: zeros[:size]}}, nil
}

func newServer() *grpc.Server {
	server := grpc.NewServer()
	testpb.RegisterBenchmarkServiceServer(server, service{})
	return server
}
