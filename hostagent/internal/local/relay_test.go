package local

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// relayed is a stream from a plain client to a Go one.
type relayed struct{ plain, far net.Conn }

// runRelay serves a relay as the agent's loop does, until stop is called or the test ends.
func runRelay(t *testing.T) (r *relay.Relay, stop func()) {
	poller, err := udp.NewPoller(false)
	testkit.Check(t, err)
	t.Cleanup(poller.Close)
	r, err = relay.New(poller, udp.TimerID-1)
	testkit.Check(t, err)
	var stopped atomic.Bool
	var loop sync.WaitGroup
	loop.Go(func() {
		defer r.Close()
		for !stopped.Load() {
			if r.Rest() {
				r.Serve(poller.Wait())
			} else {
				r.Serve(poller.Check())
			}
		}
	})
	stop = func() {
		stopped.Store(true)
		poller.SetTimer(0)
		loop.Wait()
	}
	t.Cleanup(stop)
	return r, stop
}

// serveRelayed starts a server. It returns a function that opens a stream through it, and one that stops its relay.
func serveRelayed(t *testing.T, peerTimeout time.Duration) (open func() relayed, stop func()) {
	h := newHost(t, func(s *Settings) {
		s.AgentLimit.Streams, s.PeerLimit.Streams, s.ClientLimit.Streams = 10_000, 10_000, 10_000
		s.PeerTimeout = peerTimeout
	})
	path := testkit.SocketPath(t)
	r, stop := runRelay(t)
	server, err := Serve(h.Programs, r, path, -1)
	testkit.Check(t, err)
	t.Cleanup(server.Close)
	listener, err := h.Client(Credentials{PID: 1}).Listen(bounded(t), 80)
	testkit.Check(t, err)
	t.Cleanup(func() { listener.Close() })
	return func() relayed {
		plain, err := net.Dial("unix", path)
		testkit.Check(t, err)
		t.Cleanup(func() { plain.Close() })
		testkit.Check(t, plain.SetDeadline(time.Now().Add(time.Minute)))
		_, err = plain.Write(shm.Frame(wire.KindDial, shm.Body{Version: wire.LocalVersion, Address: "198.18.0.1:80"}))
		testkit.Check(t, err)
		expectFrame(t, plain, wire.KindOK)
		far, err := listener.Accept()
		testkit.Check(t, err)
		t.Cleanup(func() { far.Close() })
		testkit.Check(t, far.SetDeadline(time.Now().Add(time.Minute)))
		return relayed{plain, far}
	}, stop
}

func expectFrame(t *testing.T, conn net.Conn, want wire.Kind) string {
	t.Helper()
	kind, size, err := shm.ReadHeader(conn)
	testkit.Check(t, err)
	payload := make([]byte, size)
	if _, err := io.ReadFull(conn, payload); err != nil || kind != want {
		t.Fatalf("got frame %c %s, want %c: %v", kind, payload, want, err)
	}
	return string(payload)
}

func frame(kind wire.Kind, payload string) []byte {
	return append(wire.AppendFrameHeader(nil, kind, len(payload)), payload...)
}

func (r relayed) say(t *testing.T, frames ...[]byte) {
	t.Helper()
	_, err := r.plain.Write(slices.Concat(frames...))
	testkit.Check(t, err)
}

// fill repeats a frame, of which total bytes were sent so far, until the agent stops reading. It returns the new total.
func (r relayed) fill(t *testing.T, frame []byte, total int) int {
	t.Helper()
	for total < 64<<20 {
		testkit.Check(t, r.plain.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
		n, err := r.plain.Write(frame[total%len(frame):])
		total += n
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return total
		}
		testkit.Check(t, err)
	}
	t.Fatalf("the agent still reads after %d bytes", total)
	return 0
}

func (r relayed) echo(t *testing.T, text string) {
	t.Helper()
	r.say(t, frame(wire.KindData, text))
	_, err := io.CopyN(r.far, r.far, int64(len(text)))
	testkit.Check(t, err)
	if got := expectFrame(t, r.plain, wire.KindData); got != text {
		t.Fatalf("the echo of %q is %q", text, got)
	}
}

