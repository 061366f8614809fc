package datapath

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/clock"
	"github.com/phost-transport/phost/hostagent/internal/ratelog"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// memorySocket hands what it sends to its peer, unless refuse returns an error.
type memorySocket struct {
	Socket
	addr   netip.Addr
	peer   *memorySocket
	refuse func(*udp.Message) error

	mu    sync.Mutex
	inbox []udp.Message
}

func (s *memorySocket) SendOne(m *udp.Message) error {
	if s.refuse != nil {
		if err := s.refuse(m); err != nil {
			return err
		}
	}
	s.peer.mu.Lock()
	defer s.peer.mu.Unlock()
	s.peer.inbox = append(s.peer.inbox, udp.Message{Data: bytes.Clone(m.Data), Segment: m.Segment, Remote: s.addr, Local: m.Remote, TOS: m.TOS})
	return nil
}

func (s *memorySocket) Send(messages []udp.Message) (int, error) {
	for i := range messages {
		if err := s.SendOne(&messages[i]); err != nil {
			return i, err
		}
	}
	return len(messages), nil
}

func (s *memorySocket) Receive() (messages []udp.Message, more bool) {
	messages, s.inbox = s.inbox, nil
	return messages, false
}

func (*memorySocket) MaxDatagram(netip.Addr) (int, error) { return 1472, nil }
func (*memorySocket) Vacant(netip.Addr, []byte) bool      { return false }
func (*memorySocket) Queued(uint8) int                    { return 0 }
func (*memorySocket) SendBuffer() int                     { return udp.WantedBuffer }
func (*memorySocket) Offload() bool                       { return true }

// end is a data path and its engine, with slices in place of programs.
type end struct {
	*Path
	socket         *memorySocket
	sent, received []byte
	mismatches     []netip.Addr
}

func (*end) Accept(*engine.Stream) wire.Code        { return 0 }
func (*end) Room(*engine.Stream) int                { return 4 << 20 }
func (*end) Completed(*engine.Stream, int64, int64) {}

func (e *end) Store(_ *engine.Stream, from, to int64) bool {
	offset, pieces := e.Payload()
	e.received = append(e.received, make([]byte, max(int(to)-len(e.received), 0))...)
	copy(e.received[from:to], slices.Concat(pieces...)[from-offset:])
	return true
}

func newKeys(t testing.TB) *seal.Keys {
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(seal.Generate()), 0o600); err != nil {
		t.Fatal(err)
	}
	keys, err := seal.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return keys
}

func newEnd(t testing.TB, addr string, keys *seal.Keys, workers int) *end {
	e, now := &end{socket: &memorySocket{addr: netip.MustParseAddr(addr)}}, clock.New()
	set := Settings{Keys: keys, CodePoints: []uint8{46, 10}, Allows: func(netip.Addr) bool { return true }}
	mss := 1472 - payloadAt - set.SealOverhead()
	params := engine.Default(engine.Link{
		Rate: 100e9, MSS: mss, MinMSS: 1000, Overhead: 100, StateSize: wire.StateSize, ControlSize: 150,
		RTT: 100e3, Jitter: 300e3, MaxBatch: MaxBatchMessages * 44 * mss,
	})
	e.Path = New(Options{
		Engine: engine.New(0, params, e, rand.Uint64), Socket: e.socket, Clock: now, Workers: workers,
		Log: ratelog.New(slog.New(slog.DiscardHandler), now),
		Outbound: func(_ *engine.Stream, offset int64) []byte {
			return e.sent[offset:min(int(offset)+50_000, len(e.sent))]
		},
		Explain: func(from netip.Addr, _ wire.Code) { e.mismatches = append(e.mismatches, from) },
	}, set)
	t.Cleanup(e.Close)
	return e
}

func newPair(t testing.TB, keysA, keysB *seal.Keys, workers int) (a, b *end) {
	a, b = newEnd(t, "198.18.0.1", keysA, workers), newEnd(t, "198.18.0.2", keysB, workers)
	a.socket.peer, b.socket.peer = b.socket, a.socket
	return a, b
}

// turn moves the clock on a little, and receives and sends what is due.
func (e *end) turn() {
	e.clock.Start = e.clock.Start.Add(-20 * time.Microsecond)
	e.clock.Tick()
	e.Receive()
	e.Send()
}

// transfer checks that a flow from a arrives whole at b.
func transfer(t *testing.T, a, b *end, size int) *engine.Stream {
	t.Helper()
	a.sent = make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(a.sent)
	s := a.engine.Dial(a.clock.Now, b.socket.addr, 80, engine.Class{}, true)
	s.Announce(a.clock.Now, int64(size), engine.Class{})
	s.Write(a.clock.Now, size)
	for turns := 0; s.Acked() < int64(size) && turns < 100_000; turns++ {
		a.turn()
		b.turn()
	}
	if !bytes.Equal(a.sent, b.received) {
		t.Fatalf("%d bytes arrived that differ from the %d sent", len(b.received), size)
	}
	return s
}

func TestBytesArriveWhole(t *testing.T) {
	for name, keys := range map[string]*seal.Keys{"clear": nil, "sealed": newKeys(t)} {
		for _, size := range []int{1, 1400, 1500, 65_000, 1 << 20} {
			a, b := newPair(t, keys, keys, 1)
			transfer(t, a, b, size)
			if sent, received := a.Counters().Sent, b.Counters().Received; sent != received || sent < uint64(size/1472) {
				t.Errorf("%s, %d bytes: %d datagrams were sent and %d received", name, size, sent, received)
			}
		}
	}
}

