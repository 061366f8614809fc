package engine

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/phost-transport/phost/internal/pqueue"
	"github.com/phost-transport/phost/pacing"
	"github.com/phost-transport/phost/wire"
)

const (
	us  = int64(1e3)
	ms  = int64(1e6)
	mss = 1000
)

// ideal is a 1 Gbit/s link on which a packet takes 8 µs and hosts are never late.
var ideal = Link{Rate: 1e9, MSS: mss, MinMSS: 500, RTT: 40 * us, MaxBatch: 60 * mss}

// noisy is the same link as a daemon sees it.
var noisy = Link{Rate: 1e9, MSS: mss, MinMSS: 500, Overhead: 98, StateSize: wire.StateSize, ControlSize: 140, RTT: 100 * us, Jitter: 200 * us, MaxBatch: 60 * mss}

// shipped is a link with the agent's constants. linuxhost cannot be imported from here.
func shipped(rate int64) Params {
	p := Default(Link{
		Rate: rate, MSS: 1440, MinMSS: 1200, Overhead: 98, StateSize: wire.StateSize, ControlSize: 167, MaxBatch: 44 * 1440,
		RTT: 100 * us, Jitter: 20 * us, BatchTime: min(max(pacing.Time(rate, 24<<10), 25*us), 200*us),
	})
	p.Paths = 16
	return p
}

// testNet joins engines by a network with a delay and no queues, on virtual
// time. Its hosts check every byte range that the engines claim to have moved.
type testNet struct {
	t      testing.TB
	label  string
	rng    *rand.Rand
	now    int64
	hosts  []*host
	events pqueue.Queue[func()]
	serial int64
	// route returns the delays of a datagram's copies: none loses it. The default is 10 µs.
	route func(d *datagram) []int64
	log   []datagram
	quiet bool // keep no log
	// arbiter is nil unless the hosts use a controller.
	arbiter *arbiter
}

type datagram struct {
	Out
	at       int64
	from, to *host
	origin   *end
	marked   bool
}

type host struct {
	net     *testNet
	addr    netip.Addr
	params  Params
	e       *Engine
	buffer  int64
	ends    []*end
	arrival *datagram
	paused  bool
	backlog []arrival
	accept  func(*end)
	flows   []int64 // completion times

	rings rings // of its programs that use the direct path

	reluctant bool // it puts streams off
	postpones bool // its timers, as an agent does

	lateness   func() int64 // of a wake-up; nil if the host never sleeps
	ranAt, due int64
	unstamped  bool // it does not know how long packets waited, like an agent of the first release
}

type arrival struct {
	*datagram
	at int64
}

// end is the application's side of a stream.
type end struct {
	*Stream
	host            *host
	far             *end
	written, read   int64
	readDirect      int64 // the end of what its program has read, which the engine may not know yet
	stored          ranges
	fin             bool
	stalled, closed bool
	lost            bool // its host restarted
	completedAt     int64
	onChange        func()
}

func newNet(t testing.TB, seed uint64, params ...Params) *testNet {
	n := &testNet{t: t, rng: rand.New(rand.NewPCG(seed, 0)), now: 1}
	for i, p := range params {
		h := &host{net: n, addr: netip.AddrFrom4([4]byte{198, 18, 0, byte(i + 1)}), params: p, buffer: 1 << 20}
		h.params.Place = uint64(i + 1)
		h.restart()
		n.hosts = append(n.hosts, h)
	}
	return n
}

// met returns a network of hosts that already know each other.
func met(t testing.TB, hosts int, p Params) (*testNet, []*host) {
	params := make([]Params, hosts)
	for i := range params {
		params[i] = p
	}
	n := newNet(t, 1, params...)
	for _, a := range n.hosts {
		for _, b := range n.hosts {
			Associate(n.now, a.e, a.addr, b.e, b.addr)
		}
	}
	n.now = ms
	return n, n.hosts
}

func (n *testNet) fatalf(format string, args ...any) {
	n.t.Helper()
	n.t.Fatalf("%sat %d µs: %s", n.label, n.now/us, fmt.Sprintf(format, args...))
}

func (n *testNet) after(d int64, f func()) {
	n.serial++
	n.events.Set(&pqueue.Item[func()]{Value: f}, pqueue.Key{A: n.now + d, B: n.serial})
}

// runUntil advances time until done, and reports whether that was within d.
func (n *testNet) runUntil(d int64, done func() bool) bool {
	for stop := n.now + d; ; {
		next := int64(Never)
		for _, h := range n.hosts {
			next = min(next, h.pump())
		}
		if done() {
			return true
		}
		if ev := n.events.Min(); ev != nil {
			next = min(next, ev.Key().A)
		}
		if next > stop {
			n.now = stop
			return false
		}
		n.now = next
		for ev := n.events.Min(); ev != nil && ev.Key().A <= n.now; ev = n.events.Min() {
			n.events.Remove(ev)
			ev.Value()
		}
	}
}

func (n *testNet) run(d int64) { n.runUntil(d, func() bool { return false }) }

