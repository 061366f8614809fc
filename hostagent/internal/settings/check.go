package settings

import (
	"cmp"
	"errors"
	"maps"
	"net"
	"net/netip"
	"os/user"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/phost-transport/phost/dscp"
	"github.com/phost-transport/phost/hostagent/internal/carrying"
	"github.com/phost-transport/phost/hostagent/internal/local"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/internal/controller/envelope"
	"github.com/phost-transport/phost/internal/engine"
	"github.com/phost-transport/phost/internal/input/policy"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/input/yamlfile"
	"github.com/phost-transport/phost/internal/linux/busypoll"
	"github.com/phost-transport/phost/internal/linux/qdisc"
	"github.com/phost-transport/phost/internal/seal"
	"github.com/phost-transport/phost/wire"
)

// Check parses the input. It returns the first mistake as a *yamlfile.KeyError.
func Check(c Input) (*Settings, error) {
	s := &Settings{Input: c, Group: -1, Spin: *cmp.Or(c.BusyPoll, new(busypoll.Default))}
	if c.Version != Version {
		return nil, yamlfile.Errorf("version", "this phost reads version %d, not %d", Version, c.Version)
	}
	if nice := s.WantedNice(); nice < -20 || nice > 0 {
		return nil, yamlfile.Errorf("nice", "%d is not from -20, the highest priority, to 0, which leaves it alone", nice)
	}
	return s, cmp.Or(s.checkLink(), s.checkLocal(), s.checkPolicy(), s.checkLadder(), s.checkController(), s.checkPeers(),
		s.checkCarrying(), s.checkUsers(), s.checkLimits())
}

func within[T cmp.Ordered](key string, v, low, high T) error {
	if v >= low && v <= high {
		return nil
	}
	return yamlfile.Errorf(key, "%v is not from %v to %v", v, low, high)
}

func oneOf(key, v string, choices ...string) error {
	if slices.Contains(choices, v) {
		return nil
	}
	return yamlfile.Errorf(key, "%q is not one of %s", v, strings.Join(choices, ", "))
}

// inKey says which key an error is about.
func inKey(key string, err error) error {
	if err == nil {
		return nil
	}
	return &yamlfile.KeyError{Key: key, Err: err}
}

func (s *Settings) checkLink() (err error) {
	if s.Listen != "" {
		s.Addr, err = netip.ParseAddr(s.Listen)
		if s.Addr = s.Addr.Unmap(); err != nil || s.Addr.Zone() != "" || s.Addr.IsMulticast() {
			return yamlfile.Errorf("listen", "%q is not an IP address of this host, without a port or a zone", s.Listen)
		}
	}
	if s.LinkRate != "" {
		s.Rate, err = units.ParseRate(s.LinkRate)
		err = cmp.Or(inKey("link_rate", err), within("link_rate", s.Rate, units.Mbit, qdisc.MaxRate))
	}
	return cmp.Or(err, within("port", s.Port, 1, 65535), within("mtu", cmp.Or(s.MTU, MinMTU), MinMTU, MaxMTU),
		oneOf("spray", s.Spray, "adaptive", "blind", Off), within("paths", s.Paths, 1, engine.MaxPaths),
		within("busy_poll", s.Spin, 0, 10*time.Millisecond), within("workers", s.Workers, 1, 8))
}

func (s *Settings) checkLocal() error {
	if len(s.Socket) > maxSocketPath {
		return yamlfile.Errorf("socket", "the path is longer than the kernel's limit of %d bytes", maxSocketPath)
	}
	if strings.HasPrefix(s.Socket, "@") {
		return yamlfile.Errorf("socket", "an abstract socket is open to every user: give a path")
	}
	if _, port, _ := net.SplitHostPort(s.Metrics); s.Metrics != "" && s.Metrics != Off && port == "" {
		return yamlfile.Errorf("metrics", "%q is neither host:port nor off", s.Metrics)
	}
	if s.SocketGroup != "" {
		id := s.SocketGroup
		if group, err := user.LookupGroup(id); err == nil {
			id = group.Gid
		}
		var err error
		if s.Group, err = strconv.Atoi(id); err != nil || s.Group < 0 {
			return yamlfile.Errorf("socket_group", "there is no group %q", s.SocketGroup)
		}
	}
	return cmp.Or(oneOf("log_level", s.LogLevel, "debug", "info", "warn", "error"),
		s.Level.UnmarshalText([]byte(s.LogLevel)), within("drain", s.Drain, time.Millisecond, time.Hour))
}

