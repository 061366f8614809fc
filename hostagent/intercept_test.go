package hostagent

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// errDrop has an interceptor lose a message and report success.
var errDrop = errors.New("dropped")

func dropAll(*udp.Message) error { return errDrop }

type interceptor struct {
	datapath.Socket
	intercept func(*udp.Message) error
}

func (m interceptor) Send(messages []udp.Message) (int, error) {
	for i := range messages {
		err := m.intercept(&messages[i])
		if err == nil {
			_, err = m.Socket.Send(messages[i : i+1])
		}
		if err != nil && !errors.Is(err, errDrop) {
			return i, err
		}
	}
	return len(messages), nil
}

// intercept shows f each message that the agent sends, with the agent locked. An error keeps the message back.
func (h *host) intercept(f func(*udp.Message) error) (undo func()) {
	h.loop.mu.Lock()
	defer h.loop.mu.Unlock()
	before := h.loop.datapath.Socket
	h.loop.datapath.Socket = interceptor{before, f}
	return func() {
		h.loop.mu.Lock()
		defer h.loop.mu.Unlock()
		h.loop.datapath.Socket = before
	}
}

// wantFewRetries carries a flow while every send fails for 100 ms, and checks that the agent neither gives up nor spins.
func (h *host) wantFewRetries(to *host, failure error) {
	h.t.Helper()
	dialled, accepted := connect(h, to)
	tries, until := 0, time.Now().Add(100*time.Millisecond)
	undo := h.intercept(func(*udp.Message) error {
		if time.Now().After(until) {
			return nil
		}
		tries++
		return failure
	})
	testkit.Check(h.t, carry(dialled, accepted, testkit.Payload(500e3), true))
	if undo(); tries == 0 || tries > 200 {
		h.t.Errorf("the agent tried %d times in 100 ms", tries)
	}
}

func datagrams(m *udp.Message) [][]byte {
	return slices.Collect(slices.Chunk(bytes.Clone(m.Data), cmp.Or(m.Segment, len(m.Data))))
}

// record returns a function that returns the datagrams which the agent has sent since.
func (h *host) record() func() [][]byte {
	var sent [][]byte
	h.intercept(func(m *udp.Message) error {
		sent = append(sent, datagrams(m)...)
		return nil
	})
	return func() [][]byte {
		h.loop.mu.Lock()
		defer h.loop.mu.Unlock()
		return slices.Clone(sent)
	}
}

// inject has the agent receive datagrams from an address, over loopback, and waits until it has.
func (h *host) inject(from string, datagrams ...[]byte) {
	h.t.Helper()
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: net.ParseIP(from)}, &net.UDPAddr{IP: net.ParseIP(h.config.Listen), Port: h.config.Port})
	testkit.Check(h.t, err)
	defer conn.Close()
	for burst := range slices.Chunk(datagrams, 50) { // which fits in any receive buffer
		want := h.counted().DatagramsReceived + uint64(len(burst))
		for _, datagram := range burst {
			_, err := conn.Write(datagram)
			testkit.Check(h.t, err)
		}
		eventually(h.t, "the datagrams have arrived", func() bool { return h.counted().DatagramsReceived >= want })
	}
}

func datagram(h wire.Header, packets ...wire.Packet) []byte {
	b := h.Append(nil)
	for _, p := range packets {
		if b = p.Append(b); p.Type == wire.Data {
			b = append(b, make([]byte, p.Length)...)
		}
	}
	return b
}

// crash stops the agent with no word to its peers.
func (h *host) crash() {
	h.intercept(dropAll)
	testkit.Check(h.t, h.Close())
}

// restart replaces an agent on loopback after a crash.
func (h *host) restart() *host {
	h.crash()
	return start(h.t, nil, h.config)
}

// pause holds the agent still, as a stopped process or a migrating virtual machine is.
func (h *host) pause(d time.Duration) {
	h.loop.mu.Lock()
	defer h.loop.mu.Unlock()
	time.Sleep(d)
}

// program returns the same agent, as another process of this user sees it.
func (h *host) program(pid int) *host {
	other := *h
	other.client = h.loop.programs.Client(local.Credentials{UID: os.Geteuid(), PID: -pid})
	return &other
}

func (h *host) ip() netip.Addr { return netip.MustParseAddr(h.config.Listen) }

func (h *host) wantLogged(text string, times int) {
	h.t.Helper()
	if got := strings.Count(h.logs.String(), text); got != times {
		h.t.Errorf("the log has %q %d times, want %d", text, got, times)
	}
}

func (h *host) wantDrops(reason string) {
	h.t.Helper()
	_, metrics := h.get("/metrics")
	if series := `phost_drops_total{reason="` + reason + `"} `; !strings.Contains(metrics, series) || strings.Contains(metrics, series+"0\n") {
		h.t.Errorf("the metrics count no drop for the reason %q: %v", reason, h.counted().Drops)
	}
}

func (h *host) send(address string, data []byte, options ...client.Option) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return h.client.Send(ctx, address, data, options...)
}

// incast moves flows of some sizes from each source to one destination, all at once.
func incast(sources []*host, to *host, sizes ...int) {
	to.t.Helper()
	var flows []func()
	for _, source := range sources {
		for _, size := range sizes {
			dialled, accepted := connect(source, to)
			flows = append(flows, func() {
				if err := errors.Join(carry(dialled, accepted, testkit.Payload(size), true), dialled.Close(), accepted.Close()); err != nil {
					to.t.Errorf("%d bytes from %s: %v", size, source.config.Listen, err)
				}
			})
		}
	}
	var running sync.WaitGroup
	for _, flow := range flows {
		running.Go(flow)
	}
	running.Wait()
}
