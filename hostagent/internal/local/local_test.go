package local

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/clock"
	"github.com/phost-transport/phost/hostagent/internal/ratelog"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

var self = netip.MustParseAddr("198.18.0.1")

// host runs Programs with no network: its engine receives every packet that it sends.
type host struct {
	Loop // never polled, since BusyPoll is 0
	*Programs
	mu  sync.Mutex
	out engine.Out
}

func (h *host) Lock() {
	h.mu.Lock()
	h.clock.Tick()
}

func (h *host) Unlock() { h.mu.Unlock() }

func (h *host) Work() {
	for more := true; more; more = !h.Sleep() || more {
		more = h.ReadRings()
		for h.engine.Poll(h.clock.Now, &h.out) {
			h.engine.Receive(h.clock.Now, &engine.In{Packet: h.out.Packet, Epoch: h.out.Epoch, From: self, To: self})
		}
		h.Report()
	}
}

func (*host) Completed(*engine.Stream, int64, int64) {}

func (h *host) Store(s *engine.Stream, from, to int64) bool {
	var payload [][]byte
	for at := from; at < to; {
		piece := Outbound(h.out.Stream, at)
		piece = piece[:min(int64(len(piece)), to-at)]
		payload, at = append(payload, piece), at+int64(len(piece))
	}
	return h.Programs.Store(s, from, to, from, payload)
}

func newHost(t *testing.T, change func(*Settings)) *host {
	plenty := Usage{Streams: 1000, Bytes: 64 << 20}
	set := Settings{
		Allows: func(addr netip.Addr) bool { return addr == self }, Rules: map[int]Rule{Everybody: {MaxPriority: MaxPriority}},
		PeerTimeout: 10 * time.Second, AgentLimit: plenty, PeerLimit: plenty, ClientLimit: plenty,
	}
	change(&set)
	h, now := &host{}, clock.New()
	params := engine.Default(engine.Link{Rate: 10e9, MSS: 1400, MinMSS: 1000, Overhead: 100, ControlSize: 150, RTT: 100e3, Jitter: 300e3, MaxBatch: 42_000})
	h.Programs = New(Options{
		Engine: engine.New(0, params, h, rand.Uint64), Loop: h, Clock: now, Log: ratelog.New(slog.New(slog.DiscardHandler), now),
	}, set)
	var timer sync.WaitGroup
	timer.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(time.Millisecond) {
			h.Lock()
			h.Work()
			h.Unlock()
		}
		h.Lock()
		defer h.Unlock()
		h.Close()
	})
	t.Cleanup(timer.Wait)
	return h
}

func (h *host) wantIdle(t *testing.T) {
	t.Helper()
	var load Load
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		h.Lock()
		load = h.Load()
		h.Unlock()
		if load == (Load{}) {
			return
		}
	}
	t.Fatalf("programs still hold %+v", load)
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestBytesGoFromOneProgramToAnotherAndAllIsReturned(t *testing.T) {
	h, ctx := newHost(t, func(*Settings) {}), bounded(t)
	listener, err := h.Client(Credentials{PID: 1}).Listen(ctx, 80)
	if err != nil {
		t.Fatal(err)
	}
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	data := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	sent := make(chan error, 1)
	go func() { sent <- h.Client(Credentials{PID: 2}).Send(ctx, "198.18.0.1:80", data) }()
	conn, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	got, err := io.ReadAll(conn)
	if err := errors.Join(err, <-sent, conn.Close(), listener.Close()); err != nil || !bytes.Equal(got, data) {
		t.Fatalf("read %d of %d bytes: %v", len(got), len(data), err)
	}
	h.wantIdle(t)
}

func TestRefusalNamesItsCause(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*Settings)
		drain  bool
		want   wire.Code
	}{
		"nobody listens":    {change: func(*Settings) {}, want: wire.CodeNoListener},
		"draining":          {change: func(*Settings) {}, drain: true, want: wire.CodeShutdown},
		"peer not allowed":  {change: func(s *Settings) { s.Allows = func(netip.Addr) bool { return false } }, want: wire.CodeDenied},
		"priority too high": {change: func(s *Settings) { s.Rules[7] = Rule{MaxPriority: 2} }, want: wire.CodeDenied},
		"client's limit":    {change: func(s *Settings) { s.ClientLimit.Streams = 0 }, want: wire.CodeLimitClient},
		"peer's limit":      {change: func(s *Settings) { s.PeerLimit.Streams = 0 }, want: wire.CodeLimitPeer},
		"agent's limit":     {change: func(s *Settings) { s.AgentLimit.Streams = 0 }, want: wire.CodeLimitAgent},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHost(t, c.change)
			if c.drain {
				h.Lock()
				h.Drain(true)
				h.Unlock()
			}
			err := h.Client(Credentials{UID: 7}).Send(bounded(t), "198.18.0.1:80", []byte("x"), client.WithPriority(3))
			if !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			h.wantIdle(t)
		})
	}
}

func TestTicketIsClaimedOnceAndOnlyByTheListenersUser(t *testing.T) {
	var ts tickets
	conn := new(client.Conn)
	name := ts.issue(conn, &connection{owner: &owner{Credentials: Credentials{UID: 7}}})
	if ts.claim(name, 8) != nil || ts.claim("other", 7) != nil || ts.claim(name, 7) != conn || ts.claim(name, 7) != nil {
		t.Error("the stream did not go once to the right user with the right ticket")
	}
}

func TestRequestThatMeetsAClosingServerFailsAsAShutdown(t *testing.T) {
	h := newHost(t, func(*Settings) {})
	path := testkit.SocketPath(t)
	server, err := Serve(h.Programs, nil, path, -1)
	testkit.Check(t, err)
	defer server.Close()
	server.cancel()
	conn, err := net.Dial("unix", path)
	testkit.Check(t, err)
	defer conn.Close()
	_, err = conn.Write(shm.Frame(wire.KindDial, shm.Body{Version: wire.LocalVersion, Address: "198.18.0.1:80"}))
	testkit.Check(t, err)
	var refusal shm.Body
	_, size, err := shm.ReadHeader(conn)
	testkit.Check(t, errors.Join(err, shm.ReadJSON(conn, size, &refusal)))
	if refusal.Code != wire.CodeShutdown {
		t.Errorf("got %+v", refusal)
	}
}