func (s *Settings) checkPolicy() error {
	weights := map[uint32]float64{}
	for _, name := range slices.Sorted(maps.Keys(s.Tenants)) {
		id, key := wire.TenantID(name), "tenants."+name
		if _, taken := weights[id]; taken {
			return yamlfile.Errorf(key, "the name has the same number on the wire as another tenant's: change one")
		}
		weights[id] = s.Tenants[name]
		if err := within(key, weights[id], 0.001, 1e6); err != nil {
			return err
		}
	}
	var err error
	s.Scheduler, err = policy.Parse(s.Policy, weights)
	return cmp.Or(inKey("policy", err), oneOf("profile", s.Profile, "default", "paper"))
}

func (s *Settings) checkLadder() error {
	if err := within("queues", s.Queues, 2, dscp.Levels); err != nil {
		return err
	}
	if s.Ladder = slices.Clone(s.Thresholds); len(s.Ladder) == 0 {
		s.Ladder = dscp.DefaultThresholds(s.Queues)
	} else if len(s.Ladder) >= s.Queues {
		return yamlfile.Errorf("thresholds", "%d queues have room for %d thresholds, not %d", s.Queues, s.Queues-1, len(s.Ladder))
	}
	for i, threshold := range s.Ladder {
		if threshold <= 0 || threshold > 1<<50 || i > 0 && threshold <= s.Ladder[i-1] {
			return yamlfile.Errorf("thresholds."+strconv.Itoa(i), "thresholds must rise, from above 0 to at most 2^50 bytes")
		}
	}
	return cmp.Or(s.checkCodePoints(), within("idle_reset", s.IdleReset, 100*time.Microsecond, time.Hour))
}

func (s *Settings) checkCodePoints() error {
	standard := dscp.DefaultMap()
	if s.codePoints = standard[:s.Queues]; len(s.CodePoints) == 0 {
		return nil
	}
	if len(s.CodePoints) != s.Queues {
		return yamlfile.Errorf("code_points", "%d queues need %d code points, not %d", s.Queues, s.Queues, len(s.CodePoints))
	}
	for i, point := range s.CodePoints {
		if err := within("code_points."+strconv.Itoa(i), point, 0, 63); err != nil {
			return err
		}
		s.codePoints[i] = uint8(point)
	}
	return nil
}

func parsePrefixes(key string, texts []string) (prefixes []netip.Prefix, err error) {
	for i, text := range texts {
		text = strings.TrimSpace(text)
		prefix, err := netip.ParsePrefix(text)
		if addr, notAddr := netip.ParseAddr(text); notAddr == nil {
			prefix, err = addr.Unmap().Prefix(addr.Unmap().BitLen())
		}
		if err != nil || prefix.Addr().Is4In6() {
			return nil, yamlfile.Errorf(key+"."+strconv.Itoa(i), "%q is not an address or a prefix such as 10.0.0.0/8", text)
		}
		prefixes = append(prefixes, prefix.Masked())
	}
	return prefixes, nil
}

