package hostagent

import (
	"cmp"
	"errors"
	"log/slog"
	"strings"
	"time"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/hostagent/internal/settings"
	"github.com/phost-transport/phost/internal/engine/linuxhost"
	"github.com/phost-transport/phost/internal/input/yamlfile"
)

// Config is an agent's settings, which docs/configuration.md explains under
// their YAML names. A field that is left zero has its default.
type Config struct {
	Version int `yaml:"version"`

	Listen         string `yaml:"listen"` // an IP address; by default, all of them
	Port           int    `yaml:"port"`
	Interface      string `yaml:"interface"`
	LinkRate       string `yaml:"link_rate"` // as in tc, such as "10gbit"
	MTU            int    `yaml:"mtu"`
	DisableOffload bool   `yaml:"disable_offload"`
	DisableDirect  bool   `yaml:"disable_direct"`
	HostQueues     bool   `yaml:"host_queues"`

	// Socket and Metrics are "off" by default, unless the agent is Standalone.
	Socket      string `yaml:"socket"`
	SocketGroup string `yaml:"socket_group"`
	Metrics     string `yaml:"metrics"`
	Pprof       bool   `yaml:"pprof"`
	LogLevel    string `yaml:"log_level"`

	Profile    string             `yaml:"profile"`
	Policy     string             `yaml:"policy"`
	Tenants    map[string]float64 `yaml:"tenants"` // weights
	Queues     int                `yaml:"queues"`
	Thresholds []int64            `yaml:"thresholds" holds:"sizes"`
	CodePoints []int              `yaml:"code_points" holds:"code points"`
	IdleReset  time.Duration      `yaml:"idle_reset"`
	Spray      string             `yaml:"spray"`
	Paths      int                `yaml:"paths"`
	BusyPoll   *time.Duration     `yaml:"busy_poll"` // 0 turns it off
	Nice       *int               `yaml:"nice"`      // of a Standalone agent; 0 leaves its priority alone
	Workers    int                `yaml:"workers"`
	Controller string             `yaml:"controller"` // its address or name, and perhaps a port

	CarryTo    []string `yaml:"carry_to"`    // prefixes
	CarryPorts []string `yaml:"carry_ports"` // ports, and ranges such as "8000-8100"

	KeyFile     string          `yaml:"key_file"`
	Peers       []string        `yaml:"peers"` // prefixes
	Users       map[string]User `yaml:"users"` // by name or id; "*" is everybody else
	Limits      Limits          `yaml:"limits"`
	PeerTimeout time.Duration   `yaml:"peer_timeout"`
	Drain       time.Duration   `yaml:"drain"` // the longest that Shutdown waits

	// Standalone says that the agent has the process to itself. It then keeps a processor while
	// there is traffic, and raises the process's priority.
	Standalone bool `yaml:"-"`
	// Logger takes the place of one that writes to standard error at LogLevel.
	Logger *slog.Logger `yaml:"-"`
}

// User is what the programs of one user may ask for.
type User struct {
	Tenant      string `yaml:"tenant"`       // if set, all their flows belong to it
	MaxPriority *int   `yaml:"max_priority"` // 7 if nil
}

// Limits bound open streams, and bytes that were received and not yet read.
// A client is one process. Sizes are written like "64MiB".
type Limits struct {
	Streams       int    `yaml:"streams"`
	PeerStreams   int    `yaml:"peer_streams"`
	ClientStreams int    `yaml:"client_streams"`
	Buffer        string `yaml:"buffer"`
	PeerBuffer    string `yaml:"peer_buffer"`
	ClientBuffer  string `yaml:"client_buffer"`
}

func (c Config) withDefaults() Config {
	c.Version, c.Port = cmp.Or(c.Version, settings.Version), cmp.Or(c.Port, 7470)
	c.LogLevel, c.Profile, c.Policy = cmp.Or(c.LogLevel, "info"), cmp.Or(c.Profile, "default"), cmp.Or(c.Policy, "srpt")
	c.Queues, c.IdleReset = cmp.Or(c.Queues, dscp.Levels), cmp.Or(c.IdleReset, 10*time.Millisecond)
	c.Spray, c.Paths = cmp.Or(c.Spray, "adaptive"), cmp.Or(c.Paths, linuxhost.Paths)
	c.PeerTimeout, c.Drain = cmp.Or(c.PeerTimeout, 10*time.Second), cmp.Or(c.Drain, 10*time.Second)
	c.Workers = cmp.Or(c.Workers, 1)
	l := &c.Limits
	l.Streams, l.PeerStreams, l.ClientStreams = cmp.Or(l.Streams, 1<<17), cmp.Or(l.PeerStreams, 1<<16), cmp.Or(l.ClientStreams, 1<<16)
	l.Buffer, l.PeerBuffer, l.ClientBuffer = cmp.Or(l.Buffer, "256MiB"), cmp.Or(l.PeerBuffer, "48MiB"), cmp.Or(l.ClientBuffer, "64MiB")
	return c
}

// ReadConfig reads and checks a YAML file, or none if path is empty. Each
// override has the form "key=value", such as "limits.streams=1000".
func ReadConfig(path string, overrides ...string) (Config, error) {
	c := Config{}.withDefaults()
	var file *yamlfile.File
	var err error
	if path != "" {
		if file, err = yamlfile.Read(path, &c); err != nil {
			return Config{}, err
		}
	}
	for _, override := range overrides {
		key, value, ok := strings.Cut(override, "=")
		if !ok {
			return Config{}, yamlfile.Errorf("", "%q is not of the form key=value", override)
		}
		if err := yamlfile.Set(&c, key, value); err != nil {
			return Config{}, err
		}
	}
	if _, err = c.check(); err != nil && file != nil && !overridden(err, overrides) {
		err = file.Locate(err)
	}
	return c, err
}

func overridden(err error, overrides []string) bool {
	bad, ok := errors.AsType[*yamlfile.KeyError](err)
	for _, override := range overrides {
		if key, _, _ := strings.Cut(override, "="); ok && strings.HasPrefix(bad.Key+".", key+".") {
			return true
		}
	}
	return false
}

// check parses a Config that has its defaults. It returns the first mistake as a *yamlfile.KeyError.
func (c Config) check() (*settings.Settings, error) { return settings.Check(c.input()) }

// input copies the Config for the settings package, which cannot import this one.
func (c Config) input() settings.Input {
	users := map[string]settings.User{}
	for name, user := range c.Users {
		users[name] = settings.User(user)
	}
	return settings.Input{
		Version: c.Version, Listen: c.Listen, Port: c.Port, Interface: c.Interface, LinkRate: c.LinkRate, MTU: c.MTU,
		DisableOffload: c.DisableOffload, DisableDirect: c.DisableDirect, HostQueues: c.HostQueues,
		Socket: c.Socket, SocketGroup: c.SocketGroup, Metrics: c.Metrics, Pprof: c.Pprof, LogLevel: c.LogLevel,
		Profile: c.Profile, Policy: c.Policy, Tenants: c.Tenants, Queues: c.Queues, Thresholds: c.Thresholds, CodePoints: c.CodePoints,
		IdleReset: c.IdleReset, Spray: c.Spray, Paths: c.Paths, BusyPoll: c.BusyPoll, Workers: c.Workers, Controller: c.Controller,
		KeyFile: c.KeyFile, Peers: c.Peers, Users: users, Limits: settings.Limits(c.Limits), PeerTimeout: c.PeerTimeout, Drain: c.Drain,
		CarryTo: c.CarryTo, CarryPorts: c.CarryPorts,
		Nice: c.Nice, Standalone: c.Standalone,
	}
}
