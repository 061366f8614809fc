package hostagent

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// Each round is 180 packets, so a single allocation for each would show.
func TestNoAllocationPerPacket(t *testing.T) {
	key := keyFile(t, seal.Generate())
	for name, c := range map[string]struct {
		config   Config
		embedded bool
	}{
		"socket":   {Config{MTU: 1500}, false},
		"embedded": {Config{MTU: 1500}, true},
		"keyed":    {Config{MTU: 1500, KeyFile: key}, false},
	} {
		t.Run(name, func(t *testing.T) {
			a, b := pair(t, c.config)
			if c.embedded {
				a.client, b.client = a.Client(), b.Client()
			}
			from, to := connect(a, b)
			testkit.Check(t, errors.Join(from.SetDeadline(time.Time{}), to.SetDeadline(time.Time{}))) // a deadline costs a timer for each wait
			data := testkit.Payload(256 << 10)
			round := func() {
				_, err1 := from.Write(data)
				_, err2 := io.ReadFull(to, data)
				_, err3 := to.Write(data[:100])
				_, err4 := io.ReadFull(from, data[:100])
				testkit.Check(t, errors.Join(err1, err2, err3, err4))
			}
			testing.AllocsPerRun(20, round)
			if n := testing.AllocsPerRun(200, round); n != 0 {
				t.Errorf("%v allocations in each round", n)
			}
		})
	}
}

func TestWorkersCarryTheSameBytes(t *testing.T) {
	for _, key := range []string{"", keyFile(t, seal.Generate())} {
		a, b := pair(t, Config{Workers: 3, MTU: 1500, KeyFile: key})
		transfer(a, b, 32<<20)
		settle(a, b)
		if drops := b.counted().Drops; drops["key"]+drops["malformed"]+drops["replay"] > 0 {
			t.Errorf("drops: %v", drops)
		}
	}
}

// An embedded client that polls the socket may go away for good.
func TestAgentServesOthersAfterAPollingClientLeaves(t *testing.T) {
	a, b := pair(t, Config{BusyPoll: new(10 * time.Millisecond)})
	other := b.client
	b.client = b.Client()
	from, to := connect(a, b)
	eventually(t, "the client polls the socket", func() bool {
		go func() { _, _ = from.Write([]byte{1}) }()
		_, err := to.Read(make([]byte, 1))
		testkit.Check(t, err)
		b.loop.mu.Lock()
		defer b.loop.mu.Unlock()
		return b.loop.caller.active
	})
	b.client = other
	transfer(a, b, 1<<20)
}

// The link is so slow that the bytes that wake a reader would take 100 ms to come.
func TestReaderOfALongFlowIsWokenByTime(t *testing.T) {
	a, b := pair(t, Config{LinkRate: "10mbit", MTU: 1500})
	from, to := connect(a, b)
	go func() {
		_ = from.Announce(1 << 20)
		_, _ = from.Write(testkit.Payload(1 << 20))
	}()
	const wakeBytes = 128 << 10
	buffer, reads := make([]byte, wakeBytes), 0
	for total := 0; total < 2*wakeBytes; reads++ {
		n, err := to.Read(buffer)
		testkit.Check(t, err)
		total += n
	}
	if reads < 8 {
		t.Errorf("%d bytes came in %d reads", 2*wakeBytes, reads)
	}
}

// At the link's rate this flow would outlast the test's patience many times.
func TestFlowsWithinAHostAreNotPaced(t *testing.T) {
	a, b := pair(t, Config{LinkRate: "1mbit"})
	remote, _ := connect(a, b)
	go func() { _, _ = remote.Write(make([]byte, 8<<20)) }()
	transfer(a, a, 64<<20)
	if got := status.Sum(b.counted().ReceivedBytes); got > 4<<20 {
		t.Errorf("the link's own flow carried %d bytes meanwhile", got)
	}
}

func TestEveryReaderIsWokenByDataDeadlinesAndClose(t *testing.T) {
	a, b := pair(t, Config{BusyPoll: new(time.Duration(0))})
	var running sync.WaitGroup
	for i := range 12 {
		from, to := connect(a, b)
		running.Go(func() { _, _ = io.Copy(to, to) })
		running.Go(func() {
			p := make([]byte, 1)
			for round := range 400 {
				_, err := from.Write(p)
				if err == nil {
					_, err = from.Read(p)
				}
				if err != nil {
					t.Errorf("stream %d, round %d: %v", i, round, err)
					break
				}
				if round%100 == i {
					time.Sleep(15 * time.Millisecond)
				}
			}
			time.AfterFunc(time.Millisecond, func() { _ = from.SetReadDeadline(time.Now().Add(time.Millisecond)) })
			_, late := from.Read(p)
			_ = from.SetReadDeadline(time.Now().Add(patience))
			time.AfterFunc(time.Millisecond, func() { from.Close() })
			if _, closed := from.Read(p); !errors.Is(late, os.ErrDeadlineExceeded) || !errors.Is(closed, net.ErrClosed) {
				t.Errorf("stream %d: reads ended with %v and %v", i, late, closed)
			}
		})
	}
	running.Wait()
}
