package hostagent

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

func (h *host) direct() *status.Direct { return h.status(false).Direct }

// echoing returns a stream whose far end sends back all that it reads.
func echoing(a, b *host, options ...client.Option) *client.Conn {
	from, to := connect(a, b, options...)
	go func() {
		_, _ = io.Copy(struct{ io.Writer }{to}, struct{ io.Reader }{to})
		to.Close()
	}()
	return from
}

// echo makes a call with bytes that no earlier one had.
func echo(conn net.Conn, size int) error {
	sent, got := make([]byte, size), make([]byte, size)
	for i := range sent {
		sent[i] = byte(rand.Uint32())
	}
	_, err := conn.Write(sent)
	if err == nil {
		_, err = io.ReadFull(conn, got)
	}
	if err == nil && !bytes.Equal(got, sent) {
		err = fmt.Errorf("the echo of %d bytes differs", size)
	}
	return err
}

// callUntil makes small calls until done holds.
func callUntil(t testing.TB, conn net.Conn, what string, done func() bool) {
	t.Helper()
	eventually(t, what, func() bool {
		testkit.Check(t, echo(conn, 100))
		return done()
	})
}

// goDirect makes calls until both directions have carried some directly.
func goDirect(a, b *host, conn net.Conn) {
	a.t.Helper()
	there, back := b.direct().ReceivedBytes, a.direct().ReceivedBytes
	callUntil(a.t, conn, "calls go directly", func() bool { return b.direct().ReceivedBytes > there && a.direct().ReceivedBytes > back })
}

func TestShortFlowsGoDirectlyAndLongOnesDoNot(t *testing.T) {
	for name, c := range map[string]Config{"clear": {MTU: 1500}, "keyed": {MTU: 1500, KeyFile: keyFile(t, keyA)}, "no offload": {MTU: 1500, DisableOffload: true}} {
		t.Run(name, func(t *testing.T) {
			a, b := pair(t, c)
			conn := echoing(a, b)
			goDirect(a, b, conn)
			for range 300 {
				testkit.Check(t, echo(conn, 1+rand.IntN(1<<rand.IntN(19))))
			}
			goDirect(a, b, conn)
			testkit.Check(t, conn.Flush(t.Context()))
			before := a.direct().SentBytes
			testkit.Check(t, errors.Join(conn.Announce(1e6), echo(conn, 10), echo(conn, 1e6-10), conn.Flush(t.Context())))
			if sent := a.direct().SentBytes - before; sent > 0 {
				t.Errorf("%d bytes of a long flow went directly", sent)
			}
			testkit.Check(t, conn.Close())
			settle(a, b)
			if a.direct().Open+b.direct().Open > 0 {
				t.Errorf("paths are left: %+v, %+v", a.direct(), b.direct())
			}
			a.wantAsleep()
		})
	}
}

func TestDirectCallsNeedNoRunningAgent(t *testing.T) {
	a, b := pair(t, Config{})
	conn := echoing(a, b)
	eventually(t, "a call passes two paused agents", func() bool {
		goDirect(a, b, conn) // again, if a stall of the machine has closed the path
		a.loop.Lock()
		b.loop.Lock()
		called := make(chan error, 1)
		go func() { called <- echo(conn, 1000) }()
		time.Sleep(20 * time.Millisecond)
		passed := len(called) > 0
		b.loop.Unlock()
		a.loop.Unlock()
		testkit.Check(t, <-called)
		return passed
	})
}

// Each ending follows a direct write at once, so it overtakes the word that those bytes were read, or the bytes themselves.
func TestEveryEndingFollowsDirectBytes(t *testing.T) {
	for name, c := range map[string]struct {
		end  func(*client.Conn) error
		want error
	}{
		"close":     {(*client.Conn).Close, nil},
		"flush":     {func(c *client.Conn) error { return errors.Join(c.CloseWrite(), c.Flush(context.Background())) }, nil},
		"abandoned": {func(c *client.Conn) error { shm.Nonblock(c).Abandon(); return nil }, wire.CodeAborted},
	} {
		for _, reading := range []bool{true, false} {
			a, b := pair(t, Config{})
			from, to := connect(a, b)
			eventually(t, "events go directly", func() bool {
				_, err := from.Write([]byte{1})
				testkit.Check(t, err)
				_, err = to.Read(make([]byte, 1))
				testkit.Check(t, err)
				return b.direct().ReceivedBytes > 0
			})
			read := sync.OnceValues(func() ([]byte, error) { return io.ReadAll(to) })
			if reading {
				go func() { _, _ = read() }()
			}
			_, err := from.Write(testkit.Payload(5000))
			testkit.Check(t, errors.Join(err, c.end(from)))
			if got, err := read(); !bytes.Equal(got, testkit.Payload(5000)) || !errors.Is(err, c.want) {
				t.Errorf("%s, reading %v: got %d bytes and %v", name, reading, len(got), err)
			}
			from.Close()
			to.Close()
			settle(a, b)
		}
	}
}

