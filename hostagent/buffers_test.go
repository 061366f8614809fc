package hostagent

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// stockBuffer is net.core.rmem_max and wmem_max, as most kernels come.
const stockBuffer = 212_992

// holdBuffers gives the agents that the test starts from now on socket buffers of a size.
func holdBuffers(t *testing.T, size int) {
	listenUDP = func(o udp.Options) (*udp.Conn, error) {
		o.Buffer = size
		return udp.Listen(o)
	}
	t.Cleanup(func() { listenUDP = udp.Listen })
}

// burst has each source write a flow while the sink is paused, and checks that they all arrive.
func burst(sources []*host, sink *host, size int) {
	var senders []io.WriteCloser
	var receivers []io.Reader
	data := testkit.Payload(size)
	for _, source := range sources {
		from, to := connect(source, sink)
		senders, receivers = append(senders, from), append(receivers, to)
	}
	sink.loop.mu.Lock()
	for _, from := range senders {
		_, _ = from.Write(data)
		go from.Close()
	}
	time.Sleep(20 * time.Millisecond)
	sink.loop.mu.Unlock()
	for _, to := range receivers {
		if got, err := io.ReadAll(to); err != nil || !bytes.Equal(got, data) {
			sink.t.Fatalf("read %d of %d bytes: %v", len(got), len(data), err)
		}
	}
}

// The kernel hashes sources to sockets. About one set of agents in seventy has four of the
// eight sources on one socket, which is more than it holds, so new agents get further tries.
func TestIncastFitsStockReceiveBuffers(t *testing.T) {
	holdBuffers(t, stockBuffer)
	var drops []uint64
	for range 4 {
		hosts := loopback(t, slices.Repeat([]Config{{MTU: 1500}}, 9)...)
		sink := hosts[0]
		burst(hosts[1:], sink, 100e3)
		incast(hosts[1:], sink, 2e6)
		dropped := sink.counted().Drops["kernel"]
		if dropped == 0 {
			return
		}
		drops = append(drops, dropped)
	}
	t.Errorf("the kernel dropped datagrams in every try: %v", drops)
}

func TestSmallBuffersAreReportedAndKeepThePortTaken(t *testing.T) {
	holdBuffers(t, stockBuffer)
	sink := loopback(t, Config{MTU: 1500})[0]
	if link := sink.status(false).Link; link.ReceiveBuffer != stockBuffer || link.SendBuffer != stockBuffer {
		t.Errorf("the link is %+v", link)
	}
	sink.wantLogged("net.core.rmem_max and net.core.wmem_max", 1)
	sink.config.Socket = "off"
	if second, err := Start(sink.config); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("a second agent on the port got %v", errors.Join(err, second.Close()))
	}
}

func TestOverflowOfTheReceiveBuffersIsCountedAndRepaired(t *testing.T) {
	hosts := loopback(t, slices.Repeat([]Config{{MTU: 1500}}, 6)...)
	holdBuffers(t, 4096)
	sink := start(t, nil, Config{Listen: "127.0.0.9", Port: hosts[0].config.Port, MTU: 1500})
	burst(slices.Repeat(hosts, 8), sink, 100e3)
	sink.wantDrops("kernel")
}

func TestFullSendBufferIsWaitedFor(t *testing.T) {
	a, b := pair(t, ethernet)
	a.wantFewRetries(b, unix.EAGAIN)
	if drops := a.counted().Drops; drops["send_error"] != 0 {
		t.Errorf("the agent dropped %v", drops)
	}
}

func TestTinySendBufferLosesNothing(t *testing.T) {
	l := testkit.NewLab(t, lab.Options{Direct: true, LinkRate: 50e6, HostQueues: lab.HostFIFO})
	b := start(t, l.Hosts[1], Config{Listen: "198.18.2.2", LinkRate: "10gbit"})
	holdBuffers(t, 16<<10)
	a := start(t, l.Hosts[0], Config{Listen: "198.18.1.2", LinkRate: "10gbit", Spray: "off"})
	transfer(a, b, 1e6)
	if c := a.counted(); c.Drops["send_error"] != 0 || c.HostQueueHolds == 0 {
		t.Errorf("%d holds, and the drops %v", c.HostQueueHolds, c.Drops)
	}
}

func TestLittleWaitsInTheHostsQueueAtTooHighARate(t *testing.T) {
	_, hosts := inLab(t, lab.Options{Direct: true, LinkRate: 100e6, HostQueues: lab.HostFIFO}, Config{LinkRate: "200mbit"})
	a := hosts[0]
	var backlogs []int
	undo := a.intercept(func(*udp.Message) error {
		queued := 0
		for path := range uint8(16) {
			queued += a.socket.Queued(path)
		}
		backlogs = append(backlogs, queued)
		return nil
	})
	transfer(a, hosts[1], 4e6)
	undo()
	slices.Sort(backlogs)
	if median, window := backlogs[len(backlogs)/2], hosts[1].association(a).WindowBytes; median > window/2 {
		t.Errorf("%d bytes commonly waited in the host, of a window of %d", median, window)
	}
}

func TestManySilentNeighboursDoNotFillStockSendBuffers(t *testing.T) {
	holdBuffers(t, stockBuffer)
	l, hosts := inLab(t, lab.Options{Direct: true, LinkRate: 100e6}, Config{})
	shell(t, l.Hosts[0].Node, "ip link add lan up type veth peer name far; ip link set far up; ip route add 198.19.0.0/24 dev lan")
	a := hosts[0]
	for i := range 200 {
		a.dial(fmt.Sprintf("198.19.0.%d:1", i+1))
	}
	for began := time.Now(); time.Since(began) < 2*time.Second; time.Sleep(50 * time.Millisecond) {
		start := time.Now()
		if transfer(a, hosts[1], 30e3); time.Since(start) > time.Second {
			t.Fatalf("a flow waited for the neighbours: %v", time.Since(start))
		}
	}
}

func TestPacketsForASilentNeighbourHoldNobodyBack(t *testing.T) {
	l, hosts := inLab(t, lab.Options{Direct: true, LinkRate: 100e6}, Config{})
	shell(t, l.Hosts[0].Node, "ip link add lan up type veth peer name far; ip link set far up; ip route add 198.19.0.0/24 dev lan")
	a := hosts[0]
	for _, address := range []string{"198.19.0.1:1", "198.19.0.2:1", "198.19.0.3:1", "198.19.0.4:1"} {
		a.dial(address)
	}
	time.Sleep(200 * time.Millisecond) // their Hellos wait for ARP, which gives up after 3 s
	start := time.Now()
	if transfer(a, hosts[1], 500e3); time.Since(start) > 2*time.Second {
		t.Errorf("the flow waited for the neighbours: %v", time.Since(start))
	}
}
