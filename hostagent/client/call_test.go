package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"net"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// service is a Server on one agent, with a client on the other.
type service struct {
	*client.Client
	listener net.Listener
	address  string
	cancel   context.CancelFunc
	wait     func() error // for Serve
}

func serve(t *testing.T, server client.Server) *service {
	l := listen(t, thereSocket, 0)
	ctx, cancel := context.WithCancel(t.Context())
	served := inBackground(func() error { return server.Serve(ctx, l) })
	s := &service{&client.Client{Socket: hereSocket}, l, l.Addr().String(), cancel, served}
	t.Cleanup(func() { _ = s.wait() })
	return s
}

func inBackground(f func() error) (wait func() error) {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return sync.OnceValue(func() error { return <-result })
}

func (s *service) start(ctx context.Context, request string) (wait func() error) {
	return inBackground(func() error {
		_, err := s.Call(ctx, s.address, []byte(request))
		return err
	})
}

// raw sends bytes and their end, and returns what comes back.
func (s *service) raw(t *testing.T, request string) (string, error) {
	conn, err := s.Dial(t.Context(), s.address)
	testkit.Check(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, request)
	testkit.Check(t, err)
	_ = conn.CloseWrite() // the server may have refused already
	reply, err := io.ReadAll(conn)
	return string(reply), err
}

func echo(_ context.Context, request []byte) ([]byte, error) { return request, nil }

// blocked returns a handler that hands over its context, and waits for release or for the context's end.
func blocked(release <-chan struct{}) (client.Server, <-chan context.Context) {
	started := make(chan context.Context, 16)
	return client.Server{Handler: func(ctx context.Context, _ []byte) ([]byte, error) {
		started <- ctx
		select {
		case <-ctx.Done():
		case <-release:
		}
		return nil, nil
	}}, started
}