func (n *testNet) idle() bool {
	for _, h := range n.hosts {
		if h.paused || h.e.Load().Streams > 0 {
			return false
		}
	}
	return n.events.Len() == 0
}

// finish runs until every stream is done, and checks that nothing is left.
func (n *testNet) finish(d int64) {
	n.t.Helper()
	if !n.runUntil(d, n.idle) {
		for _, h := range n.hosts {
			for _, c := range h.ends {
				if !c.Done() && !c.lost {
					n.t.Logf("%v: %+v", h.addr, *c.Stream)
				}
			}
		}
		n.fatalf("streams remain")
	}
	for _, h := range n.hosts {
		if load := h.e.Load(); load.Credit != 0 || load.Queued {
			n.fatalf("%v leaked: %+v", h.addr, load)
		}
		for p := range h.e.Peers() {
			if p.outbound != (outbound{}) || p.inbound.lapsed != 0 {
				n.fatalf("%v leaked: %+v, and %d of credit", h.addr, p.outbound, p.inbound.lapsed)
			}
		}
	}
	n.arbiter.finish()
	log := n.log
	n.run(2 * acceptorIdle)
	n.log = log
	for _, h := range n.hosts {
		e := h.e
		if len(e.peers)+len(e.byRemote)+len(e.dialed)+len(e.accepted)+e.acceptors+e.timers.Len() != 0 || e.Deadline(n.now) != Never {
			n.fatalf("%v keeps %d peers and %d timers", h.addr, len(e.peers), e.timers.Len())
		}
	}
}

// sent returns the logged datagrams of one type from a host.
func (n *testNet) sent(from *host, kind wire.Type) (list []datagram) {
	for _, d := range n.log {
		if d.from == from && d.Packet.Type == kind {
			list = append(list, d)
		}
	}
	return list
}

// dropFirst loses the first datagram that matches.
func (n *testNet) dropFirst(match func(*datagram) bool) {
	dropped := false
	n.t.Cleanup(func() {
		if !dropped {
			n.t.Error("nothing was dropped")
		}
	})
	n.route = func(d *datagram) []int64 {
		if !dropped && match(d) {
			dropped = true
			return nil
		}
		return []int64{10 * us}
	}
}

func (h *host) restart() {
	for _, c := range h.ends {
		c.lost = true
	}
	h.e = New(h.net.now, h.params, h, h.net.rng.Uint64)
	h.e.UseController(h.net.now, h.net.arbiter != nil)
}

// failOver moves the host's address to a standby, whose agent has been running from the start.
func (h *host) failOver() {
	h.params.Place += 1 << 32
	h.restart()
	h.e.started = 0
}

func (h *host) resume() {
	h.paused, h.ranAt = false, h.net.now
	for _, a := range h.backlog {
		h.deliver(a)
	}
	h.backlog = nil
}

// wake has a host that was asleep run late.
func (h *host) wake() {
	if h.lateness != nil && !h.paused && h.net.now-h.ranAt > 50*us {
		h.paused = true
		h.net.after(h.lateness(), h.resume)
	}
	h.ranAt = h.net.now
}

func (h *host) pump() int64 {
	if h.due <= h.net.now {
		h.wake()
	}
	if h.paused {
		return Never
	}
	h.rings.readDue()
	for out := (Out{}); ; {
		if h.e.Poll(h.net.now, &out) {
			h.transmit(out)
		} else if s := h.e.Changed(); s != nil {
			s.User.(*end).update()
		} else {
			break
		}
	}
	h.net.arbiter.collect(h)
	if h.postpones {
		h.e.PostponeTimers()
	}
	at := h.e.Deadline(h.net.now)
	if at <= h.net.now {
		h.net.fatalf("%v would spin: its deadline has passed, and it has nothing to send", h.addr)
	}
	h.due = at
	return at
}

// transmit cuts a batch into datagrams, as the daemon does.
func (h *host) transmit(out Out) {
	d := datagram{Out: out, from: h, at: h.net.now}
	for _, o := range h.net.hosts {
		if o.addr == out.To {
			d.to = o
		}
	}
	p := out.Packet
	if p.Type == wire.Data || p.Type == wire.RTS {
		d.origin = out.Peer.streams[p.Stream].User.(*end)
	}
	if p.Type != wire.Data {
		h.net.carry(d)
		return
	}
	if p.Length <= 0 || p.Offset < d.origin.Acked() || p.Offset+int64(p.Length) > d.origin.written {
		h.net.fatalf("sent bytes that the application does not hold: %+v", p)
	}
	for p.Length > 0 {
		d.Packet = p
		room := int32(out.Peer.MSS())
		if p.Flags&wire.FlagState != 0 {
			room -= int32(h.params.StateSize)
		}
		if d.Packet.Length = min(p.Length, room); p.Length > room {
			d.Packet.Flags &^= wire.FlagFin | wire.FlagProbe
		}
		h.net.carry(d)
		p.Offset, p.Length, p.Sample = p.Offset+int64(room), p.Length-room, wire.Sample{}
		if p.Flags&wire.FlagOpen == 0 {
			p.Flags &^= wire.FlagState
		}
	}
}

