package hostagent

import (
	"bytes"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// ownNetwork runs the test again in a network namespace of its own, and reports whether this is that run.
// A client opens its direct sockets in its process's namespace, so a test that filters them needs a process.
func ownNetwork(t *testing.T) (inside bool) {
	const marker = "PHOST_TEST_OWN_NETWORK"
	if os.Getenv(marker) != "" {
		return true
	}
	on := testkit.NewLab(t, lab.Pair()).Hosts[0]
	testkit.Output(t, on, "env", marker+"=1", os.Args[0], "-test.run=^"+t.Name()+"$")
	return false
}

func command(t *testing.T, script string) {
	if out, err := exec.Command("sh", "-ec", script).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// firewall replaces the rules of a hook.
func firewall(t *testing.T, hook, rules string) {
	command(t, "nft 'flush ruleset; table inet t { chain c { type filter hook "+hook+" priority 0; "+rules+"; }; }'")
}

func (h *host) onlyAgents() string { return "udp dport != " + strconv.Itoa(h.config.Port) }

func TestDirectPathOverIPv6(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	command(t, "ip addr add 2001:2::a dev lo; ip addr add 2001:2::b dev lo")
	a, b := start(t, nil, Config{Listen: "2001:2::a", MTU: 1500}), start(t, nil, Config{Listen: "2001:2::b", MTU: 1500})
	conn := echoing(a, b)
	goDirect(a, b, conn)
	before := b.direct().ReceivedBytes
	eventually(t, "batches go directly", func() bool {
		testkit.Check(t, echo(conn, 10e3))
		return b.direct().ReceivedBytes > before+50e3
	})
}

func TestCallsGoOnWhenDirectPortsAreBlocked(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	for hook, verdict := range map[string]string{"input": " drop", "output": " drop", "prerouting": " reject"} {
		a, b := pair(t, Config{})
		conn := echoing(a, b)
		goDirect(a, b, conn)
		firewall(t, hook, a.onlyAgents()+verdict)
		callUntil(t, conn, "the path is found blocked", func() bool { return a.direct().Fallbacks["blocked"]+b.direct().Fallbacks["blocked"] > 0 })
		for range 100 {
			testkit.Check(t, echo(conn, 1+rand.IntN(20e3)))
		}
		firewall(t, hook, "accept")
		goDirect(a, b, conn)
	}
}

func TestDirectPathCrossesAStatefulFirewall(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	a, b := pair(t, Config{})
	firewall(t, "input", "ct state established accept; ip daddr 127.0.0.1 "+a.onlyAgents()+" reject")
	goDirect(a, b, echoing(a, b))
}

func TestShortCallsStayRightUnderLoss(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	command(t, "ip link set lo gso_max_segs 1")
	firewall(t, "input", "meta l4proto udp numgen random mod 100 < 5 drop")
	for _, c := range []Config{{MTU: 1500}, {MTU: 1500, KeyFile: keyFile(t, keyA)}} {
		a, b := pair(t, c)
		var conns []*client.Conn
		for range 20 {
			conns = append(conns, echoing(a, b))
		}
		eventually(t, "many direct flows have been repaired", func() bool {
			for _, conn := range conns {
				testkit.Check(t, echo(conn, 1+rand.IntN(1<<rand.IntN(15))))
			}
			return a.direct().Fallbacks["loss"] >= 20
		})
	}
}

func TestClientInAnotherNetworkFallsBack(t *testing.T) {
	_, hosts := inLab(t, lab.Pair(), Config{})
	a, b := hosts[0], hosts[1]
	callUntil(t, echoing(a, b), "the client finds that it has no such address", func() bool { return a.direct().Fallbacks["socket"] > 0 })
}

func TestClientShortOfDescriptorsFallsBack(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	a, b := pair(t, Config{})
	conn := echoing(a, b)
	open, _ := descriptorsAndMappings(t)
	testkit.Check(t, unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: uint64(open + 4), Max: uint64(open + 4)}))
	callUntil(t, conn, "the client leaves its last descriptors alone", func() bool { return a.direct().Fallbacks["limit"] > 0 })
}

// capture holds the UDP packets of the loopback device, with their IP headers.
type capture struct {
	t  *testing.T
	fd int
}