func TestWorkersEncryptAndDecrypt(t *testing.T) {
	keys := newKeys(t)
	a, b := newPair(t, keys, keys, 3)
	if transfer(t, a, b, 4<<20); len(b.in.ahead) == 0 {
		t.Error("the workers decrypted nothing")
	}
}

func TestWorkersFinishEachMessageOnceBeforeRunReturns(t *testing.T) {
	var w workers
	w.start(3)
	defer w.stop()
	for _, messages := range []int{1, 2, 1000, 1} { // 1000 is more than the queue holds
		done := make([]int, messages)
		w.run(messages, func(i int) { done[i]++ })
		if slices.Min(done) != 1 || slices.Max(done) != 1 {
			t.Fatalf("of %d messages, each was handled from %d to %d times", messages, slices.Min(done), slices.Max(done))
		}
	}
}

func TestRefusedBatchIsSentAsSingleDatagrams(t *testing.T) {
	a, b := newPair(t, nil, nil, 1)
	a.socket.refuse = func(m *udp.Message) error {
		if m.Segment > 0 && len(m.Data) > m.Segment {
			return unix.EIO
		}
		return nil
	}
	if s := transfer(t, a, b, 100_000); !s.Peer().Unbatched() || a.counters.drops[dropSend] != 0 {
		t.Errorf("unbatched: %v, with the drops %v", s.Peer().Unbatched(), a.counters.Drops())
	}
}

func TestMessagesLeaveAStuckSocketTogether(t *testing.T) {
	a, b := newPair(t, nil, nil, 1)
	a.socket.refuse = func(m *udp.Message) error {
		if m.Path == 0 {
			return unix.EAGAIN
		}
		return nil
	}
	params := *a.engine.Params()
	params.Paths = 2
	a.engine.Configure(a.clock.Now, params)
	for range 10 {
		a.block(udp.Message{Data: []byte{0}}, note{})
	}
	for range 2 {
		a.clock.Now += 2 * blockedPatience
		a.sendBlocked()
	}
	if len(b.socket.inbox) != 10 {
		t.Errorf("%d of 10 messages have left", len(b.socket.inbox))
	}
}

func TestKeyMismatchIsReportedAtBothEnds(t *testing.T) {
	a, b := newPair(t, newKeys(t), newKeys(t), 1)
	a.engine.Dial(0, b.socket.addr, 80, engine.Class{}, false)
	a.turn()
	b.turn()
	a.turn()
	if !slices.Contains(a.mismatches, b.socket.addr) || !slices.Contains(b.mismatches, a.socket.addr) {
		t.Errorf("the dialler reports key mismatches with %v, and the other end %v", a.mismatches, b.mismatches)
	}
}

func TestAnswersToUnauthenticatedSendersAreLimited(t *testing.T) {
	a, b := newPair(t, nil, nil, 1)
	probe := udp.Message{Data: append(wire.Header{Seal: seal.KindProbe}.Append(nil), make([]byte, seal.ProbeSize)...), Remote: a.socket.addr}
	for range 3000 {
		b.receiveMessage(&probe) // which leaves the clock standing
	}
	if answers := len(a.socket.inbox); answers != int(allowanceBurst*answerGap/answerGap) {
		t.Errorf("3000 probes at once got %d answers", answers)
	}
}

// BenchmarkSealAndSend times the stage that workers share, into a socket that nobody reads.
func BenchmarkSealAndSend(b *testing.B) {
	listen := func(b *testing.B, o udp.Options) *udp.Conn {
		conn, err := udp.Listen(o)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(conn.Close)
		return conn
	}
	for _, workers := range []int{1, 2} {
		b.Run(strconv.Itoa(workers), func(b *testing.B) {
			e, sinkAddr := newEnd(b, "127.0.0.1", newKeys(b), workers), netip.MustParseAddr("127.0.0.2")
			port := uint16(testkit.FreePort(b))
			listen(b, udp.Options{Addr: sinkAddr, Port: port, Offload: true, Buffer: 1})
			e.Socket = listen(b, udp.Options{Addr: e.socket.addr, Offload: true})
			channel, o := seal.NewChannel(1, 2), &e.out
			const segment, datagrams = 1472, 44
			b.SetBytes(MaxBatchMessages * datagrams * segment)
			for b.Loop() {
				o.buffer = o.buffer[:MaxBatchMessages*datagrams*segment]
				for data := range slices.Chunk(o.buffer, datagrams*segment) {
					o.messages = append(o.messages, udp.Message{Data: data, Segment: segment, Remote: sinkAddr, Port: port})
					o.notes = append(o.notes, note{sealer: channel.Reserve(e.set.Keys, datagrams)})
				}
				e.Send()
			}
		})
	}
}

// They leave their socket at once, which would be taken to show that the link's queue is empty.
func TestFlowsWithinTheHostStayOutOfItsQueue(t *testing.T) {
	a := newEnd(t, "198.18.0.1", nil, 1)
	params := *a.engine.Params()
	a.socket.peer, params.Loopback = a.socket, params.Link
	a.engine.Configure(a.clock.Now, params)
	transfer(t, a, a, 1)
	a.received, a.queue = nil, hostQueue{}
	if transfer(t, a, a, 1e6); a.queue != (hostQueue{}) {
		t.Errorf("the host's queue is %+v", a.queue)
	}
}