var zeros [1 << 16]byte

func (n *testNet) carry(d datagram) {
	if !n.quiet {
		n.log = append(n.log, d)
	}
	encoded := d.Packet.Append(nil)
	if d.Packet.Type == wire.Data {
		encoded = append(encoded, zeros[:d.Packet.Length]...)
	}
	if _, _, err := d.Packet.Parse(encoded); err != nil {
		n.fatalf("%+v: %v", d.Packet, err)
	}
	delays := []int64{10 * us}
	if n.route != nil {
		delays = n.route(&d)
	}
	for _, delay := range delays {
		if d.to != nil {
			n.after(delay, func() { d.to.receive(&d) })
		}
	}
}

func (h *host) receive(d *datagram) {
	if h.wake(); h.paused {
		h.backlog = append(h.backlog, arrival{d, h.net.now})
		return
	}
	h.deliver(arrival{d, h.net.now})
}

func (h *host) deliver(a arrival) {
	if h.unstamped {
		a.at = h.net.now
	}
	h.rings.beforePacket()
	h.arrival = a.datagram
	h.e.Receive(h.net.now, &In{Packet: a.Packet, Epoch: a.Epoch, From: a.from.addr, To: h.addr, Marked: a.marked, Waited: h.net.now - a.at})
}

const deadPort = 9

func (h *host) Accept(s *Stream) wire.Code {
	if s.Port() == deadPort {
		return wire.CodeNoListener
	}
	if h.reluctant && h.net.rng.IntN(2) == 0 {
		return Later
	}
	far := h.arrival.origin
	if far.far != nil {
		h.net.fatalf("a stream was accepted twice")
	}
	c := &end{Stream: s, host: h, far: far}
	s.User, far.far, h.ends = c, c, append(h.ends, c)
	if h.accept != nil {
		h.accept(c)
	}
	return 0
}

func (h *host) Room(s *Stream) int { return int(s.User.(*end).read + h.buffer - s.Received()) }

func (h *host) Store(s *Stream, from, to int64) bool {
	c, p := s.User.(*end), &h.arrival.Packet
	if h.arrival.origin != c.far || from < max(p.Offset, s.Received()) || to > p.Offset+int64(p.Length) {
		h.net.fatalf("stored the wrong bytes: %d to %d of %+v", from, to, p)
	}
	if to > c.read+h.buffer {
		return false
	}
	c.stored.add(from, to)
	return true
}

func (h *host) Completed(_ *Stream, _, duration int64) { h.flows = append(h.flows, duration) }

func (h *host) dial(to *host, port uint16, class Class, oneWay bool) *end {
	c := &end{Stream: h.e.Dial(h.net.now, to.addr, port, class, oneWay), host: h}
	c.User, h.ends = c, append(h.ends, c)
	return c
}

// send starts one flow of known size on a stream of its own.
func (h *host) send(to *host, size int, class ...Class) *end {
	c := h.dial(to, 1, append(class, Class{})[0], true)
	c.Announce(h.net.now, int64(size), c.Class)
	c.write(size)
	c.closeWrite()
	return c
}

func (c *end) write(n int) {
	if code, _ := c.WriteErr(); code == 0 && !c.fin && !c.lost {
		c.written += int64(n)
		c.Write(c.host.net.now, n)
	}
}

func (c *end) closeWrite() {
	if !c.lost {
		c.fin = true
		c.CloseWrite()
	}
}

func (c *end) close() {
	if !c.lost {
		c.fin, c.closed = true, true
		c.Close(c.host.net.now, c.read)
	}
}

// update checks what the engine reports, and reads what has arrived.
func (c *end) update() {
	n := c.host.net
	if got := c.Received(); got > 0 && (!c.stored.has(0) || c.stored.spans[0].end < got) {
		n.fatalf("%d bytes delivered, but only %v stored", got, c.stored.spans)
	}
	if c.Complete() && (!c.far.fin || c.far.written != c.Received()) {
		n.fatalf("clean end after %d bytes of %d", c.Received(), c.far.written)
	}
	if c.Acked() > 0 && c.Acked() > max(c.far.Received(), c.far.readDirect) || c.Delivered() && !c.far.Complete() {
		n.fatalf("false success: %d bytes acknowledged, %d held", c.Acked(), c.far.Received())
	}
	if c.Delivered() && c.completedAt == 0 {
		c.completedAt = n.now
	}
	if !c.stalled {
		c.consume(c.Received())
	}
	if c.onChange != nil {
		c.onChange()
	}
}

func (c *end) consume(n int64) {
	if !c.closed && !c.lost && c.read < c.Received() {
		c.read = min(c.read+n, c.Received())
		c.Consumed(c.host.net.now)
	}
}

func (c *end) writeErr() wire.Code {
	code, _ := c.WriteErr()
	return code
}