func awaitAtMost(t *testing.T, most int, what string, measure func() int) {
	t.Helper()
	deadline := time.Now().Add(10 * time.Second)
	for got := measure(); got > most; got = measure() {
		if time.Now().After(deadline) {
			t.Fatalf("%d %s, want at most %d", got, what, most)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func awaitGoroutines(t *testing.T, most int) {
	t.Helper()
	awaitAtMost(t, most, "goroutines", runtime.NumGoroutine)
}

func liveHeap() int {
	runtime.GC()
	runtime.GC() // a sync.Pool lasts for two
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestIdlePlainStreamHoldsNoGoroutineAndNoBuffer(t *testing.T) {
	// The heap has both ends of each stream and their clients, about 6 KB. A buffer would break the limit.
	const count, heapLimit = 2000, 7 << 10
	open, _ := serveRelayed(t, time.Minute)
	goroutines := runtime.NumGoroutine()
	streams := make([]relayed, count)
	for i := range streams {
		streams[i] = open()
		streams[i].echo(t, "first")
	}
	awaitGoroutines(t, goroutines)
	awaitAtMost(t, heapLimit, "bytes of heap for each stream", func() int { return liveHeap() / count })
	for _, s := range streams {
		s.echo(t, "after a pause")
		testkit.Check(t, s.far.(interface{ CloseWrite() error }).CloseWrite())
		expectFrame(t, s.plain, wire.KindEnd)
	}
	awaitGoroutines(t, goroutines) // nor does one that is half closed
}

func TestClosingRelayEndsAnIdlePlainStream(t *testing.T) {
	open, stop := serveRelayed(t, time.Minute)
	goroutines := runtime.NumGoroutine()
	s := open()
	s.echo(t, "first")
	awaitGoroutines(t, goroutines)
	stop()
	if _, err := io.ReadAll(s.plain); err != nil {
		t.Errorf("the plain client got %v, want a hang-up", err)
	}
	if _, err := io.ReadAll(s.far); !errors.Is(err, wire.CodeAborted) {
		t.Errorf("the far program got %v, want an abort", err)
	}
}

func TestFramesMayBeSplitAnywhere(t *testing.T) {
	open, _ := serveRelayed(t, time.Minute)
	s := open()
	for _, b := range slices.Concat(frame('n', `{"size":5}`), frame('d', "he"), frame('d', ""), frame('d', "llo"), frame('z', "{}"), frame('f', "")) {
		s.say(t, []byte{b})
		time.Sleep(time.Millisecond) // so that the relay reads it alone
	}
	expectFrame(t, s.plain, wire.KindFlush)
	if got, err := io.ReadAll(s.far); string(got) != "hello" || err != nil {
		t.Errorf("the far program got %q, %v", got, err)
	}
}

func TestHangUpIsACloseOnlyAfterAllThatWasReleased(t *testing.T) {
	open, _ := serveRelayed(t, time.Minute)
	for name, test := range map[string]struct {
		last []byte
		want error
	}{
		"nothing more":     {nil, nil},
		"a flush":          {frame('f', ""), nil},
		"more bytes":       {frame('d', "!"), wire.CodeAborted},
		"half a header":    {frame('d', "!")[:2], wire.CodeAborted},
		"a header alone":   {frame('d', "!")[:wire.FrameHeaderSize], wire.CodeAborted},
		"half of its JSON": {frame('n', `{"size":1}`)[:8], wire.CodeAborted},
	} {
		s := open()
		s.say(t, frame('d', "hi"), frame('r', `{"size":2}`), test.last)
		s.plain.Close()
		if got, err := io.ReadAll(s.far); !bytes.HasPrefix(got, []byte("hi")) || !errors.Is(err, test.want) {
			t.Errorf("after %s the far program got %q and %v, want %v", name, got, err, test.want)
		}
	}
}

func TestBadFrameEndsTheConnection(t *testing.T) {
	open, _ := serveRelayed(t, time.Minute)
	for name, bad := range map[string][]byte{
		"an unknown kind": frame('?', ""),
		"bad JSON":        frame('n', "{"),
		"too much JSON":   wire.AppendFrameHeader(nil, 'n', 4<<10+1),
		"too much data":   wire.AppendFrameHeader(nil, 'd', wire.MaxFrame+1),
	} {
		s := open()
		s.say(t, bad)
		var body shm.Body
		testkit.Check(t, json.Unmarshal([]byte(expectFrame(t, s.plain, wire.KindError)), &body))
		rest, err := io.ReadAll(s.plain)
		if body.Code != wire.CodeProtocol || body.Side != "" || len(rest) > 0 || err != nil {
			t.Errorf("%s gave %+v, and then %q and %v", name, body, rest, err)
		}
		if _, err := io.ReadAll(s.far); !errors.Is(err, wire.CodeAborted) {
			t.Errorf("after %s the far program got %v, want an abort", name, err)
		}
	}
}

func TestUnreadAnswersHoldBackOnlyTheirClient(t *testing.T) {
	open, _ := serveRelayed(t, time.Minute)
	s, flush := open(), frame('f', "")
	flushes := s.fill(t, bytes.Repeat(flush, 1000), 0) / len(flush)
	open().echo(t, "another client")
	answers := make([]byte, flushes*len(flush))
	_, err := io.ReadFull(s.plain, answers)
	if err != nil || !bytes.Equal(answers, bytes.Repeat(flush, flushes)) {
		t.Errorf("%d flushes did not get an answer each: %v", flushes, err)
	}
}

func TestLastBytesOfAClientThatHasGoneWaitOnlySoLong(t *testing.T) {
	const peerTimeout = 50 * time.Millisecond
	open, _ := serveRelayed(t, peerTimeout)
	s, data := open(), frame('d', string(make([]byte, 100_000)))
	for before, total := -1, 0; total > before; { // news of the stream may show that it has more room
		before, total = total, s.fill(t, data, total)
		_, err := s.far.Write([]byte("x"))
		testkit.Check(t, err)
		expectFrame(t, s.plain, wire.KindData)
	}
	s.plain.Close()
	var err error
	for err == nil { // until the connection's deadline
		time.Sleep(10 * time.Millisecond)
		_, err = s.far.Write([]byte("x"))
	}
	if !errors.Is(err, wire.CodeAborted) {
		t.Errorf("the far program got %v, want an abort", err)
	}
}
