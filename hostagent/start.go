package hostagent

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"

	"github.com/phost-transport/phost/hostagent/internal/carrying"
	"github.com/phost-transport/phost/hostagent/internal/clock"
	"github.com/phost-transport/phost/hostagent/internal/controllerlink"
	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/device"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/monitor"
	"github.com/phost-transport/phost/hostagent/internal/ratelog"
	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/hostagent/internal/sched"
	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/linux/netif"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/internal/process/buildinfo"
)

// Start starts an agent in the calling thread's network namespace. If its
// address or interface does not exist yet, it waits for that in the background.
func Start(c Config) (*Agent, error) {
	set, err := c.withDefaults().check()
	if err != nil {
		return nil, err
	}
	a := &Agent{set: set, link: device.Unknown, namespace: netif.Current()}
	a.place = placeOf(a.namespace, set)
	a.logLevel.Set(set.Level)
	if c.Logger == nil {
		c.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &a.logLevel}))
	}
	a.loop = &loop{clock: clock.New(), timerAt: engine.Never, deadline: engine.Never}
	a.log = ratelog.New(c.Logger, a.loop.clock)
	a.ctx, a.cancel = context.WithCancel(context.Background())
	a.close = sync.OnceValue(a.stop)
	for _, open := range []func(*settings.Settings) error{a.openPriority, a.openLoop, a.openDevice, a.openController, a.openMetrics, a.openCarrier, a.openSocket} {
		if err := open(set); err != nil {
			return nil, errors.Join(err, a.Close())
		}
	}
	if set.Standalone {
		a.running.Go(a.releaseMemory)
	}
	a.logStart(set)
	return a, nil
}

// onClose has f called once the agent's goroutines have ended, in reverse order.
func (a *Agent) onClose(f func()) {
	a.cleanups = append(a.cleanups, func() error {
		f()
		return nil
	})
}

func (a *Agent) openPriority(set *settings.Settings) error {
	if set.Standalone {
		a.priority = sched.NewPriority()
		a.priority.Configure(set.WantedNice())
		a.running.Go(func() { a.priority.Run(a.ctx) })
	}
	return nil
}

// listenUDP is replaced by tests that want the buffers of another kernel.
var listenUDP = udp.Listen

func (a *Agent) openLoop(set *settings.Settings) (err error) {
	l := a.loop
	a.socket, err = listenUDP(udp.Options{Addr: set.Addr, Port: uint16(set.Port), Paths: set.SourcePorts(), Offload: !set.DisableOffload})
	if err != nil {
		return err
	}
	a.onClose(a.socket.Close)
	if l.poller, err = udp.NewPoller(set.Standalone); err != nil {
		return err
	}
	a.onClose(l.poller.Close)
	l.socketFD = a.socket.FD()
	if err := l.poller.Add(l.socketFD, networkID); err != nil {
		return err
	}
	l.relay, err = relay.New(l.poller, relayID)
	if err != nil {
		return err
	}
	a.assemble(a.socket, l, random)
	l.carrier = carrying.New(carrying.Options{
		Client: l.programs.CarrierClient(), Namespace: a.namespace, Log: a.log.Logger, Relay: l.relay,
	})
	a.onClose(l.datapath.Close)
	a.onClose(l.controller.Close)
	a.client = l.programs.Client(local.Credentials{UID: os.Geteuid(), PID: os.Getpid()})
	a.running.Go(l.run)
	return nil
}

// assemble makes the engine and the parts that the loop's lock guards, and connects them to each other.
func (a *Agent) assemble(socket datapath.Socket, driver local.Loop, random func() uint64) {
	l, set := a.loop, a.set
	a.device = device.New(device.Options{Namespace: a.namespace, Peers: a.peerAddrs, Report: a.linkSeen}, set.Device())
	l.newPeer = a.device.Wake
	store := &app{completions: &l.completions}
	l.engine = engine.New(l.clock.Now, a.params(), store, random)
	programs := local.New(local.Options{
		Engine: l.engine, Loop: driver, Poller: l.poller, Clock: l.clock, Log: a.log,
		Status: func() any { return a.status(true) },
	}, set.Local())
	l.programs = programs
	l.datapath = datapath.New(datapath.Options{
		Engine: l.engine, Socket: socket, Clock: l.clock, Log: a.log, Workers: set.Workers,
		Outbound: local.Outbound,
		Explain:  programs.ExplainSilence,
	}, set.Datapath())
	l.controller = controllerlink.New(controllerlink.Options{
		Engine: l.engine, Loop: driver, Poller: l.poller, EventID: controllerID, Namespace: a.namespace, Clock: l.clock, Log: a.log,
	}, set.ControllerLink())
	store.Programs, store.datapath = programs, l.datapath
	l.standalone, l.busyPoll = set.Standalone, set.Spin
}

// app is the engine's App. It takes bytes from the data path to the programs.
type app struct {
	*local.Programs
	datapath    *datapath.Path
	completions *monitor.Completions
}

func (a *app) Store(s *engine.Stream, from, to int64) bool {
	offset, payload := a.datapath.Payload()
	return a.Programs.Store(s, from, to, offset, payload)
}

func (a *app) Completed(_ *engine.Stream, bytes, duration int64) { a.completions.Add(bytes, duration) }

func random() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return binary.NativeEndian.Uint64(b[:])
}

func (a *Agent) openDevice(*settings.Settings) error {
	a.cleanups = append(a.cleanups, a.device.Close)
	a.onClose(a.device.WakeOnChanges())
	if err := a.device.Inspect(); err != nil {
		return err
	}
	watcher := a.device
	a.running.Go(func() { watcher.Run(a.ctx) })
	return nil
}

func (a *Agent) openController(*settings.Settings) error {
	link := a.loop.controller
	a.running.Go(func() { link.Run(a.ctx) })
	return nil
}

// openMetrics lets only the default address be taken, so that a second agent on a machine needs no flag for it.
func (a *Agent) openMetrics(set *settings.Settings) error {
	if set.MetricsAddr() == settings.Off {
		return nil
	}
	listener, err := net.Listen("tcp", set.MetricsAddr())
	if err != nil && set.Metrics == "" {
		a.log.Warn("serving no metrics: choose an address with --metrics", "error", err)
		return nil
	}
	if err != nil {
		return fmt.Errorf("serve metrics: %w", err)
	}
	routes := a.routes(set.Pprof)
	a.running.Go(func() { monitor.Serve(a.ctx, listener, routes) })
	return nil
}

func (a *Agent) openSocket(set *settings.Settings) error {
	if set.SocketPath() == settings.Off {
		return nil
	}
	server, err := local.Serve(a.loop.programs, a.loop.relay, set.SocketPath(), set.Group)
	if err == nil {
		a.onClose(server.Close)
	}
	return err
}

func (a *Agent) logStart(set *settings.Settings) {
	a.log.Info("agent started", "version", buildinfo.Version(), "listen", set.ListenText(), "port", set.Port,
		"socket", set.SocketPath(), "metrics", set.MetricsAddr())
	if len(set.CarryPorts) > 0 {
		a.log.Info("carrying TCP connections", "to", set.CarryTo, "ports", set.CarryPorts)
	}
	if set.Keys == nil {
		a.log.Info("no key file: the agent trusts its network, and sends in the clear", "peers", set.Peers)
	} else {
		a.log.Info("encrypting all packets", "keys", set.Keys.Fingerprints())
	}
}