func startCapture(t *testing.T) capture {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK, unix.IPPROTO_UDP)
	testkit.Check(t, err)
	testkit.Check(t, unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_HDRINCL, 1))
	t.Cleanup(func() { unix.Close(fd) })
	return capture{t, fd}
}

const udpPayloadAt = 28

// packets returns those since the last call.
func (c capture) packets() (all [][]byte) {
	for buffer := make([]byte, 1<<16); ; {
		n, err := unix.Read(c.fd, buffer)
		if err != nil {
			return all
		}
		all = append(all, slices.Clone(buffer[:n]))
	}
}

// directFrom returns the packets that have payload, and do not go to an agent.
func (c capture) directFrom(h *host) [][]byte {
	return slices.DeleteFunc(c.packets(), func(p []byte) bool {
		toAgent := int(binary.BigEndian.Uint16(p[22:])) == h.config.Port
		return toAgent || net.IP(p[12:16]).String() != h.config.Listen || len(p) < udpPayloadAt+direct.HeaderSize+50
	})
}

// send sends a packet with no UDP checksum.
func (c capture) send(packet []byte) {
	clear(packet[26:udpPayloadAt])
	testkit.Check(c.t, unix.Sendto(c.fd, packet, 0, &unix.SockaddrInet4{Addr: [4]byte(packet[16:])}))
}

func TestDirectBytesHaveTheirCodePoints(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	wire := startCapture(t)
	for _, c := range []struct {
		config   Config
		priority int
		size     int
		want     byte
	}{
		{Config{}, 0, 100, 48},
		{Config{Queues: 4, Thresholds: []int64{1000, 1e6}, CodePoints: []int{46, 34, 18, 0}}, 0, 2000, 18},
		{Config{Policy: "priority"}, 2, 100, 16},
	} {
		a, b := pair(t, c.config)
		conn := echoing(a, b, client.WithPriority(c.priority))
		goDirect(a, b, conn)
		var seen [][]byte
		eventually(t, "a direct packet is captured", func() bool {
			wire.packets()
			testkit.Check(t, echo(conn, c.size))
			seen = wire.directFrom(a)
			return len(seen) > 0
		})
		if got := seen[0][1] >> 2; got != c.want {
			t.Errorf("%+v: the code point is %d", c, got)
		}
	}
}

func TestKeyProtectsDirectDatagrams(t *testing.T) {
	if !ownNetwork(t) {
		return
	}
	wire := startCapture(t)
	a, b := pair(t, Config{KeyFile: keyFile(t, keyA)})
	from, to := connect(a, b)
	exchange := func(text string) {
		got := make([]byte, 2*len(text))
		_, err := io.WriteString(from, text)
		testkit.Check(t, err)
		if n, err := io.ReadAtLeast(to, got, len(text)); string(got[:n]) != text {
			t.Fatalf("read %q, %v", got[:n], err)
		}
		testkit.Check(t, from.Flush(t.Context()))
	}
	secret := strings.Repeat("a secret", 10)
	eventually(t, "bytes go directly", func() bool {
		exchange(secret)
		if slices.ContainsFunc(wire.packets(), func(p []byte) bool { return bytes.Contains(p, []byte("a secret")) }) {
			t.Fatal("a capture shows the payload")
		}
		return b.direct().ReceivedBytes > 0
	})
	var seen [][]byte
	eventually(t, "a direct packet is captured", func() bool {
		exchange(secret)
		seen = wire.directFrom(a)
		return len(seen) > 0
	})
	// Altering a bit of the encrypted offset moves the same payload to where the reader waits, or to some other place.
	for bit := range 8 * direct.HeaderSize {
		altered := slices.Clone(seen[0])
		altered[udpPayloadAt+bit/8] ^= 1 << (bit % 8)
		wire.send(altered)
		wire.send(seen[0])
		testkit.Check(t, to.SetReadDeadline(time.Now().Add(time.Millisecond)))
		if n, err := to.Read(make([]byte, 100)); n > 0 || !os.IsTimeout(err) {
			t.Fatalf("with bit %d altered, the reader got %d bytes and %v", bit, n, err)
		}
	}
	testkit.Check(t, to.SetReadDeadline(time.Now().Add(patience)))
	exchange(strings.Repeat("and more", 100))
}
