// Package settings checks and parses the agent's configuration, and gives each part its share.
package settings

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/carrying"
	"github.com/phost-transport/phost/hostagent/internal/controllerlink"
	"github.com/phost-transport/phost/hostagent/internal/datapath"
	"github.com/phost-transport/phost/hostagent/internal/device"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/sched"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/scheduler"
)

const (
	// Version is that of the configuration file.
	Version = 1
	// Off is the value that turns a socket, the metrics, spraying or the controller off.
	Off = "off"
	// MinMTU is the least MTU that may be set.
	MinMTU = linuxhost.MinMTU
	// MaxMTU is the greatest MTU that the agent uses.
	MaxMTU = 9000

	maxSocketPath  = 107
	defaultMetrics = "127.0.0.1:17470"
)

// Input has the fields of hostagent.Config, which documents them, with their defaults filled in.
type Input struct {
	Version, Port, MTU, Queues, Paths, Workers    int
	Listen, Interface, LinkRate, Controller       string
	Socket, SocketGroup, Metrics, LogLevel        string
	Profile, Policy, Spray, KeyFile               string
	DisableOffload, HostQueues, Pprof, Standalone bool
	DisableDirect                                 bool
	IdleReset, PeerTimeout, Drain                 time.Duration

	BusyPoll   *time.Duration
	Nice       *int
	Tenants    map[string]float64
	Thresholds []int64
	CodePoints []int
	Peers      []string
	CarryTo    []string
	CarryPorts []string
	Users      map[string]User
	Limits     Limits
}

// User is a hostagent.User.
type User struct {
	Tenant      string
	MaxPriority *int
}

// Limits is a hostagent.Limits.
type Limits struct {
	Streams, PeerStreams, ClientStreams int
	Buffer, PeerBuffer, ClientBuffer    string
}

// Settings is an Input that has been checked and parsed. It never changes once it is in force.
type Settings struct {
	Input
	Addr      netip.Addr
	Rate      units.Rate // 0 to ask the interface
	Group     int        // -1 for none
	Level     slog.Level
	Spin      time.Duration // how long to busy poll
	Scheduler scheduler.Policy
	Ladder    []int64 // the demotion thresholds
	Keys      *seal.Keys

	codePoints []uint8 // one for each queue
	controller controllerlink.Target
	carried    carrying.Settings
	prefixes   []netip.Prefix
	rules      map[int]local.Rule
	tenants    map[int]string // of the users that have a rule

	agentLimit, peerLimit, clientLimit local.Usage
}

// Datapath returns the data path's settings.
func (s *Settings) Datapath() datapath.Settings {
	return datapath.Settings{Keys: s.Keys, CodePoints: s.codePoints, Allows: s.allows}
}

// Local returns the settings for local programs.
func (s *Settings) Local() local.Settings {
	return local.Settings{
		Addr: s.Addr, Allows: s.allows, Rules: s.rules, PeerTimeout: s.PeerTimeout, BusyPoll: s.Spin, Standalone: s.Standalone,
		AgentLimit: s.agentLimit, PeerLimit: s.peerLimit, ClientLimit: s.clientLimit,
		Direct: s.DirectMode(), CodePoints: s.codePoints, Offload: !s.DisableOffload,
	}
}

// DirectMode says whether programs may have direct paths. The paper's protocol has none.
func (s *Settings) DirectMode() shm.DirectMode {
	switch {
	case s.DisableDirect || s.Profile == "paper":
		return shm.DirectOff
	case s.Keys != nil:
		return shm.DirectSealed
	}
	return shm.DirectClear
}

// Device returns the device watcher's settings.
func (s *Settings) Device() device.Settings {
	return device.Settings{
		Interface: s.Interface, Addr: s.Addr, Rate: s.Rate, Sprays: s.SourcePorts() > 1, HostQueues: s.HostQueues, CodePoints: s.codePoints,
	}
}

// ControllerLink returns the settings of the link to the controller.
func (s *Settings) ControllerLink() controllerlink.Settings {
	return controllerlink.Settings{Target: s.controller, Name: s.Controller, Local: s.Addr, Keys: s.Keys}
}

// Carry returns the settings for carrying TCP connections.
func (s *Settings) Carry() carrying.Settings {
	return carrying.Settings{Hosts: s.carried.Hosts, Ports: s.carried.Ports, Addr: s.Addr, Tenant: s.tenantOf}
}

func (s *Settings) tenantOf(uid int) string {
	if name, ok := s.tenants[uid]; ok {
		return name
	}
	return s.tenants[local.Everybody]
}

func (s *Settings) allows(addr netip.Addr) bool {
	for _, prefix := range s.prefixes {
		if prefix.Contains(addr) {
			return true
		}
	}
	return len(s.prefixes) == 0
}

// WantedNice returns the nice value that the agent's process should have.
func (s *Settings) WantedNice() int { return *cmp.Or(s.Nice, new(sched.DefaultNice)) }

// ListenText returns the address that the agent listens on, for people to read.
func (s *Settings) ListenText() string { return cmp.Or(s.Listen, "*") }

// SourcePorts returns how many ports packets are sprayed over.
func (s *Settings) SourcePorts() int {
	if s.Spray == Off {
		return 1
	}
	return s.Paths
}

// SocketPath returns where programs find the agent, or Off.
func (s *Settings) SocketPath() string { return cmp.Or(s.Socket, s.ifStandalone(shm.DefaultSocket())) }

// MetricsAddr returns where metrics are served, or Off.
func (s *Settings) MetricsAddr() string { return cmp.Or(s.Metrics, s.ifStandalone(defaultMetrics)) }

func (s *Settings) ifStandalone(value string) string {
	if s.Standalone {
		return value
	}
	return Off
}

// NeedsRestart names a setting that differs and cannot change in a running agent.
func (c *Input) NeedsRestart(next *Input) error {
	for _, s := range []struct {
		key      string
		old, new any
	}{
		{"listen", c.Listen, next.Listen}, {"port", c.Port, next.Port},
		{"disable_offload", c.DisableOffload, next.DisableOffload},
		{"socket", c.Socket, next.Socket}, {"socket_group", c.SocketGroup, next.SocketGroup},
		{"metrics", c.Metrics, next.Metrics}, {"pprof", c.Pprof, next.Pprof},
		{"spray", c.Spray == Off, next.Spray == Off}, {"paths", c.Paths, next.Paths}, {"workers", c.Workers, next.Workers},
		{"key_file", c.KeyFile == "", next.KeyFile == ""}, {"peer_timeout", c.PeerTimeout, next.PeerTimeout},
	} {
		if s.old != s.new {
			return fmt.Errorf("%s: this change needs a restart", s.key)
		}
	}
	return nil
}