func wantError(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

const zeros = "\x00\x00\x00\x00\x00\x00\x00"

func TestCallsOfManySizesAtOnce(t *testing.T) {
	s := serve(t, client.Server{Handler: echo, MaxCalls: 3})
	var calls sync.WaitGroup
	for _, size := range []int{0, 1, 16 << 10, 16<<10 + 1, 256<<10 + 1, 9 << 20} {
		for range 4 {
			calls.Go(func() {
				request := testkit.Payload(size)
				reply, err := s.Call(t.Context(), s.address, request, client.WithPriority(3), client.WithMaxReply(size))
				if err != nil || !bytes.Equal(reply, request) {
					t.Errorf("%d bytes: got %d, %v", size, len(reply), err)
				}
			})
		}
	}
	calls.Wait()
}

func TestFailedHandlerIsNoReply(t *testing.T) {
	var logged bytes.Buffer
	log.SetOutput(&logged)
	defer log.SetOutput(os.Stderr)
	s := serve(t, client.Server{MaxCalls: 1, Handler: func(_ context.Context, request []byte) ([]byte, error) {
		switch string(request) {
		case "panic":
			panic("a secret")
		case "exit":
			runtime.Goexit()
		}
		return []byte("partial"), errors.New(string(request))
	}})
	wantError(t, s.start(t.Context(), "exit")(), syscall.ECONNRESET)
	for request, want := range map[string]string{
		"": "", "no such key": "no such key", "panic": "the handler panicked",
		strings.Repeat("€", 2000): strings.Repeat("€", 1365),
	} {
		var remote *client.RemoteError
		if reply, err := s.Call(t.Context(), s.address, []byte(request)); reply != nil || !errors.As(err, &remote) || remote.Message != want {
			t.Errorf("%.20q: got %q, %v", request, reply, err)
		}
	}
	s.listener.Close()
	testkit.Check(t, s.wait())
	if !strings.Contains(logged.String(), "a secret") {
		t.Errorf("the log has no panic: %q", &logged)
	}
}

func TestCallLimits(t *testing.T) {
	s := serve(t, client.Server{Handler: echo, MaxRequest: 100})
	testkit.Check(t, s.start(t.Context(), strings.Repeat("x", 100))())
	for _, size := range []int{101, 30 << 20} {
		wantError(t, s.start(t.Context(), strings.Repeat("x", size))(), client.ErrTooLarge)
	}
	_, err := s.Call(t.Context(), s.address, []byte("four"), client.WithMaxReply(3))
	wantError(t, err, client.ErrTooLarge)
	if _, err := s.Call(t.Context(), s.address, nil, client.WithMaxReply(-1)); err == nil || !strings.Contains(err.Error(), "not a size") {
		t.Errorf("with a negative limit: got %v", err)
	}
	_, err = s.Call(t.Context(), "127.0.0.2:1", nil)
	wantError(t, err, client.ErrNoListener)
}

func TestHandlerSeesDeadlineCancellationAndCaller(t *testing.T) {
	server, started := blocked(nil)
	s := serve(t, server)
	ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
	wait := s.start(ctx, "")
	handler := <-started
	if deadline, _ := handler.Deadline(); time.Until(deadline).Round(time.Minute) != time.Hour {
		t.Errorf("the handler's deadline is %v", deadline)
	}
	if from := fmt.Sprint(client.Caller(handler)); !strings.HasPrefix(from, "127.0.0.1:") {
		t.Errorf("the caller is %s", from)
	}
	cancel()
	wantError(t, wait(), context.Canceled)
	<-handler.Done()

	ctx, cancel = context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	wantError(t, s.start(ctx, "")(), context.DeadlineExceeded)
}

func TestCallsBeyondTheLimitWait(t *testing.T) {
	release := make(chan struct{})
	server, started := blocked(release)
	server.MaxCalls = 1
	s := serve(t, server)
	silent, err := s.DialContext(t.Context(), "tcp", s.address) // which must take no slot
	testkit.Check(t, err)
	defer silent.Close()
	first := s.start(t.Context(), "")
	<-started
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	wantError(t, s.start(ctx, "")(), context.DeadlineExceeded)
	if len(started) > 0 {
		t.Error("two handlers ran at once")
	}
	third := s.start(t.Context(), "")
	close(release)
	testkit.Check(t, errors.Join(first(), third()))
}

func TestCallCancelledBeforeItsTurnIsNotHandled(t *testing.T) {
	release := make(chan struct{})
	server, started := blocked(release)
	server.MaxCalls = 1
	s := serve(t, server)
	first := s.start(t.Context(), "")
	<-started
	queued, err := s.Dial(t.Context(), s.address)
	testkit.Check(t, err)
	defer queued.Close()
	_, err = io.WriteString(queued, "phq\x01"+zeros+"\x00"+zeros+"\x02hi")
	testkit.Check(t, errors.Join(err, queued.CloseWrite(), queued.Flush(t.Context())))
	_, err = s.raw(t, "phq\x02") // is refused out of turn, by a server that has then heard of the end
	testkit.Check(t, err)
	close(release)
	testkit.Check(t, first())
	if _, err := io.ReadAll(queued); err == nil || len(started) > 0 {
		t.Errorf("the handler ran %d more times, and the caller got %v", len(started), err)
	}
}

func TestCallsWithNoLimitOnSize(t *testing.T) {
	s := serve(t, client.Server{MaxRequest: math.MaxInt, Handler: func(_ context.Context, request []byte) ([]byte, error) {
		return request[len(request)-4:], nil
	}})
	if reply, err := s.raw(t, "phq\x01"+zeros+"\x00"+"\x7f"+zeros+strings.Repeat("x", 100<<10)); err == nil {
		t.Errorf("a request with a false size got the reply %q", reply)
	}
	request := make([]byte, 64<<20+2)
	copy(request[len(request)-4:], "last")
	if reply, err := s.Call(t.Context(), s.address, request, client.WithMaxReply(math.MaxInt)); string(reply) != "last" {
		t.Errorf("got %q, %v", reply, err)
	}
}

func TestServerStops(t *testing.T) {
	t.Run("in good order", func(t *testing.T) {
		release := make(chan struct{})
		server, started := blocked(release)
		s := serve(t, server)
		call := s.start(t.Context(), "")
		<-started
		s.listener.Close()
		wantError(t, s.start(t.Context(), "")(), client.ErrNoListener)
		close(release)
		testkit.Check(t, errors.Join(call(), s.wait()))
	})
	t.Run("at once", func(t *testing.T) {
		server, started := blocked(nil)
		s := serve(t, server)
		call := s.start(t.Context(), "")
		<-started
		s.cancel()
		wantError(t, call(), syscall.ECONNRESET)
		wantError(t, s.wait(), context.Canceled)
	})
	t.Run("with no handler", func(t *testing.T) {
		if err := serve(t, client.Server{}).wait(); err == nil || !strings.Contains(err.Error(), "Handler") {
			t.Errorf("got %v", err)
		}
	})
}

func TestBadRequestNeverReachesTheHandler(t *testing.T) {
	var handled atomic.Int32
	s := serve(t, client.Server{Handler: func(context.Context, []byte) ([]byte, error) {
		handled.Add(1)
		return nil, nil
	}})
	whole := "phq\x01" + zeros + "\x00" + zeros + "\x02hi"
	bad := []string{"GET / HTTP/1.1\r\nHost: example\r\n\r\n"}
	for size := range len(whole) {
		bad = append(bad, whole[:size])
	}
	for _, request := range bad {
		if reply, err := s.raw(t, request); err == nil {
			t.Errorf("%q got the reply %q", request, reply)
		}
	}
	for request, status := range map[string]string{"phq\x02": "\x03", whole[:12] + strings.Repeat("\xff", 8): "\x02"} {
		if reply, err := s.raw(t, request); err != nil || !strings.HasPrefix(reply, "phr\x01"+zeros+status) {
			t.Errorf("%q: got %q, %v", request, reply, err)
		}
	}
	if n := handled.Load(); n > 0 {
		t.Errorf("the handler ran %d times", n)
	}
}

func TestBadReplyIsAnError(t *testing.T) {
	l := listen(t, thereSocket, 0)
	s := &service{Client: &client.Client{Socket: hereSocket}, address: l.Addr().String()}
	request, whole := "phq\x01"+zeros+"\x00"+zeros+"\x01?", "phr\x01"+zeros+"\x00"+zeros+"\x02hi"
	replies := map[string]error{whole: nil, request: wire.CodeProtocol, "phr\x02": wire.CodeVersion}
	for size := range len(whole) {
		replies[whole[:size]] = io.ErrUnexpectedEOF
	}
	for reply, want := range replies {
		call := s.start(t.Context(), "?")
		conn, err := l.Accept()
		testkit.Check(t, err)
		got := make([]byte, len(request))
		if _, err := io.ReadFull(conn, got); err != nil || string(got) != request {
			t.Fatalf("the request is %q, %v", got, err)
		}
		_, err = io.WriteString(conn, reply)
		testkit.Check(t, err)
		conn.Close()
		wantError(t, call(), want)
	}
}
