package service

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the calls and the faults")
	length = flag.Duration("length", 0, "soak for this long, under a light load (by default, a short and dense run)")
)

const (
	// linkRate leaves bytes on their way when a program exits.
	linkRate = "link_rate=1gbit"
	callers  = 6
	poolSize = 100
	// deliveryTime is how long after a program's last call its bytes may still be on their way.
	deliveryTime = 2*longPause + time.Second
	// spareMB is how much more than when it was new an idle process may keep: code that has run, and the runtime's own tables.
	spareMB = 16
	// scrapeGoroutines is how many the request for their number may itself add.
	scrapeGoroutines = 3
)

// pace is how hard the model works.
type pace struct {
	length, rest, restartEvery time.Duration
	settings                   []string
}

// flow is what both ends saw of one plan. The model's lock guards it.
type flow struct {
	*plan
	claims
	began, ended time.Time // at the caller
	servedAt     time.Time
	served, got  int
	end          error // nil for an end of file
}

type restart struct {
	host         int
	signal       syscall.Signal
	began, ended time.Time
}

type model struct {
	t       *testing.T
	agents  []*agent
	faults  [hosts]sync.Mutex // one at a time for each agent
	pausing sync.Mutex
	running sync.WaitGroup
	pauses  atomic.Int64

	mu       sync.Mutex
	flows    []*flow // by id
	restarts []restart
	failures map[string][]string // by kind
}

// TestModel makes random calls through agents that pause and restart. It checks that no reported
// success was false, that no call outlived its deadline, and that every resource comes back.
// The seed fixes each stream's calls and the order of restarts, but not how they interleave.
func TestModel(t *testing.T) {
	p := pace{length: 8 * time.Second, rest: 5 * time.Millisecond, restartEvery: 3 * time.Second, settings: []string{linkRate, "drain=1s"}}
	if *length > 0 {
		p = pace{length: *length, rest: 200 * time.Millisecond, restartEvery: 30 * time.Second, settings: []string{linkRate}}
	}
	m := &model{t: t, agents: startAgents(t, hosts, p.settings...), failures: map[string][]string{}}
	for _, a := range m.agents {
		l, err := a.client.Listen(t.Context(), modelPort)
		testkit.Check(t, err)
		go m.serve(a, l)
	}
	before, err := m.usage()
	testkit.Check(t, err)

	ctx, cancel := context.WithTimeout(t.Context(), p.length)
	defer cancel()
	for range callers {
		m.repeat(ctx, p.rest, m.call)
	}
	r := rand.New(rand.NewPCG(*seed, 0))
	m.repeat(ctx, p.restartEvery, func() { m.restart(r.IntN(hosts - 1)) })
	m.repeat(ctx, p.rest, func() { m.holdPool(ctx, p.restartEvery) })
	m.repeat(ctx, time.Second, runtime.GC) // for the Conns that are dropped
	m.running.Wait()

	m.awaitIdle(before)
	m.judge()
}

