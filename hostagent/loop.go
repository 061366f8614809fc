package hostagent

import (
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/carrying"
	"github.com/phost-transport/phost/hostagent/internal/clock"
	"github.com/phost-transport/phost/hostagent/internal/controllerlink"
	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/monitor"
	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/busypoll"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/wire"
)

// The poller's events. Every one from 0 up is a session's socket.
const (
	networkID    = udp.TimerID - 1
	controllerID = networkID - 1
	relayID      = controllerID - 1 // and all below it
)

// loop drives the engine and the parts around it. Its lock guards them all,
// and whoever holds it may take a turn.
type loop struct {
	mu          sync.Mutex
	clock       *clock.Clock
	engine      *engine.Engine
	datapath    *datapath.Path
	programs    *local.Programs
	controller  *controllerlink.Link
	carrier     *carrying.Carrier // needs no lock
	relay       *relay.Relay      // the same
	completions monitor.Completions

	newPeer      func() // is told, since the peer may be behind another link
	associations uint64

	poller     *udp.Poller
	socketFD   int
	standalone bool
	busyPoll   time.Duration

	readable bool  // datagrams may be waiting
	polledAt int64 // when the network was last looked at while busy polling
	deadline int64 // of the next turn
	timerAt  int64
	daemon   daemonPolling
	caller   callerPolling
	stopped  bool
}

// Lock takes the loop and reads the clock.
func (l *loop) Lock() {
	l.mu.Lock()
	l.clock.Tick()
}

// Unlock lets go of the loop.
func (l *loop) Unlock() { l.mu.Unlock() }

// run is the loop's goroutine.
func (l *loop) run() {
	defer l.relay.Close()
	for events := l.poller.Wait(); ; {
		l.relay.Serve(events)
		l.Lock()
		if l.stopped {
			l.Unlock()
			return
		}
		l.notice(events)
		l.expireCallerPolling()
		more := l.turn() && !l.caller.active
		more = l.serveRelay() || more
		if !more && l.standalone && l.busyPoll > 0 && l.daemon.spinner.Worthwhile() {
			if events, more = l.poll(); more {
				l.Unlock()
				continue
			}
		}
		idle, standalone := !more && l.sleep(), l.standalone
		l.Unlock()
		if idle {
			events = l.poller.Wait()
			continue
		}
		if !standalone {
			runtime.Gosched() // for the goroutines that this turn woke
		}
		events = l.poller.Check()
	}
}

// serveRelay passes on what a turn has brought for the relay's sockets, and reports
// whether there is more. The loop is unlocked meanwhile, so it may have stopped.
func (l *loop) serveRelay() (more bool) {
	if l.relay.Rest() {
		return false
	}
	l.Unlock()
	l.relay.Serve(nil)
	l.Lock()
	return !l.relay.Rest() || l.stopped
}

func (l *loop) due() bool { return l.deadline-busypoll.Soon <= l.clock.Now }

func (l *loop) notice(events []unix.EpollEvent) {
	for _, event := range events {
		switch event.Fd {
		case networkID:
			l.readable = true
		case controllerID:
			l.controller.Readable()
		case udp.TimerID:
			l.timerAt = engine.Never
		default:
			if event.Fd >= 0 {
				l.programs.Readable(event.Fd, udp.HungUp(event))
			}
		}
	}
}

// turn does a bounded amount of all that is due, and reports whether more is.
func (l *loop) turn() (more bool) {
	l.programs.ReadDirectRings()
	// What has arrived goes before timers, so that a pause here is not taken for a loss.
	if l.readable || l.deadline <= l.clock.Now {
		l.readable = l.datapath.Receive()
	}
	l.controller.Receive(l.deadline <= l.clock.Now)
	more = l.programs.ReadRings()
	more = l.datapath.Send() || more
	l.controller.Send()
	nextReport := l.programs.Report()
	l.clock.Tick()
	l.engine.PostponeTimers()
	l.deadline = min(l.engine.Deadline(l.clock.Now), l.datapath.Deadline(), nextReport)
	if n := l.engine.Stats.Associations; n != l.associations {
		l.associations = n
		l.newPeer()
	}
	return more || l.readable || l.due()
}

// sleep arranges to be woken for what comes next, unless a client has just said something.
func (l *loop) sleep() bool {
	if !l.programs.Sleep() {
		return false
	}
	switch {
	case l.caller.active: // the caller's turns meet the deadlines
		l.extendCallerPolling()
	case l.deadline < l.timerAt: // an early timer is left alone: most are never needed
		l.setTimer(l.deadline)
	}
	return true
}

func (l *loop) setTimer(at int64) {
	l.timerAt = at
	l.poller.SetTimer(at - l.clock.Now)
}

// configureEngine puts a change of the settings or of the link into effect.
func (l *loop) configureEngine(p engine.Params) {
	l.engine.Configure(l.clock.Now, p)
	l.Work()
}

// stop cuts every stream short, and has the loop's goroutine return.
func (l *loop) stop() {
	l.Lock()
	defer l.Unlock()
	l.stopped = true
	if l.engine == nil { // the agent did not get as far as making one
		return
	}
	l.programs.Drain(true)
	for peer := range l.engine.Peers() {
		for s := range peer.Streams() {
			s.Abort(l.clock.Now, wire.CodeShutdown)
		}
	}
	for i := 0; i < 64 && l.turn(); i++ { // tells peers and clients
	}
	l.programs.Close()
	l.poller.SetTimer(0)
}
