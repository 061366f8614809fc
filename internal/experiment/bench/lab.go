package bench

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/experiment/result"
)

// Lab says how to set up the lab for a run.
type Lab struct {
	Fabric lab.Options
	Binary string // phost; this program by default
	Faults []Fault

	AgentArgs, ControllerArgs, TagArgs []string
}

// RunInLab builds a lab, runs the experiment in it over one transport, and
// takes it down, so that no run inherits anything from another.
func (e *Experiment) RunInLab(ctx context.Context, setup Lab, c Choice) (_ *result.Run, err error) {
	l, err := lab.New(setup.Fabric)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := setup.startHosts(ctx, l, c); err != nil {
		return nil, err
	}
	r, err := e.RunOnLab(ctx, l, setup.Faults, c.Name)
	if err != nil {
		return nil, err
	}
	setup.describe(r.Settings, c)
	return r, nil
}

// RunOnLab runs the experiment in a lab whose hosts have servers on ControlPort.
func (e *Experiment) RunOnLab(ctx context.Context, l *lab.Lab, faults []Fault, transport string) (*result.Run, error) {
	schedule, err := newSchedule(l, faults)
	if err != nil {
		return nil, err
	}
	var before map[string]int64
	fabric := labFabric(l)
	fabric.OnStart = func(zero time.Time) (err error) {
		schedule.start(zero)
		before, err = portCounters(l)
		return err
	}
	r, err := e.Run(ctx, fabric, transport)
	faultErr := schedule.stop()
	if err != nil {
		return nil, err
	}
	after, statsErr := portCounters(l)
	for name, n := range after {
		r.Counters[name] = n - before[name]
	}
	if err := errors.Join(l.Verify(), faultErr, statsErr); err != nil {
		r.Invalid = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	describeFabric(r.Settings, l.Options)
	return r, nil
}

func controlAddr(h *lab.Host) string { return netip.AddrPortFrom(h.Addr, ControlPort).String() }

// labFabric dials each server from its own host, so that control messages
// neither load the fabric nor suffer from its faults.
func labFabric(l *lab.Lab) Fabric {
	f := Fabric{Kind: "lab", Dial: func(ctx context.Context, host int) (conn net.Conn, err error) {
		err = l.Hosts[host].Do(func() error {
			conn, err = new(net.Dialer).DialContext(ctx, "tcp", controlAddr(l.Hosts[host]))
			return err
		})
		return conn, err
	}}
	for _, h := range l.Hosts {
		f.Servers = append(f.Servers, controlAddr(h))
	}
	return f
}

// portCounters sums the ports' drops by the kind of node, and their ECN marks.
// It also has the Ethernet frames that were sent to the flows' host 0.
func portCounters(l *lab.Lab) (map[string]int64, error) {
	ports, err := l.Stats()
	counters := map[string]int64{}
	for _, p := range ports {
		counters[result.DropsPrefix+nodeKind(p.Node)+"_to_"+nodeKind(p.To)] += int64(p.Total().Drops)
		counters["ecn_marks"] += int64(p.Marks)
		if p.To == l.Hosts[0].Name {
			counters["host0_frames"], counters["host0_frame_bytes"] = int64(p.Total().Packets), int64(p.Total().Bytes)
		}
	}
	return counters, err
}

func nodeKind(name string) string {
	if kind := strings.TrimRight(name, "0123456789"); kind != "h" {
		return kind
	}
	return "host"
}

func describeFabric(settings map[string]string, o lab.Options) {
	settings["lab"], settings["queue"] = o.String(), o.Queue.String()
	if !o.Direct && !o.Unshaped {
		settings["switch_queues"], settings["host_queues"] = o.SwitchQueues, o.HostQueues
	}
	if o.Loss > 0 {
		settings["loss"] = strconv.FormatFloat(o.Loss, 'f', -1, 64)
	}
	if o.ECN > 0 {
		settings["ecn"] = o.ECN.String()
	}
}

func (s Lab) describe(settings map[string]string, c Choice) {
	if c.usesAgents() && len(s.AgentArgs) > 0 {
		settings["agent"] = strings.Join(s.AgentArgs, " ")
	}
	if c.Controller && len(s.ControllerArgs) > 0 {
		settings["controller"] = strings.Join(s.ControllerArgs, " ")
	}
	if c.Tag && len(s.TagArgs) > 0 {
		settings["tag"] = strings.Join(s.TagArgs, " ")
	}
	for i, f := range s.Faults {
		settings["fault"+strconv.Itoa(i+1)] = f.text
	}
}