func (m *model) repeat(ctx context.Context, rest time.Duration, f func()) {
	m.running.Go(func() {
		for sleep(ctx, rest); ctx.Err() == nil; sleep(ctx, rest) {
			f()
		}
	})
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

// fail records a failure, whose kind is the text before the colon.
func (m *model) fail(format string, args ...any) {
	kind, detail, _ := strings.Cut(fmt.Sprintf(format, args...), ": ")
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failures[kind] = append(m.failures[kind], detail)
}

func (m *model) call() {
	m.mu.Lock()
	f := &flow{plan: newPlan(*seed, uint64(len(m.flows))), began: time.Now()}
	m.flows = append(m.flows, f)
	m.mu.Unlock()
	a, c := m.agents[f.from], caller{plan: f.plan, progress: func(*claims) {}}
	switch {
	case f.ownProcess:
		c.claims = m.callInProcess(f.plan)
	case f.ownClient:
		c.run(&client.Client{Socket: a.socket}, func() { m.pause(f.from, f.pause) })
	default:
		c.run(a.client, func() {})
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	f.claims, f.ended = c.claims, time.Now()
}

func (m *model) callInProcess(p *plan) (last claims) {
	var out bytes.Buffer
	cmd := program("flow", flowArgument{p.Seed, p.ID, m.agents[p.from].socket})
	cmd.Stdout = &out
	if err := cmd.Start(); err != nil {
		m.fail("could not start a program: %v", err)
		return last
	}
	if p.killAfter > 0 {
		defer time.AfterFunc(p.killAfter, func() { _ = cmd.Process.Kill() }).Stop()
	}
	if err := cmd.Wait(); err != nil && p.killAfter == 0 {
		m.fail("a program crashed: %v", err)
	}
	for lines := json.NewDecoder(&out); lines.Decode(&last) == nil; {
		last.Aborted = last.Aborted || last.Ending && !last.Closed && last.Written < last.Taken
	}
	return last
}

// pause stops an agent for a while, unless it is restarting. One pauses at a time,
// or two in a row could add up to a timeout, which no call has caused.
func (m *model) pause(host int, d time.Duration) {
	if d == 0 || !m.pausing.TryLock() {
		return
	}
	if !m.faults[host].TryLock() {
		m.pausing.Unlock()
		return
	}
	m.pauses.Add(1)
	m.agents[host].signal(syscall.SIGSTOP)
	m.running.Go(func() {
		defer m.pausing.Unlock()
		defer m.faults[host].Unlock()
		time.Sleep(d)
		m.agents[host].signal(syscall.SIGCONT)
		time.Sleep(d / 2)
	})
}

// restart is by turns orderly and not.
func (m *model) restart(host int) {
	m.faults[host].Lock()
	defer m.faults[host].Unlock()
	a, r := m.agents[host], restart{host: host, signal: syscall.SIGTERM, began: time.Now()}
	if len(m.restarts)%2 == 1 {
		r.signal = syscall.SIGKILL
	}
	a.stop(r.signal)
	err := errors.Join(a.start(), eventually(func() error {
		if load, err := a.load(); err != nil || load.Listeners == 0 {
			return errors.Join(errors.New("nobody listens"), err)
		}
		return nil
	}))
	if err != nil {
		m.fail("an agent did not come back: %v", err)
	}
	r.ended = time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.restarts = append(m.restarts, r)
}

// holdPool keeps streams open and silent for a while, as a pool of connections does.
func (m *model) holdPool(ctx context.Context, d time.Duration) {
	for i := range poolSize {
		if conn, err := m.agents[i%hosts].client.Dial(ctx, m.agents[i/hosts%hosts].address(modelPort)); err == nil {
			defer conn.Close()
		}
	}
	sleep(ctx, d)
}

func (m *model) serve(a *agent, l net.Listener) {
	ctx := m.t.Context()
	for ctx.Err() == nil {
		stop := context.AfterFunc(ctx, func() { l.Close() })
		conn, err := l.Accept()
		if stop(); err == nil {
			go m.answer(conn.(*client.Conn))
		} else if ctx.Err() == nil {
			m.fail("a listener failed when its agent restarted: %v", err)
			l.Close()
			_ = eventually(func() error { // so that the model can go on
				again, err := a.client.Listen(ctx, modelPort)
				if err == nil {
					l = again
				}
				return err
			})
		}
	}
}

func (m *model) answer(conn *client.Conn) {
	defer conn.Close()
	var id uint64
	if binary.Read(conn, binary.BigEndian, &id) != nil {
		_ = conn.Abort()
		return
	}
	m.mu.Lock()
	f := m.flows[id]
	f.served++
	m.mu.Unlock()
	p, got := f.plan, 8
	end := verify(conn, id, p.readDelay, &got)
	m.mu.Lock()
	f.got, f.end, f.servedAt = got, end, time.Now()
	m.mu.Unlock()
	if end == nil && p.ending == awaitsReply {
		_, end = io.Copy(conn, bytes.NewReader(content(make([]byte, p.reply), id, 0)))
	}
	if end != nil {
		_ = conn.Abort()
	}
}

// restarted reports whether an agent was restarted, and so may have lost bytes, during a flow.
func (m *model) restarted(f *flow, counts func(restart) bool) bool {
	until := f.ended.Add(deliveryTime)
	if f.served > 0 {
		until = f.servedAt
	}
	return slices.ContainsFunc(m.restarts, func(r restart) bool { return counts(r) && r.ended.After(f.began) && r.began.Before(until) })
}

// judgeFlow holds a flow to the table "What a result proves" in docs/reliability.md. It reports whether no restart excused it.
func (m *model) judgeFlow(f *flow) (strict bool) {
	for _, failure := range f.Failures {
		m.fail("%s (stream %d)", failure, f.ID)
	}
	farKilled := m.restarted(f, func(r restart) bool { return r.host == f.to && r.signal == syscall.SIGKILL })
	strict = f.port == modelPort && !f.Aborted && !m.restarted(f, func(r restart) bool { return r.host == f.to || r.host == f.from })
	whole, kind := f.served > 0 && f.end == nil, ""
	switch {
	case errors.Is(f.end, errWrongByte) || f.served > 1:
		kind = "wrong or repeated bytes"
	case f.served > 0 && f.servedAt.IsZero() && f.ending == leaves:
		kind = "a Conn that was dropped never ended"
	case f.served > 0 && f.servedAt.IsZero():
		kind = "a stream never ended"
	case whole && (!f.Ending || f.got != f.Taken):
		kind = "a false end of file"
	case f.got < f.Flushed && !farKilled:
		kind = "Flush succeeded for bytes that were lost"
	case strict && f.Closed && !whole && f.Taken >= 8:
		kind = "Close succeeded for bytes that were lost"
	case strict && f.got < f.Written && f.ownProcess:
		kind = "Write succeeded for bytes that were lost when the program exited"
	case strict && f.got < f.Written:
		kind = "Write succeeded for bytes that were lost"
	default:
		return strict
	}
	m.fail("%s: stream %d claimed %+v; its server read %d bytes and then %v", kind, f.ID, f.claims, f.got, f.end)
	return strict
}

func (m *model) judge() {
	var strict, programs, bytes int
	m.mu.Lock()
	flows := make([]flow, len(m.flows))
	for i, f := range m.flows {
		flows[i] = *f
	}
	m.mu.Unlock()
	for _, f := range flows {
		if bytes += f.got; m.judgeFlow(&f) {
			strict++
		}
		if f.ownProcess {
			programs++
		}
	}
	m.t.Logf("seed %d: %d streams, of which %d had to arrive and %d were of programs that exited or were killed; %d MB, %d pauses, %d restarts",
		*seed, len(flows), strict, programs, bytes/1e6, m.pauses.Load(), len(m.restarts))
	if strict == 0 {
		m.t.Error("no stream had to arrive, so the run proves nothing")
	}
	direct, err := m.agents[hosts-1].direct()
	if err != nil || direct.SentBytes == 0 || direct.ReceivedBytes == 0 {
		m.t.Errorf("no bytes took the direct path: %+v, %v", direct, err)
	}
	m.t.Logf("the direct paths of the last agent: %+v", direct)
	m.mu.Lock()
	defer m.mu.Unlock()
	for kind, details := range m.failures {
		m.t.Errorf("%s, %d times. The first: %s", kind, len(details), details[0])
	}
}

// usage returns that of each agent, and last that of this process, which holds the clients.
func (m *model) usage() (all []usage, err error) {
	for _, a := range m.agents {
		u, err := a.usage()
		if err != nil {
			return nil, err
		}
		all = append(all, u)
	}
	own, err := processUsage(os.Getpid())
	own.Goroutines = runtime.NumGoroutine()
	return append(all, own), err
}

func (m *model) awaitIdle(before []usage) {
	var after []usage
	err := eventually(func() (err error) {
		time.Sleep(200 * time.Millisecond)
		debug.FreeOSMemory()
		for _, a := range m.agents {
			if load, err := a.load(); err != nil || load.Streams+load.Buffered > 0 {
				return errors.Join(fmt.Errorf("streams were left: %s holds %+v", a.ip, load), err)
			}
		}
		after, err = m.usage()
		for i, u := range after {
			b := before[i]
			if i == hosts { // the model's records, at about 1 KB a stream
				b.ResidentMB += len(m.flows) / 1000
			} else {
				b.Goroutines += scrapeGoroutines
			}
			if u.ResidentMB > b.ResidentMB+spareMB || u.Descriptors > b.Descriptors || u.Goroutines > b.Goroutines || u.Mappings > b.Mappings {
				return fmt.Errorf("resources were not given back: process %d holds %+v, and began with %+v", i+1, u, before[i])
			}
		}
		return err
	})
	if err != nil {
		m.fail("%v", err)
	}
	m.t.Logf("the three agents and the clients began with %+v", before)
	m.t.Logf("and ended with %+v", after)
}
