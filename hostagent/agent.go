// Package hostagent is the agent: it carries the streams of one host over UDP,
// and schedules them for that host's link. `phost agent` runs one for all
// programs. A Go program can also run its own, and then needs no daemon:
//
//	agent, err := hostagent.Start(hostagent.Config{Listen: "198.18.1.2"})
//	defer agent.Close()
//	conn, err := agent.Client().Dial(ctx, "198.18.2.2:9000")
package hostagent

import (
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"slices"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/device"
	"github.com/phost-transport/phost/hostagent/internal/ratelog"
	"github.com/phost-transport/phost/hostagent/internal/sched"
	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/internal/linux/netif"
	"github.com/phost-transport/phost/internal/linux/udp"
	"github.com/phost-transport/phost/wire"
)

// Agent is a running agent. Its methods are safe for concurrent use.
type Agent struct {
	loop      *loop
	socket    *udp.Conn
	device    *device.Watcher
	priority  *sched.Priority // nil unless the agent is standalone
	client    *client.Client
	log       *ratelog.Logger
	logLevel  slog.LevelVar
	namespace netif.Namespace
	place     uint64

	ctx       context.Context // ends when the agent closes
	cancel    context.CancelFunc
	running   sync.WaitGroup
	cleanups  []func() error
	close     func() error
	reloading sync.Mutex // taken before the device watcher's lock, and that before the loop's

	// The loop's lock guards the rest.
	set            *settings.Settings
	link           device.State
	warnedOfBuffer bool
	warnedOfAddr   string
}

// Client returns the client that dials and listens through this agent, with no socket in between.
func (a *Agent) Client() *client.Client { return a.client }

// Reload changes the settings, and reads the key file again, without disturbing
// any stream. After an error the old settings are still in force.
func (a *Agent) Reload(c Config) error {
	set, err := c.withDefaults().check()
	if err != nil {
		return err
	}
	a.reloading.Lock()
	defer a.reloading.Unlock()
	if err := a.reloadCarrier(set); err != nil {
		return err
	}
	if err := a.apply(set); err != nil {
		return err
	}
	if a.priority != nil {
		a.priority.Configure(set.WantedNice())
	}
	a.device.Configure(set.Device())
	_ = a.device.Inspect() // a failure is logged, and tried again later
	return nil
}

// apply puts new settings into effect in the parts that the loop drives.
func (a *Agent) apply(set *settings.Settings) error {
	l := a.loop
	l.Lock()
	defer l.Unlock()
	if l.stopped {
		return wire.CodeShutdown
	}
	set.Standalone = a.set.Standalone
	a.set = set
	a.logLevel.Set(set.Level)
	l.busyPoll = set.Spin
	l.programs.Configure(set.Local())
	l.datapath.Configure(set.Datapath())
	l.controller.Configure(set.ControllerLink())
	l.configureEngine(a.params())
	a.warnIfExposed()
	return nil
}

// Close stops the agent at once. Unfinished streams fail at both ends.
func (a *Agent) Close() error { return a.close() }

func (a *Agent) stop() (err error) {
	a.loop.stop()
	a.cancel()
	a.running.Wait()
	for _, cleanup := range slices.Backward(a.cleanups) {
		err = errors.Join(err, cleanup())
	}
	a.namespace.Close()
	return err
}

// releaseMemory gives memory back to the system once a load has passed: when many
// streams have opened or ended since it last did, and few in the latest interval.
func (a *Agent) releaseMemory() {
	const interval, manyStreams, fewStreams = 2 * time.Second, 1000, 20
	for released, before := uint64(0), uint64(0); ; {
		select {
		case <-a.ctx.Done():
			return
		case <-time.After(interval):
		}
		l := a.loop
		l.Lock()
		changes := 2*(l.engine.Stats.Dialed+l.engine.Stats.Accepted) - uint64(l.programs.Load().Streams)
		l.Unlock()
		if changes <= before+fewStreams && changes > released+manyStreams {
			released = changes
			debug.FreeOSMemory()
		}
		before = changes
	}
}
