package hostagent

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// With no polling every wait sleeps, and a wake-up that is lost hangs its stream.
// The calls outnumber the notices that a socket holds.
func TestNoWakeUpIsLost(t *testing.T) {
	for run, streams := range []int{1, 12, 1, 12} {
		a, b := pair(t, Config{BusyPoll: new(time.Duration), DisableDirect: run < 2})
		var running sync.WaitGroup
		for range streams {
			from, to := connect(a, b)
			running.Go(func() { _, _ = io.Copy(to, to) })
			running.Go(func() {
				defer from.Close()
				message := make([]byte, 100)
				for i := range 1000 {
					if rand.IntN(200) == 0 { // long enough for the agents to sleep
						time.Sleep(15 * time.Millisecond)
					}
					_, err := from.Write(message)
					if i%10 == 0 {
						err = errors.Join(err, from.SetReadDeadline(time.Now().Add(patience)))
					}
					if _, readErr := io.ReadFull(from, message); err != nil || readErr != nil {
						t.Errorf("call %d: %v", i, errors.Join(err, readErr))
						return
					}
				}
			})
		}
		running.Wait()
	}
}

func TestEveryWaiterHearsOfADeadlineACloseAndTheAgentsEnd(t *testing.T) {
	a, b := pair(t, Config{Limits: Limits{Buffer: "64KiB"}})
	data := make([]byte, 2*shm.StreamBuffer)
	for _, how := range []string{"deadline", "close", "end"} {
		ended := make(chan error)
		var interrupts []func() error
		for range 4 {
			from, _ := connect(a, b)
			go func() { _, err := from.Read(make([]byte, 9)); ended <- err }()
			go func() { _, err := from.Write(data); ended <- err }()
			interrupts = append(interrupts, map[string]func() error{
				"deadline": func() error { return from.SetDeadline(time.Now().Add(time.Millisecond)) }, "close": from.Abort, "end": a.Close,
			}[how])
		}
		time.Sleep(50 * time.Millisecond)
		for _, interrupt := range interrupts {
			testkit.Check(t, interrupt())
		}
		for range 2 * len(interrupts) {
			select {
			case err := <-ended:
				if err == nil || errors.Is(err, os.ErrDeadlineExceeded) != (how == "deadline") {
					t.Errorf("%s: a call returned %v", how, err)
				}
			case <-time.After(patience / 2):
				t.Fatalf("%s: a call still waits", how)
			}
		}
	}
}

func TestUnreadNoticesHarmNobody(t *testing.T) {
	a, b := pair(t, Config{})
	l := b.listen(80)
	r := newRogue(t, a)
	r.say(shm.Op{Kind: shm.OpDial, ID: 1, Addr: b.ip().As16(), Port: 80})
	far := accept(t, l)
	for i := range int64(600) { // more than fill its socket
		r.Sleep()
		r.say(shm.Op{Kind: shm.OpWait, ID: 1, N: i}, shm.Op{Kind: shm.OpKeep, ID: 1, Flag: uint8(i)})
		_, err := far.Write([]byte{1})
		testkit.Check(t, err)
		for op := (shm.Op{}); op.Kind != shm.OpData; {
			for deadline := time.Now().Add(patience); !r.Pop(&op); time.Sleep(10 * time.Microsecond) {
				if time.Now().After(deadline) {
					t.Fatalf("byte %d did not come", i)
				}
			}
		}
	}
	transfer(a, b, 1e6)
	r.socket.Close()
	far.Close()
	settle(a, b)
	a.wantAsleep()
}

// The loop takes events before its lock. Meanwhile a session may end, and a new one's socket get its number.
func TestHangUpOfAnEarlierSocketEndsNoSession(t *testing.T) {
	a, b := pair(t, Config{})
	from, to := connect(a, b)
	fds, _ := descriptorsAndMappings(t)
	a.loop.Lock()
	for fd := range int32(fds + 1000) {
		a.loop.programs.Readable(fd, true)
	}
	a.loop.Work()
	a.loop.Unlock()
	testkit.Check(t, carry(from, to, testkit.Payload(1000), false))
}
