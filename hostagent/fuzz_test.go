package hostagent

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/input/yamlfile"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// rig drives one agent and one client by hand, on a clock that jumps. Nothing
// leaves the process: what the agent sends to its own address comes back, and the rest is lost.
type rig struct {
	*host
	wire     *echoSocket
	notifier shm.Notifier
	end      *shm.End
	gone     bool // the agent has ended the client's session
	heard    []shm.Op
}

// echoSocket receives what is sent to its own address, and loses the rest.
type echoSocket struct {
	datapath.Socket
	addr  netip.Addr
	queue []udp.Message
}

func (s *echoSocket) Send(messages []udp.Message) (int, error) {
	for _, m := range messages {
		if m.Remote == s.addr {
			s.queue = append(s.queue, udp.Message{Data: bytes.Clone(m.Data), Segment: m.Segment, Remote: m.Remote, Local: m.Remote})
		}
	}
	return len(messages), nil
}

func (s *echoSocket) Receive() (messages []udp.Message, more bool) {
	messages, s.queue = s.queue, nil
	return messages, false
}

// heldLoop stands in for a loop whose lock the rig holds, and whose turns it takes.
type heldLoop struct{ local.Loop }

func (heldLoop) Lock()   {}
func (heldLoop) Unlock() {}
func (heldLoop) Work()   {}

var faraway = netip.MustParseAddr("198.18.0.1")

func newRig(f *testing.F) *rig {
	r := &rig{host: loopback(f, Config{MTU: 1500, PeerTimeout: time.Second})[0]}
	r.wire = &echoSocket{Socket: r.socket, addr: r.ip()}
	return r
}

// play calls f with new parts, an engine whose epochs count from 1, and a client that
// listens on port 80. Then the client leaves, and the agent must return to idle.
func (r *rig) play(t *testing.T, set *settings.Settings, f func()) {
	l := r.loop
	l.Lock()
	defer l.Unlock()
	epoch := uint64(0)
	r.t, r.set, r.heard, r.gone, r.wire.queue = t, set, nil, false, nil
	r.assemble(r.wire, heldLoop{}, func() uint64 { epoch++; return epoch })
	memory, notifier, err := l.programs.Attacher(local.Credentials{}).Attach(func() {}, func() { r.gone = true })
	testkit.Check(t, err)
	defer memory.Release()
	r.notifier, r.end = notifier, memory.ClientEnd()
	r.say(shm.Op{Kind: shm.OpListen, ID: 101, Port: 80})
	f()
	notifier.Close()
	for i := 0; l.programs.Load().Streams > 0 && i < 1000; i++ {
		r.wait(time.Second)
	}
	if held, load := l.programs.Load(), l.engine.Load(); held != (local.Load{}) || load.Streams != 0 || load.Credit != 0 || load.Queued {
		t.Fatalf("the agent still holds %+v, and its engine %+v", held, load)
	}
	if open := l.programs.Direct().Open; open != 0 {
		t.Fatalf("the agent still counts %d direct paths", open)
	}
}

func (r *rig) say(ops ...shm.Op) {
	if !r.gone {
		for _, op := range ops {
			r.end.Push(op)
		}
		r.end.Publish(true)
		r.notifier.Notify()
	}
	r.wait(0)
}

func (r *rig) receive(datagram []byte) {
	r.wire.queue = append(r.wire.queue, udp.Message{Data: datagram, Remote: faraway, Local: r.ip()})
	r.wait(0)
}

// wait moves the clock on, and lets the agent do all that is then due.
func (r *rig) wait(d time.Duration) {
	l := r.loop
	l.clock.Start = l.clock.Start.Add(-d)
	l.clock.Tick()
	l.readable = true
	for turns := 0; l.turn() || len(r.wire.queue) > 0 || !l.sleep(); turns++ {
		if turns == 100_000 {
			r.t.Fatal("the agent spins")
		}
		l.readable = true
	}
	if !r.gone {
		for op := (shm.Op{}); r.end.Pop(&op); {
			r.heard = append(r.heard, op)
		}
		r.end.Drained()
	}
}

