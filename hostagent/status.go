package hostagent

import (
	"net/http"

	"github.com/phost-transport/phost/hostagent/internal/monitor"
	"github.com/phost-transport/phost/internal/status"
)

// snapshot copies the state of every part, and with lists the peers and streams.
func (a *Agent) snapshot(lists bool) *monitor.Snapshot {
	l := a.loop
	carrying := l.carrier.Status()
	l.Lock()
	defer l.Unlock()
	s := &monitor.Snapshot{
		Now: l.clock.Now, NotReady: a.notReady(), Settings: a.set, Link: a.linkStatus(),
		Thresholds: l.engine.Params().Unsized.Thresholds, Controller: l.controller.Status(),
		Programs: l.programs.Load(), Direct: l.programs.Direct(), Load: l.engine.Load(), Engine: l.engine.Stats, Measured: l.engine.Info(),
		Datapath: l.datapath.Counters(), Completions: l.completions, Carrying: carrying,
	}
	if !l.stopped {
		s.KernelDrops = new(a.socket.Drops())
	}
	if lists {
		s.ListPeers(l.engine)
	}
	return s
}

func (a *Agent) status(lists bool) *status.Status {
	s := a.snapshot(lists).Status()
	if a.priority != nil {
		s.Scheduling = new(a.priority.Status())
	}
	return s
}

func (a *Agent) notReady() string {
	if a.loop.programs.Draining() {
		return status.ShuttingDown
	}
	return a.link.Problem
}

func (a *Agent) routes(pprof bool) http.Handler {
	return monitor.Routes(monitor.Source{
		Snapshot: func() *monitor.Snapshot { return a.snapshot(false) },
		NotReady: func() string {
			a.loop.Lock()
			defer a.loop.Unlock()
			return a.notReady()
		},
	}, pprof)
}