func (s *Settings) checkCarrying() (err error) {
	if s.carried.Hosts, err = parsePrefixes("carry_to", s.CarryTo); err != nil {
		return err
	}
	for i, text := range s.CarryPorts {
		ports, err := carrying.ParsePortRange(text)
		if err != nil {
			return inKey("carry_ports."+strconv.Itoa(i), err)
		}
		s.carried.Ports = append(s.carried.Ports, ports)
	}
	switch {
	case len(s.CarryTo) > 0 && len(s.CarryPorts) == 0:
		return yamlfile.Errorf("carry_to", "carrying needs carry_ports (--carry-ports) too")
	case len(s.CarryTo) == 0 && len(s.CarryPorts) > 0:
		return yamlfile.Errorf("carry_ports", "carrying needs carry_to (--carry-to) too")
	}
	return nil
}

func (s *Settings) checkPeers() (err error) {
	if s.prefixes, err = parsePrefixes("peers", s.Peers); err != nil {
		return err
	}
	if s.KeyFile != "" {
		s.Keys, err = seal.Load(s.KeyFile)
	}
	return cmp.Or(inKey("key_file", err), within("peer_timeout", s.PeerTimeout, 100*time.Millisecond, 10*time.Minute))
}

func (s *Settings) checkUsers() error {
	s.rules, s.tenants = map[int]local.Rule{}, map[int]string{}
	for _, name := range slices.Sorted(maps.Keys(s.Users)) {
		u, key := s.Users[name], "users."+name
		id, err := userID(name)
		if _, twice := s.rules[id]; err == nil && twice {
			err = errors.New("this user is listed twice")
		}
		priority := *cmp.Or(u.MaxPriority, new(local.MaxPriority))
		if err := cmp.Or(inKey(key, err), within(key+".max_priority", priority, 0, local.MaxPriority)); err != nil {
			return err
		}
		s.rules[id] = local.Rule{Tenant: wire.TenantID(u.Tenant), MaxPriority: uint8(priority)}
		s.tenants[id] = u.Tenant
	}
	if _, ok := s.rules[local.Everybody]; !ok {
		s.rules[local.Everybody] = local.Rule{MaxPriority: local.MaxPriority}
	}
	return nil
}

func userID(name string) (int, error) {
	if id, err := strconv.Atoi(name); err == nil && id >= 0 {
		return id, nil
	}
	if name == "*" {
		return local.Everybody, nil
	}
	u, err := user.Lookup(name)
	if err != nil {
		return 0, errors.New("there is no such user: give a name from /etc/passwd, or an id")
	}
	return strconv.Atoi(u.Uid)
}

func (s *Settings) checkLimits() error {
	parse := func(to *local.Usage, prefix string, streams int, buffer string) error {
		size, err := units.ParseSize(buffer)
		*to = local.Usage{Streams: streams, Bytes: int(size)}
		return cmp.Or(within("limits."+prefix+"streams", streams, 1, 1<<24), inKey("limits."+prefix+"buffer", err),
			within("limits."+prefix+"buffer", size, 8*shm.BlockSize, 1<<40))
	}
	l := &s.Limits
	return cmp.Or(parse(&s.agentLimit, "", l.Streams, l.Buffer), parse(&s.peerLimit, "peer_", l.PeerStreams, l.PeerBuffer),
		parse(&s.clientLimit, "client_", l.ClientStreams, l.ClientBuffer),
		// A client's streams must fit in the memory that it shares with the agent.
		within("limits.client_streams", l.ClientStreams, 1, shm.AreaBlocks/2),
		within("limits.client_buffer", units.Size(s.clientLimit.Bytes), 0, shm.AreaBlocks/2*shm.BlockSize))
}

func (s *Settings) checkController() (err error) {
	if s.Controller != "" && s.Controller != Off {
		s.controller.Host, s.controller.Port, err = envelope.ParseAddress(s.Controller)
		if len(s.codePoints) > 0 { // or else checkLadder has failed
			s.controller.TOS = s.codePoints[0] << 2
		}
	}
	if addr, notAddr := netip.ParseAddr(s.controller.Host); notAddr == nil && !s.ControllerLink().Reaches(addr) {
		err = errors.New("the address is not of the same IP version as listen")
	}
	return inKey("controller", err)
}