func TestAgentsRepairWhatAProgramDoesNotRead(t *testing.T) {
	a, b := pair(t, Config{})
	from, to := connect(a, b)
	eventually(t, "the agents resend a direct flow", func() bool {
		for range 10 {
			_, err := from.Write([]byte("read"))
			testkit.Check(t, err)
			_, err = io.ReadFull(to, make([]byte, 4))
			testkit.Check(t, errors.Join(err, from.Flush(t.Context())))
		}
		_, err := from.Write([]byte("late"))
		testkit.Check(t, err)
		eventually(t, "the far agent holds the bytes", func() bool { return b.status(false).Load.BufferedBytes > 0 })
		got := make([]byte, 100)
		if n, err := to.Read(got); string(got[:n]) != "late" {
			t.Fatalf("read %q, %v", got[:n], err)
		}
		return a.direct().Fallbacks["loss"] > 0
	})
	testkit.Check(t, carry(from, to, testkit.Payload(100), false))
}

func TestReaderOnADirectPathHearsOfDeadlinesAndTheAgentsEnd(t *testing.T) {
	a, b := pair(t, Config{})
	conn := echoing(a, b)
	goDirect(a, b, conn)
	time.AfterFunc(5*time.Millisecond, func() { _ = conn.SetReadDeadline(time.Now().Add(time.Millisecond)) })
	_, err := conn.Read(make([]byte, 1))
	wantError(t, err, os.ErrDeadlineExceeded)
	testkit.Check(t, conn.SetReadDeadline(time.Now().Add(patience)))
	goDirect(a, b, conn)
	time.AfterFunc(5*time.Millisecond, func() { b.Close() })
	_, err = conn.Read(make([]byte, 1))
	wantError(t, err, wire.CodeShutdown)
}

func TestOneSettingTurnsTheDirectPathOff(t *testing.T) {
	a, b := pair(t, Config{})
	conn := echoing(a, b)
	goDirect(a, b, conn)
	off := b.config
	off.DisableDirect = true
	testkit.Check(t, b.Reload(off))
	callUntil(t, conn, "the far agent refuses", func() bool { return a.direct().Fallbacks["off"] > 0 })
	if d := b.direct(); d.Enabled || d.Open > 0 {
		t.Errorf("the far agent says %+v", d)
	}
	testkit.Check(t, b.Reload(b.config))
	goDirect(a, b, conn)
}

func TestClientThatSharesNoMemoryHasNoDirectPath(t *testing.T) {
	a, b := pair(t, Config{})
	listener := openPlain(t, b, 'L', `{"version":1,"port":80}`)
	listener.expect('k')
	conn := a.dial(b.address(80), client.WaitForListener())
	openPlain(t, b, 'A', `{"version":1,"ticket":%q}`, listener.expect('i')["ticket"]).expect('k')
	eventually(t, "the far agent refuses", func() bool {
		_, err := conn.Write([]byte{1})
		testkit.Check(t, err)
		return a.direct().Fallbacks["peer"] > 0
	})
}

func TestFlowOfAnotherClassGoesThroughTheAgent(t *testing.T) {
	a, b := pair(t, Config{Users: map[string]User{"*": {MaxPriority: new(3)}}})
	conn := echoing(a, b)
	goDirect(a, b, conn)
	testkit.Check(t, conn.AnnounceWith(100, client.WithPriority(7)))
	wantError(t, echo(conn, 100), wire.CodeDenied)
}

func TestIdleStreamsHoldNoSocket(t *testing.T) {
	a, b := pair(t, Config{})
	goDirect(a, b, echoing(a, b))
	busy, _ := descriptorsAndMappings(t)
	for range 20 {
		goDirect(a, b, echoing(a, b))
	}
	eventually(t, "the sockets are closed", func() bool {
		open, _ := descriptorsAndMappings(t)
		return open <= busy-2 && a.direct().Open+b.direct().Open == 0
	})
	a.wantAsleep()
}

