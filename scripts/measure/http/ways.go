package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
)

// A getter fetches a reply of some size.
type getter func(ctx context.Context, size int) error

var agent client.Client

// The first way is the baseline.
var ways = []struct {
	name    string
	connect func(host string) getter
}{
	{"net/http over Cubic", func(host string) getter { return overHTTP(host, (&net.Dialer{Control: cubic}).DialContext) }},
	{"net/http over phost", func(host string) getter { return overHTTP(host, agent.DialContext) }},
	{"Client.Call", overCalls},
}

func cubic(_, _ string, raw syscall.RawConn) (err error) {
	controlErr := raw.Control(func(fd uintptr) {
		err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic")
	})
	return errors.Join(controlErr, err)
}

// overHTTP gives all requests one pool of connections, as a program's http.Client does.
func overHTTP(host string, dial func(context.Context, string, string) (net.Conn, error)) getter {
	transport := &http.Transport{DialContext: dial, MaxIdleConnsPerHost: 8}
	return func(ctx context.Context, size int) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/%d", net.JoinHostPort(host, "80"), size), nil)
		if err != nil {
			return err
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		n, err := io.Copy(io.Discard, response.Body)
		return checkSize(int(n), size, err)
	}
}

func overCalls(host string) getter {
	return func(ctx context.Context, size int) error {
		reply, err := agent.Call(ctx, net.JoinHostPort(host, "81"), []byte(strconv.Itoa(size)))
		return checkSize(len(reply), size, err)
	}
}

func checkSize(got, want int, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("got %d bytes, want %d", got, want)
	}
	return err
}

// serve listens on TCP last, which tells the script that all is ready.
func serve() error {
	ctx := context.Background()
	small, large := make([]byte, smallSize), make([]byte, largeSize)
	bodies := map[string][]byte{strconv.Itoa(smallSize): small, strconv.Itoa(largeSize): large}
	calls, callsErr := agent.Listen(ctx, 81)
	streams, streamsErr := agent.Listen(ctx, 80)
	config := net.ListenConfig{Control: cubic}
	config.SetMultipathTCP(false)
	tcp, tcpErr := config.Listen(ctx, "tcp", ":80")
	if err := errors.Join(callsErr, streamsErr, tcpErr); err != nil {
		return err
	}
	web := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := bodies[r.URL.Path[1:]]
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = w.Write(body) // the client checks the size
	})
	server := client.Server{Handler: func(_ context.Context, size []byte) ([]byte, error) { return bodies[string(size)], nil }}
	stopped := make(chan error)
	go func() { stopped <- server.Serve(ctx, calls) }()
	go func() { stopped <- http.Serve(streams, web) }()
	go func() { stopped <- http.Serve(tcp, web) }()
	return <-stopped
}
