package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"time"

	"github.com/prometheus/procfs"

	"github.com/phost-transport/phost/internal/experiment/bench"
	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/input/units"
)

// unshapedRate is what agents are told of a veth pair: more than it can carry,
// so that the CPU is the limit, as it is for the other transports.
const unshapedRate = 100 * units.Gbit

// trial is one sample: a lab of its own, with fresh processes.
type trial struct {
	*options
	measure, transport string
	lab                *lab.Lab
	rate               units.Rate
	pids               []int // of the agents and servers
}

func (o *options) sample(ctx context.Context, measure, transport string, round int) (_ values, err error) {
	t := &trial{options: o, measure: measure, transport: transport, rate: unshapedRate}
	fabric := lab.Pair()
	if inLab(measure) || measure == "local" {
		fabric, t.rate = lab.Options{Hosts: 4, LinkRate: units.Gbit}, units.Gbit
	} else if measure == "routed" {
		fabric = lab.Options{Hosts: 2, Unshaped: true}
	}
	if t.lab, err = lab.New(fabric); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, t.lab.Close()) }()
	if err := t.startAgents(ctx); err != nil {
		return nil, err
	}
	if inLab(measure) {
		return t.runFanIn(ctx, uint64(round+1))
	}
	return t.runPair(ctx)
}

func (t *trial) startAgents(ctx context.Context) error {
	if t.transport != "phost" && t.transport != "keyed" {
		return nil
	}
	setup := bench.Lab{Binary: t.phost, AgentArgs: []string{"--link-rate", t.rate.String()}}
	for _, setting := range t.settings {
		setup.AgentArgs = append(setup.AgentArgs, "--set", setting)
	}
	agents, err := setup.StartAgents(ctx, t.lab, bench.Choice{Keyed: t.transport == "keyed"})
	for _, a := range agents {
		t.pids = append(t.pids, a.Process.Pid)
	}
	return err
}

// peerArgs returns the arguments that make this program a peer on h.
func (t *trial) peerArgs(h *lab.Host, server string) []string {
	p := peer{Measure: t.measure, Transport: t.transport, Addr: h.Addr, Client: t.lab.Hosts[0].Addr, Socket: h.Socket(), Rate: t.rate, Settings: t.settings, Server: server, Duration: t.duration}
	text, _ := json.Marshal(p) // it has only plain fields
	return []string{peerCommand, string(text)}
}

func (t *trial) startServer(h *lab.Host) error {
	process, err := bench.StartOnHost(h, "", bench.ServingMessage, t.peerArgs(h, "")...)
	if err == nil {
		t.pids = append(t.pids, process.Pid)
	}
	return err
}

func (t *trial) runPair(ctx context.Context) (values, error) {
	client, server := t.lab.Hosts[0], t.lab.Hosts[1]
	if t.measure == "local" {
		server = client
	}
	if err := t.startServer(server); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, t.duration+15*time.Second)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "/proc/self/exe", t.peerArgs(client, fmt.Sprintf("%s:%d", server.Addr, bench.DataPort))...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cpu := -t.cpuSeconds()
	if err := client.Run(cmd); err != nil {
		return nil, fmt.Errorf("%w: %s", errors.Join(ctx.Err(), err), bytes.TrimSpace(stderr.Bytes()))
	}
	cpu += t.cpuSeconds() + (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
	var r reading
	if err := json.Unmarshal(stdout.Bytes(), &r); err != nil {
		return nil, err
	}
	switch t.measure {
	case "bulk":
		return values{bulkRate: r.Value, bulkCPU: cpu * 1e9 / float64(r.Bytes)}, nil
	case "routed":
		return values{routedRate: r.Value}, nil
	case "rtt":
		return values{roundTrip: r.Value}, nil
	case "local":
		return values{localFlow: r.Value}, nil
	}
	return values{shortFlows: r.Value}, nil
}

// cpuSeconds is the user and system time of the agents and servers so far. On
// a veth pair that includes the receive path, which runs in the sender's call.
func (t *trial) cpuSeconds() (sum float64) {
	for _, pid := range t.pids {
		if process, err := procfs.NewProc(pid); err == nil {
			stat, _ := process.Stat() // zero if it has just died, which the client reports
			sum += stat.CPUTime()
		}
	}
	return sum
}