// FuzzDatagrams plays a peer that has an association with the agent in both roles. The input is
// datagrams, each after a byte of milliseconds to wait and a byte of length.
func FuzzDatagrams(f *testing.F) {
	dialled, accepted := wire.Header{Epoch: 1}, wire.Header{Epoch: 2}
	const opens = wire.FlagOpen | wire.FlagState
	var all []byte
	for _, b := range [][]byte{
		datagram(accepted, wire.Packet{Type: wire.Data, Flags: opens, Stream: 1, Port: 80, Seq: 1, Need: 9000, Length: 9}),
		datagram(accepted, wire.Packet{Type: wire.Data, Stream: 1, Offset: 9000, Length: 9}, wire.Packet{Type: wire.Data, Stream: 1, Offset: 9009, Length: 9}),
		datagram(accepted, wire.Packet{Type: wire.RTS, Flags: opens | wire.FlagFin | wire.FlagProbe, Stream: 2, Port: 80, Seq: 1}),
		datagram(dialled, wire.Packet{Type: wire.Token, Stream: 1, Credit: 50e3, Ack: 100, Room: 1e6, Offset: 200, Length: 900}),
		datagram(dialled, wire.Packet{Type: wire.Data, Flags: wire.FlagFin, Stream: 1, Length: 9}),
		datagram(dialled, wire.Packet{Type: wire.Ping, Sample: wire.Sample{Seq: 1}, Echo: wire.Echo{Sample: wire.Sample{Path: 1, Seq: 1}}}),
		datagram(dialled, wire.Packet{Type: wire.Reset, Stream: 1, Code: wire.CodeClosed, Offset: 100}),
		datagram(accepted, wire.Packet{Type: wire.Offer, Stream: 1, Seq: 1, Port: 9}, wire.Packet{Type: wire.Offer, Stream: 1, Seq: 1, Code: 200}),
		datagram(dialled, wire.Packet{Type: wire.Offer, Stream: 1, Seq: 1, Port: 9}),
		datagram(wire.Header{}, wire.Packet{Type: wire.Gone, Epoch: 7, Memory: 1e9, Place: 1}),
		datagram(wire.Header{}, wire.Packet{Type: wire.Hello, Epoch: 9, MSS: 256}),
	} {
		step := append([]byte{5, byte(len(b))}, b...)
		all = append(all, step...)
		f.Add(step)
	}
	f.Add(all)
	r := newRig(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		r.play(t, r.set, func() {
			r.say(shm.Op{Kind: shm.OpDial, ID: 1, Addr: faraway.As16(), Port: 80}, shm.Op{Kind: shm.OpWrite, ID: 1, N: 60e3}, shm.Op{Kind: shm.OpEnd, ID: 1})
			r.receive(datagram(dialled, wire.Packet{Type: wire.Welcome, Epoch: 7, MSS: 1000, Window: 50e3, Free: 5000}))
			r.receive(datagram(wire.Header{}, wire.Packet{Type: wire.Hello, Epoch: 8, MSS: 1000, Window: 50e3, Free: 5000}))
			for len(script) >= 2 {
				end := min(2+int(script[1]), len(script))
				r.wait(time.Duration(script[0]) * time.Millisecond)
				r.receive(script[2:end])
				script = script[end:]
			}
		})
	})
}

// FuzzRing plays a client that writes anything to its ring. The input is Ops, cut down to the fields that matter.
func FuzzRing(f *testing.F) {
	type step struct {
		Kind             shm.OpKind
		ID, Flag, Millis uint8
		N, Deadline      int64
		At               uint32
	}
	seed, _ := binary.Append(nil, binary.LittleEndian, []step{
		{Kind: shm.OpDial, ID: 1}, {Kind: shm.OpAnnounce, ID: 1, N: 30e3, Deadline: 1e6}, {Kind: shm.OpWrite, ID: 1, N: 30e3},
		{Kind: shm.OpAwait, ID: 1, N: 30e3, Millis: 5}, {Kind: shm.OpEnd, ID: 1, Millis: 5}, {Kind: shm.OpRead, ID: 2, N: 9000},
		{Kind: shm.OpWrite, ID: 2, N: 9, At: 9000}, {Kind: shm.OpClose, ID: 2, N: 9000}, {Kind: shm.OpAbort, ID: 1}, {Kind: shm.OpUnlisten, ID: 101},
	})
	f.Add(seed)
	for _, last := range []step{{Kind: shm.OpKeep, ID: 2}, {Kind: shm.OpKeep, ID: 2, Flag: 1}, {Kind: 40}} {
		seed, _ = binary.Append(nil, binary.LittleEndian, []step{
			{Kind: shm.OpDial, ID: 1}, {Kind: shm.OpWrite, ID: 1, N: 30e3, Millis: 5}, {Kind: shm.OpKeep, ID: 2, Flag: 1}, {Kind: shm.OpKeep, ID: 1, Flag: 1},
			{Kind: shm.OpClose, ID: 2, N: 9000, Millis: 5}, {Kind: shm.OpAbort, ID: 1, Millis: 5}, last,
		})
		f.Add(seed)
	}
	seed, _ = binary.Append(nil, binary.LittleEndian, []step{
		{Kind: shm.OpDial, ID: 1}, {Kind: shm.OpWrite, ID: 1, N: 100, Millis: 5}, {Kind: shm.OpRead, ID: 2, N: 100},
		{Kind: shm.OpOffer, ID: 1, At: 9}, {Kind: shm.OpOffer, ID: 2, At: 9}, {Kind: shm.OpWrite, ID: 1, N: 9000, Flag: 1},
		{Kind: shm.OpRead, ID: 2, N: 5000, Flag: 1}, {Kind: shm.OpPeerRead, ID: 1, N: 5000, Millis: 30}, {Kind: shm.OpOffer, ID: 1}, {Kind: shm.OpEnd, ID: 1},
	})
	f.Add(seed)
	r := newRig(f)
	f.Fuzz(func(t *testing.T, script []byte) {
		r.play(t, r.set, func() {
			var s step
			for in := bytes.NewReader(script[:min(len(script), 1000)]); binary.Read(in, binary.LittleEndian, &s) == nil; {
				op := shm.Op{
					Kind: s.Kind, ID: uint64(s.ID), Flag: s.Flag & 1, Priority: s.Flag >> 4, Port: 80 + uint16(s.Flag>>1&1),
					N: s.N, Deadline: s.Deadline, At: s.At, Addr: r.ip().As16(),
				}
				if op.Kind == shm.OpOffer {
					*op.Offer() = direct.Offer{Seq: 1 + uint32(s.N), Port: uint16(s.At), Reason: direct.Reason(s.Flag)}
				}
				r.say(op)
				r.wait(time.Duration(s.Millis) * time.Millisecond)
			}
		})
	})
}

