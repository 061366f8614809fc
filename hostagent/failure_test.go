package hostagent

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

// floodVariable makes the test binary a program that writes to an address on 20 streams, for at most a minute.
const floodVariable = "PHOST_TEST_FLOOD"

func init() {
	address := os.Getenv(floodVariable)
	if address == "" {
		return
	}
	var c client.Client
	for range 20 {
		conn, err := c.Dial(context.Background(), address)
		if err != nil {
			log.Fatal(err)
		}
		go func() {
			for block := make([]byte, 64<<10); err == nil; {
				_, err = conn.Write(block)
			}
		}()
	}
	fmt.Println("writing")
	time.Sleep(time.Minute)
	os.Exit(0)
}

// startFlood starts that program, and returns a function that kills it.
func startFlood(from *host, address string) (kill func()) {
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), floodVariable+"="+address, "PHOST_SOCKET="+from.config.Socket), os.Stderr
	out, err := cmd.StdoutPipe()
	testkit.Check(from.t, errors.Join(err, cmd.Start()))
	kill = func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	from.t.Cleanup(kill)
	_, err = bufio.NewReader(out).ReadString('\n')
	testkit.Check(from.t, err)
	return kill
}

// wantAsleep waits until the agent's loop stops taking turns.
func (h *host) wantAsleep() {
	h.t.Helper()
	clock := func() int64 { // which every turn reads
		h.loop.mu.Lock()
		defer h.loop.mu.Unlock()
		return h.loop.clock.Now
	}
	eventually(h.t, "the agent on "+h.config.Listen+" sleeps", func() bool {
		for range 20 {
			before := clock()
			if time.Sleep(5 * time.Millisecond); clock() != before {
				return false
			}
		}
		return true
	})
}

func descriptorsAndMappings(t *testing.T) (int, int) {
	fds, err := os.ReadDir("/proc/self/fd")
	testkit.Check(t, err)
	maps, err := os.ReadFile("/proc/self/maps")
	testkit.Check(t, err)
	return len(fds), strings.Count(string(maps), "memfd:phost")
}

func TestAgentsReturnToIdleWhenTheirClientsAreKilled(t *testing.T) {
	a, b := pair(t, Config{LinkRate: "1gbit"})
	goroutines := runtime.NumGoroutine()
	fds, mappings := descriptorsAndMappings(t)
	listener := b.listen(9000)
	kills := []func(){startFlood(a, b.address(9000)), startFlood(a, b.address(9000))}
	ends := make(chan error, 40)
	for range cap(ends) {
		conn := accept(t, listener)
		go func() {
			_, err := io.Copy(io.Discard, conn)
			conn.Close()
			ends <- err
		}()
	}
	listener.Close()
	eventually(t, "the load is under way", func() bool { return b.counted().TokensIssued > 100 })
	for _, kill := range kills {
		kill()
	}
	for range cap(ends) {
		wantError(t, <-ends, wire.CodeAborted)
	}
	settle(a, b)
	eventually(t, "goroutines, descriptors and shared memory are given back", func() bool {
		nowFDs, nowMappings := descriptorsAndMappings(t)
		return runtime.NumGoroutine() <= goroutines && nowFDs <= fds && nowMappings <= mappings
	})
	for _, h := range []*host{a, b} {
		if h.wantAsleep(); h.status(false).Load.Clients != 0 {
			t.Errorf("%s still counts clients", h.config.Listen)
		}
	}
}

func TestRestartInMidFlow(t *testing.T) {
	for _, keys := range [][]string{nil, {keyA}} {
		for victim, name := range []string{"source", "destination"} {
			t.Run(fmt.Sprintf("%s with %d keys", name, len(keys)), func(t *testing.T) {
				t.Parallel()
				config := Config{KeyFile: keyFile(t, keys...)}
				hosts := loopback(t, config, config)
				sent := []func() [][]byte{hosts[0].record(), hosts[1].record()}
				from, to := connect(hosts[0], hosts[1])
				testkit.Check(t, from.Announce(1<<30))
				_, err := from.Write(testkit.Payload(100e3))
				testkit.Check(t, errors.Join(err, from.Flush(t.Context())))

				old := hosts[victim].client
				hosts[victim] = hosts[victim].restart()
				for i, h := range hosts {
					h.inject(hosts[1-i].config.Listen, sent[1-i]()...)
				}
				want := []error{wire.CodePeerRestarted, wire.CodePeerRestarted}
				want[victim] = wire.CodeShutdown
				_, err = from.Write(make([]byte, 20<<20))
				wantError(t, err, want[0])
				_, err = io.ReadAll(to)
				wantError(t, err, want[1])

				hosts[victim].client = old // it finds the new agent by itself
				transfer(hosts[0], hosts[1], 100e3)
				transfer(hosts[1], hosts[0], 100e3)
				if accepted := hosts[victim].counted().StreamsAccepted; accepted != 1 {
					t.Errorf("the new agent accepted %d streams, want 1", accepted)
				}
			})
		}
	}
}