func TestFalseWordsOfADirectPathHarmOnlyTheirClient(t *testing.T) {
	a, b := pair(t, Config{})
	conn := echoing(a, b)
	l := b.listen(80)
	offer := shm.Op{Kind: shm.OpOffer, ID: 1}
	*offer.Offer() = direct.Offer{Seq: 1, Port: 9}
	for _, lie := range []shm.Op{
		{Kind: shm.OpRead, ID: 1, N: 1 << 40, Flag: 1},
		{Kind: shm.OpRead, ID: 1, N: 1000, Flag: 1, Priority: 255, M: 1 << 62},
		{Kind: shm.OpPeerRead, ID: 1, N: 1 << 62, M: -5},
		{Kind: shm.OpWrite, ID: 1, N: 4 << 20, Flag: 1, Priority: 255},
	} {
		r := newRogueOf(t, a, shm.Revision)
		r.say(shm.Op{Kind: shm.OpDial, ID: 1, Addr: b.ip().As16(), Port: 80, N: 1})
		far := accept(t, l)
		eventually(t, "the stream is answered", func() bool {
			var op shm.Op
			return r.Pop(&op) && op.Kind == shm.OpAnswered
		})
		r.say(offer, lie)
		goDirect(a, b, conn)
		r.socket.Close()
		far.Close()
	}
	conn.Close()
	settle(a, b)
}

func TestOfferThatNobodyAskedForIsIgnored(t *testing.T) {
	a, b := pair(t, Config{DisableDirect: true})
	from, to := connect(a, b)
	b.loop.Lock()
	for peer := range b.loop.engine.Peers() {
		for s := range peer.Streams() {
			s.Offer(direct.Offer{Seq: 7, Port: 9})
		}
	}
	b.loop.Work()
	b.loop.Unlock()
	testkit.Check(t, carry(to, from, testkit.Payload(1000), false))
	if opened := a.direct().Opened; opened > 0 {
		t.Errorf("the dialler opened %d paths", opened)
	}
}

func serveCalls(h *host, handler func(context.Context, []byte) ([]byte, error)) (l net.Listener, wait func() error) {
	l, served := h.listen(81), make(chan error, 1)
	go func() { served <- (&client.Server{Handler: handler}).Serve(context.Background(), l) }()
	wait = sync.OnceValue(func() error { return <-served })
	h.t.Cleanup(func() { l.Close(); _ = wait() })
	return l, wait
}

// The calls go on, so the stream is never idle for long enough to be dropped.
func TestStoppingAgentIsRidOfKeptStreams(t *testing.T) {
	a, b := pair(t, Config{})
	serveCalls(b, func(_ context.Context, request []byte) ([]byte, error) { return request, nil })
	callUntil := func(what string, done func() bool) {
		eventually(t, what, func() bool {
			_, err := a.client.Call(t.Context(), b.address(81), nil)
			testkit.Check(t, err)
			time.Sleep(20 * time.Millisecond)
			return done()
		})
	}
	callUntil("a kept stream has a path", func() bool { return b.direct().Open > 0 })
	b.loop.Lock()
	b.loop.programs.Drain(false)
	b.loop.Work()
	b.loop.Unlock()
	callUntil("no stream is left between calls", func() bool { return b.status(false).Load.Streams == 0 })
}

func TestCallsGoDirectlyOnKeptStreams(t *testing.T) {
	a, b := pair(t, Config{})
	cancelled := make(chan error, 1)
	l, served := serveCalls(b, func(ctx context.Context, request []byte) ([]byte, error) {
		if string(request) == "wait" {
			<-ctx.Done()
			cancelled <- ctx.Err()
		}
		return request, nil
	})
	call := func(ctx context.Context, request string) error {
		reply, err := a.client.Call(ctx, b.address(81), []byte(request))
		if err == nil && string(reply) != request {
			t.Errorf("%q got the reply %q", request, reply)
		}
		return err
	}
	direct := func() {
		before := a.direct().ReceivedBytes
		eventually(t, "calls go directly", func() bool {
			testkit.Check(t, call(t.Context(), fmt.Sprint(rand.Int())))
			return a.direct().ReceivedBytes > before+200
		})
	}
	direct()
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(20*time.Millisecond, cancel)
	wantError(t, call(ctx, "wait"), context.Canceled)
	wantError(t, <-cancelled, context.Canceled)

	direct()
	l.Close() // the server does not wait for its kept streams, and the next one gets their calls
	testkit.Check(t, served())
	serveCalls(b, func(_ context.Context, request []byte) ([]byte, error) { return request, nil })
	direct()
	settle(a, b)
}