// FuzzConfig checks that any file that is accepted gives an agent that can carry a flow.
func FuzzConfig(f *testing.F) {
	sample, err := os.ReadFile("../deploy/agent.yaml")
	testkit.Check(f, err)
	f.Add(sample)
	f.Add([]byte("{link_rate: 1mbit, mtu: 9000, profile: paper, queues: 2, thresholds: [1], code_points: [63, 0], paths: 1, peer_timeout: 2s}"))
	f.Add([]byte("{link_rate: 400gbit, mtu: 1280, policy: fair, tenants: {a: 0.001}, users: {'*': {tenant: a}}, peers: ['::1'], limits: {buffer: 64KiB}}"))
	r := newRig(f)
	f.Fuzz(func(t *testing.T, text []byte) {
		var c Config
		if _, err := yamlfile.Parse("agent.yaml", text, &c); err != nil {
			return
		}
		c.KeyFile = "" // it would be opened
		set, err := c.withDefaults().check()
		if err != nil || min(set.Limits.Streams, set.Limits.PeerStreams, set.Limits.ClientStreams) < 2 {
			return
		}
		c.Peers, c.Workers = nil, 1 // so that the rig's socket carries everything
		set, err = c.withDefaults().check()
		testkit.Check(t, err)
		r.play(t, set, func() {
			const size = 50e3
			r.say(shm.Op{Kind: shm.OpDial, ID: 1, Addr: r.ip().As16(), Port: 80}, shm.Op{Kind: shm.OpWrite, ID: 1, N: size})
			for range 1000 {
				r.wait(time.Duration(min(r.loop.deadline-r.loop.clock.Now, 1e9)))
				read := int64(0)
				for _, op := range r.heard {
					if op.Kind == shm.OpData {
						read += op.N
					}
				}
				if read == size {
					return
				}
				r.say(shm.Op{Kind: shm.OpRead, ID: 2, N: read})
			}
			t.Errorf("the flow did not arrive: %+v", *r.loop.engine.Params())
		})
	})
}

// FuzzFrames plays a program that writes anything to the socket, and hangs up.
func FuzzFrames(f *testing.F) {
	frame := func(kind wire.Kind, text string) []byte {
		return append(wire.AppendFrameHeader(nil, kind, len(text)), text...)
	}
	f.Add(slices.Concat(frame('D', `{"version":1,"address":"127.0.0.1:80","tenant":"a","priority":1,"deadline_us":9}`),
		frame('n', `{"size":2}`), frame('d', "hi"), frame('f', ""), frame('z', ""), frame('c', "")))
	f.Add(frame('L', `{"version":1,"port":80}`))
	f.Add(frame('A', `{"version":1,"ticket":"x"}`))
	f.Add(frame('S', `{"version":1}`))
	f.Add(frame('M', `{"version":1}`))

	// The agent may talk only to itself, and looks up no name.
	resolver := net.DefaultResolver
	defer func() { net.DefaultResolver = resolver }()
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errDrop }}
	h := loopback(f, Config{Peers: []string{"127.0.0.1"}})[0]
	f.Fuzz(func(t *testing.T, input []byte) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: h.config.Socket})
		testkit.Check(t, err)
		defer conn.Close()
		testkit.Check(t, conn.SetDeadline(time.Now().Add(patience)))
		_, _ = conn.Write(input) // the agent may hang up first
		_ = conn.CloseWrite()
		for err == nil {
			var size int
			if _, size, err = shm.ReadHeader(conn); err == nil {
				err = shm.ReadJSON(conn, size, new(any))
			}
		}
		if !errors.Is(err, io.EOF) && !errors.Is(err, unix.ECONNRESET) {
			t.Fatalf("the agent's answer: %v", err)
		}
		eventually(t, "the agent is idle", func() bool {
			load := h.status(false).Load
			return load.Streams+load.Listeners == 0
		})
	})
}