func TestFirstFlowAfterAPeerRestartedArrives(t *testing.T) {
	for _, keys := range [][]string{nil, {keyA}} {
		a, b := pair(t, Config{KeyFile: keyFile(t, keys...)})
		transfer(a, b, 1000)
		settle(a, b)
		b = b.restart()
		l := b.listen(9000)
		testkit.Check(t, a.send(b.address(9000), testkit.Payload(1e6)))
		if n, err := io.Copy(io.Discard, accept(t, l)); n != 1e6 || err != nil {
			t.Fatalf("read %d bytes: %v", n, err)
		}
	}
}

func TestPeerThatPausesLosesNothing(t *testing.T) {
	for victim := range 2 {
		hosts := loopback(t, ethernet, ethernet)
		from, to := connect(hosts[0], hosts[1])
		done := make(chan error)
		go func() { done <- carry(from, to, testkit.Payload(6e6), true) }()
		for range 3 {
			time.Sleep(10 * time.Millisecond)
			hosts[victim].pause(100 * time.Millisecond)
		}
		testkit.Check(t, <-done)
	}
}

func TestPausedAgentDoesNotBlameItsPeer(t *testing.T) {
	hosts := loopback(t, Config{PeerTimeout: 400 * time.Millisecond}, Config{})
	from, to := connect(hosts[0], hosts[1])
	hosts[0].pause(500 * time.Millisecond)
	testkit.Check(t, carry(from, to, testkit.Payload(1e6), true))
}

func TestDeadPeerGivesItsCreditBack(t *testing.T) {
	config := Config{LinkRate: "1gbit", PeerTimeout: time.Second}
	hosts := loopback(t, config, config, config)
	sink, doomed, healthy := hosts[0], hosts[1], hosts[2]
	var dead atomic.Bool
	doomed.intercept(func(*udp.Message) error {
		if dead.Load() {
			return errDrop
		}
		return nil
	})
	ends := make(chan error, 10)
	for range cap(ends) {
		from, to := connect(doomed, sink)
		go func() {
			_, _ = io.Copy(from, io.LimitReader(zeros{}, 1<<30))
		}()
		go func() {
			_, err := io.Copy(io.Discard, to)
			to.Close()
			ends <- err
		}()
	}
	eventually(t, "credit is out", func() bool { return sink.status(false).Load.CreditBytes > 0 })
	dead.Store(true)
	transfer(healthy, sink, 2e6)
	for range cap(ends) {
		wantError(t, <-ends, wire.CodePeerLost)
	}
	settle(sink, healthy)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestRequestIsNotDeliveredAgainWhenItsAddressMovesToAStandby(t *testing.T) {
	const service = "198.18.9.9"
	l := testkit.NewLab(t, lab.Options{Hosts: 3, Unshaped: true})
	a, first, standby := start(t, l.Hosts[0], Config{}), start(t, l.Hosts[1], Config{}), start(t, l.Hosts[2], Config{})
	leaf, err := l.Node("leaf1")
	testkit.Check(t, err)
	moveTo := func(i int) {
		shell(t, l.Hosts[i].Node, "ip addr add "+service+"/32 dev lo")
		shell(t, leaf, "ip route replace "+service+" via "+l.Hosts[i].Addr.String())
	}
	moveTo(1)
	served := first.listen(80)
	standby.listen(80)
	testkit.Check(t, a.send(service+":80", []byte("hello")))
	accept(t, served)

	first.intercept(dropAll)
	sent := make(chan error, 1)
	go func() { sent <- a.send(service+":80", []byte("request")) }()
	accept(t, served)
	moveTo(2)
	wantError(t, <-sent, wire.CodePeerRestarted)
	if n := standby.counted().StreamsAccepted; n > 0 {
		t.Errorf("the standby accepted %d streams", n)
	}
	testkit.Check(t, a.send(service+":80", []byte("next")))
}
