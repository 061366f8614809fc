package service

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"slices"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

const (
	hosts      = 3 // the last one's agent is never restarted, so that a leak would add up
	modelPort  = 9000
	closedPort = 9001
	// lateness is how far beyond its deadline a call may return on a busy machine. An agent's long pause is longer.
	lateness  = time.Second
	longPause = 2 * time.Second
	// ringWrites is more writes than the ring between a client and its agent holds.
	ringWrites = 6000
	// directAfter is enough flows for a stream to get a direct path, and use it.
	directAfter = 12
)

type ending int

const (
	closes ending = iota
	awaitsReply
	aborts
	leaves // by exiting, or by dropping the Conn
)

// plan is what a program does with one stream, and its server. It follows from the seed and the id alone.
type plan struct {
	Seed, ID       uint64
	from, to, port int
	ownClient      bool
	ownProcess     bool
	killAfter      time.Duration // of that process; 0 for never
	pause          time.Duration // of its agent, once the stream is open
	timeout        time.Duration // of each call
	writes         []write
	ending         ending
	readDelay      time.Duration // of the server, before each read
	reply          int
}

type write struct {
	size, times     int
	announce, flush bool
	after           time.Duration
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func newPlan(seed, id uint64) *plan {
	const ms = time.Millisecond
	r := rand.New(rand.NewPCG(seed, id))
	size := func() int { return 1 + r.IntN(pick(r, 20, 1000, 8192, 70_000, 70_000, 400_000, 2_000_000)) }
	p := &plan{
		Seed: seed, ID: id, from: r.IntN(hosts), to: r.IntN(hosts), port: modelPort, ownClient: r.IntN(4) == 0, ownProcess: r.IntN(8) == 0,
		timeout: pick(r, 2*ms, 50*ms, 500*ms, 5000*ms, 5000*ms), ending: pick(r, closes, closes, awaitsReply, awaitsReply, aborts, leaves),
		readDelay: pick(r, 0, 0, 0, 0, 0, 3*ms), reply: size(),
	}
	for range 1 + r.IntN(3) {
		p.writes = append(p.writes, write{size: size(), times: 1, announce: r.IntN(2) == 0, flush: r.IntN(4) == 0, after: pick(r, 0, 0, 0, 0, ms, 100*ms)})
	}
	if r.IntN(3) == 0 { // small flows earn a direct path, on which the others then begin and end
		events := slices.Repeat([]write{{size: 1 + r.IntN(3000), times: 1, announce: r.IntN(2) == 0, flush: true}}, directAfter)
		p.writes = slices.Concat(events, p.writes[1:], []write{{size: 1 + r.IntN(5000), times: r.IntN(4), after: pick(r, 0, 10*ms)}})
	}
	switch n := r.IntN(100); {
	case p.ownProcess:
		p.ending, p.killAfter = pick(r, closes, leaves, leaves), pick(r, 0, 0, time.Duration(1+r.IntN(30))*ms)
	case n < 5:
		p.port = closedPort
	case n < 9:
		p.writes = []write{{size: 1 + r.IntN(20), times: ringWrites}}
		p.pause, p.ownClient, p.ending = pick(r, 400*ms, longPause), true, closes
		p.timeout = pick(r, 300*ms, 5000*ms)
	}
	return p
}

// pattern holds what streams carry. Its length is prime, so that a misplaced block shows.
var pattern = testkit.Payload(1_000_003)

// content fills b with a stream's bytes from an offset on. The first eight are its id.
func content(b []byte, id uint64, offset int) []byte {
	for n := 0; n < len(b); {
		n += copy(b[n:], pattern[(int(id)*7919+offset+n)%len(pattern):])
	}
	if offset < 8 {
		copy(b, binary.BigEndian.AppendUint64(nil, id)[offset:])
	}
	return b
}

// claims is what a program's calls have reported.
type claims struct {
	Taken    int  // bytes that Write counted, even with an error
	Written  int  // as of the last Write that succeeded
	Flushed  int  // as of the last Flush that did
	Ending   bool // Close or CloseWrite was called
	Closed   bool // and succeeded
	Aborted  bool
	Failures []string
}

// caller carries out a plan.
type caller struct {
	*plan
	claims
	conn     *client.Conn
	progress func(*claims)
}

// call makes one call under the plan's timeout, and checks that it keeps to that.
func (c *caller) call(name string, f func(ctx context.Context) error) error {
	deadline := time.Now().Add(c.timeout)
	ctx, cancel := context.WithDeadline(context.Background(), deadline)
	defer cancel()
	if c.conn != nil {
		_ = c.conn.SetDeadline(deadline)
	}
	err := f(ctx)
	if late := time.Since(deadline); late > lateness {
		c.fail("outlived its deadline: %s by %v", name, late)
	}
	return err
}

func (c *caller) fail(format string, args ...any) {
	c.Failures = append(c.Failures, fmt.Sprintf(format, args...))
}

// run calls opened once the stream is open. It stops writing at the first error.
func (c *caller) run(through *client.Client, opened func()) {
	err := c.call("Dial", func(ctx context.Context) (err error) {
		c.conn, err = through.Dial(ctx, fmt.Sprintf("127.0.0.%d:%d", c.to+1, c.port))
		return err
	})
	if err != nil {
		return
	}
	opened()
	for _, w := range slices.Concat([]write{{size: 8, times: 1}}, c.writes) {
		if err == nil {
			err = c.write(w)
		}
	}
	c.end(err == nil)
	c.progress(&c.claims)
}

func (c *caller) write(w write) (err error) {
	time.Sleep(w.after)
	if w.announce {
		err = c.conn.Announce(int64(w.size * w.times))
	}
	buffer := make([]byte, w.size)
	for i := 0; i < w.times && err == nil; i++ {
		err = c.call("Write", func(context.Context) error {
			n, err := c.conn.Write(content(buffer, c.ID, c.Taken))
			if c.Taken += n; err == nil {
				c.Written = c.Taken
			}
			return err
		})
	}
	if err == nil && w.flush {
		if err = c.call("Flush", c.conn.Flush); err == nil {
			c.Flushed = c.Taken
		}
	}
	c.progress(&c.claims)
	return err
}

func (c *caller) end(healthy bool) {
	closeConn := func(context.Context) error { return c.conn.Close() }
	switch {
	case c.port == closedPort:
		err := c.call("Read", func(context.Context) error { return verify(c.conn, c.ID, 0, new(int)) })
		if closed := c.call("Close", closeConn) == nil; closed && errors.Is(err, client.ErrNoListener) && c.Taken > 0 {
			c.fail("Close hid a known loss: %d bytes to a closed port", c.Taken)
		}
	case c.ending == leaves:
	case c.ending == aborts:
		c.Aborted = true
		_ = c.call("Abort", func(context.Context) error { return c.conn.Abort() })
	case c.ending == awaitsReply && healthy:
		c.Ending = true
		c.Closed = c.call("CloseWrite", func(context.Context) error { return c.conn.CloseWrite() }) == nil
		c.readReply()
		_ = c.call("Close", closeConn)
	default:
		c.Ending = true
		c.progress(&c.claims)
		c.Closed = c.call("Close", closeConn) == nil
		c.Aborted = !healthy && !c.Closed // as Close does with an unfinished flow
	}
}

func (c *caller) readReply() {
	var got int
	err := c.call("Read", func(context.Context) error { return verify(c.conn, c.ID, 0, &got) })
	if errors.Is(err, errWrongByte) || err == nil && got != c.reply {
		c.fail("a false reply: %d of %d bytes, and then %v", got, c.reply, err)
	}
}

var errWrongByte = errors.New("a wrong byte")

// verify reads a stream from offset *got to its end, and returns nil for an end of file.
func verify(conn net.Conn, id uint64, delay time.Duration, got *int) error {
	buffer, want := make([]byte, 64<<10), make([]byte, 64<<10)
	for {
		time.Sleep(delay)
		n, err := conn.Read(buffer)
		if !slices.Equal(buffer[:n], content(want[:n], id, *got)) {
			return errWrongByte
		}
		if *got += n; errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

type flowArgument struct {
	Seed, ID uint64
	Socket   string
}

// runFlowProgram carries out one plan, prints its claims as it goes, and exits at once.
func runFlowProgram(argument []byte) error {
	var a flowArgument
	if err := json.Unmarshal(argument, &a); err != nil {
		return err
	}
	out := json.NewEncoder(os.Stdout)
	c := caller{plan: newPlan(a.Seed, a.ID), progress: func(c *claims) { _ = out.Encode(c) }}
	c.run(&client.Client{Socket: a.Socket}, func() {})
	os.Exit(0)
	return nil
}
