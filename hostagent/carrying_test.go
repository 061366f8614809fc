package hostagent

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http/httptest"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

const (
	server4 = "198.18.2.2:8000"
	server6 = "[2001:2:0:2::2]:8000"
)

var carries = Config{CarryTo: []string{"198.18.0.0/15", "2001:2::/48"}, CarryPorts: []string{"6379", "8000-8100"}}

// tcpLab is a client's host and a server's.
type tcpLab struct {
	t              *testing.T
	client, server *lab.Host
	leaf           *lab.Node
	near, far      *host
}

func newTCPLab(t *testing.T) *tcpLab {
	l := testkit.NewLab(t, lab.Options{Hosts: 2, Unshaped: true})
	leaf, _ := l.Node("leaf1")
	return &tcpLab{t: t, client: l.Hosts[0], server: l.Hosts[1], leaf: leaf}
}

// carryingLab has an agent that carries on each host, and no TCP gets through its switch.
func carryingLab(t *testing.T) *tcpLab {
	l := newTCPLab(t)
	l.near, l.far = start(t, l.client, carries), start(t, l.server, carries)
	l.filter(l.leaf, "forward", "meta l4proto tcp drop")
	return l
}

// filter replaces a node's firewall.
func (l *tcpLab) filter(node *lab.Node, hook, rules string) {
	testkit.Output(l.t, node, "nft", "flush ruleset; table inet test { chain c { type filter hook "+hook+" priority 0; "+rules+"; }; }")
}

func (l *tcpLab) allowTCP() { l.filter(l.leaf, "forward", "accept") }

func (l *tcpLab) listen(address string) (listener *net.TCPListener) {
	testkit.Do(l.t, l.server, func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.MustParseAddrPort(address)))
		return err
	})
	l.t.Cleanup(func() { listener.Close() })
	return listener
}

func (l *tcpLab) dial(d net.Dialer, address string) (conn *net.TCPConn, err error) {
	if d.Timeout == 0 {
		d.Timeout = patience
	}
	err = l.client.Do(func() error {
		c, err := d.Dial("tcp", address)
		conn, _ = c.(*net.TCPConn)
		return err
	})
	if err == nil {
		l.t.Cleanup(func() { conn.Close() })
		err = conn.SetDeadline(time.Now().Add(patience))
	}
	return conn, err
}

func (l *tcpLab) connectWith(d net.Dialer, listener *net.TCPListener, address string) (dialled, accepted *net.TCPConn) {
	l.t.Helper()
	dialled, err := l.dial(d, address)
	testkit.Check(l.t, err)
	testkit.Check(l.t, listener.SetDeadline(time.Now().Add(patience)))
	accepted, err = listener.AcceptTCP()
	testkit.Check(l.t, err)
	l.t.Cleanup(func() { accepted.Close() })
	testkit.Check(l.t, accepted.SetDeadline(time.Now().Add(patience)))
	return dialled, accepted
}

func (l *tcpLab) connect(listener *net.TCPListener) (dialled, accepted *net.TCPConn) {
	l.t.Helper()
	return l.connectWith(net.Dialer{}, listener, listener.Addr().String())
}

func (h *host) carrying() *status.Carrying { return h.status(false).Carrying }

func (h *host) reloadCarrying(c Config) {
	h.t.Helper()
	h.config.CarryTo, h.config.CarryPorts = c.CarryTo, c.CarryPorts
	testkit.Check(h.t, h.Reload(h.config))
}

func (h *host) wantFallbacks(reason string, want uint64) {
	h.t.Helper()
	if got := h.carrying().Fallbacks; got[reason] != want {
		h.t.Fatalf("the fallbacks are %v, want %d for %s", got, want, reason)
	}
}

func (h *host) wantCarried(want uint64) {
	h.t.Helper()
	eventually(h.t, "the connections are counted as carried", func() bool { return h.carrying().Dialed == want })
}

func passTCP(from, to net.Conn, size int) error {
	data, got := testkit.Payload(size), make([]byte, size)
	var g errgroup.Group
	g.Go(func() error {
		_, err := from.Write(data)
		return err
	})
	_, err := io.ReadFull(to, got)
	if err = errors.Join(err, g.Wait()); err == nil && !bytes.Equal(got, data) {
		err = errors.New("the bytes differ")
	}
	return err
}

func exchangeTCP(t *testing.T, a, b net.Conn) {
	t.Helper()
	testkit.Check(t, errors.Join(passTCP(a, b, 100), passTCP(b, a, 100)))
}

func wantRest(t *testing.T, conn net.Conn, size int, end error) {
	t.Helper()
	if got, err := io.ReadAll(conn); !errors.Is(err, end) || !bytes.Equal(got, testkit.Payload(size)) {
		t.Fatalf("read %d bytes and then %v, want %d and %v", len(got), err, size, end)
	}
}

func TestCarriedConnectionLooksLikeTCP(t *testing.T) {
	l := carryingLab(t)
	for _, address := range []string{server4, server6} {
		client, server := l.connect(l.listen(address))
		if client.LocalAddr().String() != server.RemoteAddr().String() || client.RemoteAddr().String() != address {
			t.Errorf("the client has %v to %v, and the server sees %v", client.LocalAddr(), client.RemoteAddr(), server.RemoteAddr())
		}
		testkit.Check(t, passTCP(server, client, 50)) // the server speaks first
		var both errgroup.Group
		both.Go(func() error { return passTCP(server, client, 20e6) })
		testkit.Check(t, errors.Join(passTCP(client, server, 20e6+1), both.Wait()))

		testkit.Check(t, client.CloseWrite())
		wantRest(t, server, 0, nil)
		both.Go(func() error {
			_, err := server.Write(testkit.Payload(5e6))
			return errors.Join(err, server.Close())
		})
		wantRest(t, client, 5e6, nil)
		testkit.Check(t, both.Wait())
	}
	settle(l.near, l.far)
	if near, far := l.near.carrying(), l.far.carrying(); near.Dialed != 2 || far.Accepted != 2 || near.Open+far.Open != 0 {
		t.Errorf("the agents count %+v and %+v", near, far)
	}
}

func TestCarriedRefusalFailsTheConnect(t *testing.T) {
	l := carryingLab(t)
	l.listen("127.0.0.1:8000") // which no peer may reach
	l.listen("[::1]:8000")
	for _, address := range []string{server4, server6} {
		_, err := l.dial(net.Dialer{}, address)
		wantError(t, err, syscall.ECONNREFUSED)
	}
	metrics := httptest.NewRecorder()
	l.near.routes(false).ServeHTTP(metrics, httptest.NewRequest("GET", "/metrics", nil))
	for _, want := range []string{"phost_carried_refusals_total 2", `phost_carried_fallbacks_total{reason="no_answer"} 0`} {
		if !strings.Contains(metrics.Body.String(), want) {
			t.Errorf("the metrics lack %s", want)
		}
	}
}

func TestCarriedResetFollowsTheLastBytes(t *testing.T) {
	l := carryingLab(t)
	listener := l.listen(server4)
	for _, byClient := range []bool{true, false} {
		other, resets := l.connect(listener)
		if byClient {
			other, resets = resets, other
		}
		_, err := resets.Write(testkit.Payload(1000))
		testkit.Check(t, errors.Join(err, resets.SetLinger(0), resets.Close()))
		wantRest(t, other, 1000, syscall.ECONNRESET)
	}
	// A writer learns that the other end has closed.
	client, server := l.connect(listener)
	server.Close()
	var err error
	for err == nil {
		_, err = client.Write(make([]byte, 1000))
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal(err)
	}
	settle(l.near, l.far)
}

// replySize is more than a client's socket holds.
const replySize = 500e3

// replyAndLeave ends the server's direction cleanly, and then leaves no socket behind.
func (l *tcpLab) replyAndLeave(server *net.TCPConn) {
	_, err := server.Write(testkit.Payload(replySize))
	testkit.Check(l.t, errors.Join(err, server.CloseWrite()))
	eventually(l.t, "the end has left the server", func() bool {
		return testkit.Output(l.t, l.server, "ss", "-Htn", "state", "fin-wait-1", "state", "last-ack", "state", "closing", "src", server4) == ""
	})
	testkit.Check(l.t, errors.Join(server.SetLinger(0), server.Close()))
}

func TestCarriedReplyOutlivesItsServer(t *testing.T) {
	l := carryingLab(t)
	client, server := l.connect(l.listen(server4))
	l.replyAndLeave(server)
	began := time.Now()
	if settle(l.far); time.Since(began) > 4*time.Second {
		t.Error("the server's agent waited for the client to read")
	}
	wantRest(t, client, replySize, nil)
	settle(l.near)
}

func TestStoppingAgentWaitsForACarriedReplyToBeRead(t *testing.T) {
	for _, halfClose := range []bool{true, false} {
		l := newTCPLab(t)
		shell(t, l.client.Node, "echo 4096 4000000 4000000 >/proc/sys/net/ipv4/tcp_wmem") // the agent's socket takes the whole reply
		l.near, l.far = start(t, l.client, carries), start(t, l.server, carries)
		client, server := l.connect(l.listen(server4))
		if halfClose {
			testkit.Check(t, client.CloseWrite())
		}
		l.replyAndLeave(server)
		settle(l.far)
		var stopping errgroup.Group
		stopping.Go(func() error { return l.near.Shutdown(t.Context()) })
		time.Sleep(300 * time.Millisecond)
		wantRest(t, client, replySize, nil)
		settle(l.near)
		testkit.Check(t, stopping.Wait())
	}
}

func TestStalledCarriedConnectionHoldsUpNoOther(t *testing.T) {
	l := carryingLab(t)
	listener := l.listen(server4)
	stalled, reader := l.connect(listener)
	data := testkit.Payload(40e6)
	testkit.Check(t, stalled.SetWriteDeadline(time.Now().Add(300*time.Millisecond)))
	n, err := stalled.Write(data)
	wantError(t, err, os.ErrDeadlineExceeded)
	client, server := l.connect(listener)
	exchangeTCP(t, client, server)
	stalled.Close()
	if got, err := io.ReadAll(reader); err != nil || !bytes.Equal(got, data[:n]) {
		t.Fatalf("read %d of %d bytes, and %v", len(got), n, err)
	}
}

func TestManyCarriedConnectionsAtOnce(t *testing.T) {
	l := carryingLab(t)
	listener := l.listen(server4)
	var servers, clients errgroup.Group
	servers.Go(func() error {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			servers.Go(func() error {
				_, err := io.Copy(conn, conn)
				return errors.Join(err, conn.Close())
			})
		}
		return nil
	})
	for range 300 {
		clients.Go(func() error {
			conn, err := l.dial(net.Dialer{}, server4)
			if err != nil {
				return err
			}
			return errors.Join(passTCP(conn, conn, 30e3), conn.Close())
		})
	}
	testkit.Check(t, errors.Join(clients.Wait(), listener.Close()))
	_ = servers.Wait() // an attempt that timed out on a slow machine was reset, and then made again
	settle(l.near, l.far)
}

func TestFallbackIsRememberedUntilItsReasonPasses(t *testing.T) {
	otherPort, otherHosts, keyed := carries, carries, carries
	otherPort.CarryPorts, otherHosts.CarryTo, keyed.KeyFile = []string{"6379"}, []string{"198.18.2.0/24"}, keyFile(t, keyA)
	for name, c := range map[string]struct {
		far    *Config
		reason string
	}{
		"no agent":     {nil, "no_answer"},
		"another key":  {&keyed, "no_answer"},
		"no carrying":  {&Config{}, "not_listed"},
		"another port": {&otherPort, "not_listed"},
		"other hosts":  {&otherHosts, "not_listed"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newTCPLab(t)
			if l.near = start(t, l.client, carries); c.far != nil {
				l.far = start(t, l.server, *c.far)
			}
			listener := l.listen(server4)
			for range 20 {
				client, server := l.connect(listener)
				exchangeTCP(t, client, server)
			}
			l.near.wantFallbacks(c.reason, 20)
			if asked, plain := l.near.counted().StreamsDialed, l.near.carrying().Plain; asked > 10 || len(plain) != 1 || plain[0].Reason != c.reason {
				t.Fatalf("asked the far host %d times, and remembers %v", asked, plain)
			}
			if c.far != nil {
				l.far.Close()
			}
			start(t, l.server, carries)
			eventually(t, "the fallback is forgotten", func() bool { return len(l.near.carrying().Plain) == 0 })
			l.connect(listener)
			l.near.wantCarried(1)
		})
	}
}

func TestOtherConnectionsAreLeftAlone(t *testing.T) {
	l := newTCPLab(t)
	listener := l.listen(server4)
	oldClient, oldServer := l.connect(listener)
	l.near, l.far = start(t, l.client, carries), start(t, l.server, carries)
	exchangeTCP(t, oldClient, oldServer)
	l.connect(l.listen("198.18.2.2:8101"))
	l.connectWith(net.Dialer{LocalAddr: &net.TCPAddr{Port: 700}}, listener, server4)
	l.client = l.server
	l.connect(listener)
	if n := l.near.counted().StreamsDialed + l.far.counted().StreamsDialed; n != 0 {
		t.Fatalf("the agents opened %d streams", n)
	}
}

func TestConnectionThatCannotBeCarriedFallsBack(t *testing.T) {
	l := carryingLab(t)
	l.allowTCP()
	listener := l.listen(server4)

	shell(t, l.client.Node, "ip addr add 198.18.1.3/24 dev eth0")
	shell(t, l.leaf, "ip neigh add 198.18.1.3 lladdr 02:00:c6:12:01:02 dev h1")
	client, server := l.connectWith(net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(198, 18, 1, 3)}}, listener, server4)
	exchangeTCP(t, client, server)
	l.near.wantFallbacks("address", 1)

	// The far agent has connected by the time that this is found out, so the server sees a reset first.
	// If that is late, as on a busy machine, the plain SYN is lost and its repeat is carried.
	var late uint64
	for ; ; late++ {
		shell(t, l.client.Node, "ip rule del priority 1")
		client, first := l.connect(listener)
		wantRest(t, first, 0, syscall.ECONNRESET)
		second, err := listener.Accept()
		testkit.Check(t, err)
		exchangeTCP(t, client, second)
		second.Close()
		l.near.wantFallbacks("route", late+1)
		if l.near.carrying().Dialed == late {
			break
		}
		if late == 2 {
			t.Fatal("the connection never went on as plain TCP")
		}
	}

	shell(t, l.server.Node, "ip rule del priority 1")
	client, server = l.connectWith(net.Dialer{Timeout: 900 * time.Millisecond}, listener, server4) // so with its first SYN
	exchangeTCP(t, client, server)
	l.near.wantFallbacks("server", 1)

	l.connect(listener)
	l.near.wantCarried(late + 1)
}

func TestSocketsBoundToADeviceAreCarried(t *testing.T) {
	l := carryingLab(t)
	bind := func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), lab.HostInterface) }), err)
	}
	var listener net.Listener
	testkit.Do(t, l.server, func() (err error) {
		listener, err = (&net.ListenConfig{Control: bind}).Listen(t.Context(), "tcp", ":8000")
		return err
	})
	defer listener.Close()
	for _, address := range []string{server4, server6} {
		client, server := l.connectWith(net.Dialer{Control: bind}, listener.(*net.TCPListener), address)
		exchangeTCP(t, client, server)
	}
}

func TestRepeatedSYNIsCountedOnceAndMayYetBeCarried(t *testing.T) {
	t.Parallel()
	l := carryingLab(t)
	l.far.reloadCarrying(Config{})
	l.listen(server4)
	var dialling errgroup.Group
	dialling.Go(func() error {
		_, err := l.dial(net.Dialer{}, server4)
		return err
	})
	time.Sleep(1300 * time.Millisecond) // the first repeat comes after a second
	l.far.reloadCarrying(carries)
	testkit.Check(t, dialling.Wait())
	l.near.wantFallbacks("not_listed", 1)
}

// The hosts' timeouts are shortened here, from a minute or two.
func TestHalfClosedCarriedConnectionsOutlastTheKernelsTimeouts(t *testing.T) {
	t.Parallel()
	l := carryingLab(t)
	for _, h := range []*lab.Host{l.client, l.server} {
		testkit.Output(t, h, "sh", "-ec", `cd /proc/sys/net; echo 1 >ipv4/tcp_fin_timeout
			echo 7 | tee netfilter/nf_conntrack_tcp_timeout_close_wait netfilter/nf_conntrack_tcp_timeout_fin_wait`)
	}
	listener := l.listen(server4)
	asker, answerer := l.connect(listener)
	testkit.Check(t, asker.CloseWrite())
	wantRest(t, answerer, 0, nil)

	// This server fills every buffer, and leaves as soon as its agent's socket has taken the rest.
	reader, writer := l.connect(listener)
	data, size := testkit.Payload(60e6), 0
	testkit.Check(t, writer.SetWriteBuffer(32<<10))
	for full := false; !full; {
		n, err := writer.Write(data[size : size+8192])
		testkit.Check(t, err)
		size += n
		full = size%(64<<10) == 0 && l.holdsUnread(l.server, reader.LocalAddr())
	}
	testkit.Check(t, writer.Close())

	time.Sleep(11 * time.Second)
	for _, conn := range []net.Conn{asker, answerer, reader} {
		testkit.Check(t, conn.SetDeadline(time.Now().Add(patience)))
	}
	testkit.Check(t, passTCP(answerer, asker, 5e6))
	if got, err := io.ReadAll(reader); err != nil || !bytes.Equal(got, data[:size]) {
		t.Fatalf("read %d of %d bytes, and %v", len(got), size, err)
	}
}

// holdsUnread reports whether the agent has stopped reading its socket that bears an address.
func (l *tcpLab) holdsUnread(h *lab.Host, addr net.Addr) bool {
	for range 10 {
		if strings.HasPrefix(testkit.Output(l.t, h, "ss", "-Htn", "state", "established", "src", addr.String()), "0 ") {
			return false
		}
		time.Sleep(10 * time.Millisecond)
	}
	return true
}

func TestPortsOfACarriedConnectionCanBeUsedAgain(t *testing.T) {
	l := carryingLab(t)
	l.allowTCP()
	listener := l.listen(server4)
	for round, carried := range []bool{true, true, false, true, false} {
		for _, resetByServer := range []bool{true, false} {
			config := carries
			if !carried {
				config = Config{}
			}
			l.near.reloadCarrying(config)
			before := l.near.counted().StreamsDialed
			client, server := l.connectWith(net.Dialer{LocalAddr: &net.TCPAddr{Port: 5000}}, listener, server4)
			exchangeTCP(t, client, server)
			if opened := l.near.counted().StreamsDialed - before; opened == 1 != carried || server.RemoteAddr().String() != "198.18.1.2:5000" {
				t.Fatalf("round %d opened %d streams, and the server sees %v", round, opened, server.RemoteAddr())
			}
			if resetByServer {
				client, server = server, client
			}
			testkit.Check(t, errors.Join(client.SetLinger(0), client.Close()))
			wantRest(t, server, 0, syscall.ECONNRESET)
			server.Close()
			settle(l.near, l.far)
		}
	}
}

// The server's host remembers the plain connection's timestamps. A lab's hosts share a clock,
// so one leaves out its random offset. In one of the two rounds, the agent's SYN then seems old.
func TestPortsOfAPlainConnectionInTimeWaitCanBeCarried(t *testing.T) {
	for _, timestamps := range [][2]string{{"1", "2"}, {"2", "1"}} {
		l := newTCPLab(t)
		for i, h := range []*lab.Host{l.client, l.server} {
			shell(t, h.Node, "echo "+timestamps[i]+" >/proc/sys/net/ipv4/tcp_timestamps")
		}
		l.far = start(t, l.server, carries)
		listener, from := l.listen(server4), net.Dialer{LocalAddr: &net.TCPAddr{Port: 5000}}
		client, server := l.connectWith(from, listener, server4)
		server.Close()
		wantRest(t, client, 0, nil)
		client.Close()
		l.near = start(t, l.client, carries)
		client, server = l.connectWith(from, listener, server4)
		exchangeTCP(t, client, server)
		l.near.wantFallbacks("server", 0)
	}
}

func TestReloadForgetsTheFallbacksOfHostsThatItDrops(t *testing.T) {
	l := newTCPLab(t)
	l.near = start(t, l.client, carries)
	l.connect(l.listen(server4))
	l.near.wantFallbacks("no_answer", 1)
	l.near.reloadCarrying(Config{CarryTo: []string{"198.18.3.0/24"}, CarryPorts: carries.CarryPorts})
	eventually(t, "the fallback is forgotten", func() bool { return len(l.near.carrying().Plain) == 0 })
}

func TestReloadChangesOnlyNewConnections(t *testing.T) {
	l := newTCPLab(t)
	l.near, l.far = start(t, l.client, Config{}), start(t, l.server, carries)
	if rules := testkit.Output(t, l.client, "nft", "list", "tables"); rules != "" || l.near.carrying() != nil {
		t.Fatalf("an agent that carries nothing has %s", rules)
	}
	l.near.reloadCarrying(carries)
	listener := l.listen(server4)
	client, server := l.connect(listener)
	l.near.reloadCarrying(Config{})
	l.far.reloadCarrying(Config{})
	l.connect(listener)
	exchangeTCP(t, client, server)
	if c := l.near.carrying(); c.Dialed != 1 || c.Open != 1 || l.near.counted().StreamsDialed != 1 {
		t.Fatalf("got %+v", c)
	}
}

func TestStoppingAgentLeavesPlainTCPAndNothingElse(t *testing.T) {
	l := carryingLab(t)
	l.allowTCP()
	listener := l.listen(server4)
	client, server := l.connect(listener)
	exchangeTCP(t, client, server)
	ctx, cancel := context.WithCancel(t.Context())
	var stopping errgroup.Group
	stopping.Go(func() error { return l.far.Shutdown(ctx) })
	eventually(t, "the far agent is stopping", func() bool { return !l.far.status(false).Ready })
	plainClient, plainServer := l.connect(listener)
	l.near.wantFallbacks("shutdown", 1)
	exchangeTCP(t, client, server)
	cancel()
	testkit.Check(t, stopping.Wait())
	wantRest(t, client, 0, syscall.ECONNRESET)
	wantRest(t, server, 0, syscall.ECONNRESET)
	testkit.Check(t, l.near.Close())
	exchangeTCP(t, plainClient, plainServer)
	for _, h := range []*lab.Host{l.client, l.server} {
		if left := testkit.Output(t, h, "sh", "-c", "nft list tables; ip rule; ip -6 rule; ip route show table all"); strings.Contains(left, "phost") ||
			strings.Contains(left, "fwmark") || strings.Contains(left, "local default") {
			t.Errorf("%s is left with\n%s", h.Name, left)
		}
	}
}

func TestCarriedPortsAreApartFromServicePorts(t *testing.T) {
	l := carryingLab(t)
	listener := l.listen(server4)
	if load := l.far.status(false).Load; load.Listeners != 0 || load.Clients != 0 {
		t.Errorf("with no program, the load is %+v", load)
	}
	for _, address := range []string{"198.18.2.2:1", server4} {
		_, err := l.near.dial(address).Read(make([]byte, 1))
		wantError(t, err, wire.CodeNoListener)
	}
	streams := l.far.listen(8000)
	client, server := l.connect(listener)
	exchangeTCP(t, client, server)
	testkit.Check(t, carry(l.near.dial(server4), accept(t, streams), testkit.Payload(100), false))
}

// docs/security.md says these.
func TestFirewallsSeeCarriedConnections(t *testing.T) {
	l := carryingLab(t)
	listener := l.listen(server4)
	const strict = "udp dport 7470 accept; iif lo meta mark & 0xffff0000 != 0x70680000 accept; meta mark { 0x70680002, 0x70680004 } accept; ct state established accept; "
	for _, c := range []struct {
		on          *lab.Host
		hook, rules string
		want        error
	}{
		{l.client, "output", "oif eth0 ip daddr 198.18.2.2 tcp dport 8000 meta skuid 0 reject with tcp reset", syscall.ECONNREFUSED},
		{l.client, "input", "udp dport 7470 accept; ct state established accept; iif lo accept; drop", nil},
		{l.server, "input", "ip saddr 198.18.1.2 tcp dport 8000 reject with tcp reset", syscall.ECONNREFUSED},
		{l.server, "input", "ip saddr 198.18.1.2 tcp dport 8000 drop", context.DeadlineExceeded},
		{l.server, "input", "iif eth0 tcp dport 8000 drop", nil},
		{l.server, "input", "iif lo accept; ip saddr 198.18.1.2 tcp dport 8000 drop", nil},
		{l.server, "input", strict + "ip saddr 198.18.9.0/24 tcp dport 8000 accept; drop", context.DeadlineExceeded},
		{l.server, "input", strict + "ip saddr 198.18.1.0/24 tcp dport 8000 accept; drop", nil},
		{l.client, "input", strict + "drop", nil},
	} {
		l.filter(c.on.Node, c.hook, c.rules) // this flushes the ruleset, which spares the agent's table
		if c.want == nil {
			client, server := l.connect(listener)
			exchangeTCP(t, client, server)
		} else if _, err := l.dial(net.Dialer{Timeout: 300 * time.Millisecond}, server4); !errors.Is(err, c.want) && (!os.IsTimeout(err) || !os.IsTimeout(c.want)) {
			t.Errorf("with %q on %s, got %v, want %v", c.rules, c.on.Name, err, c.want)
		}
		l.filter(c.on.Node, c.hook, "accept")
	}
	l.near.wantFallbacks("server", 2)
}

func TestServerHostsNATIsNotAppliedToCarriedConnections(t *testing.T) {
	l := carryingLab(t)
	l.allowTCP()
	listener := l.listen(server4)
	l.listen("127.0.0.1:9000")
	for i, chain := range []string{"output priority -100; tcp dport 8000 redirect to :9000", "postrouting priority 100; tcp dport 8000 snat ip to 198.18.2.2"} {
		testkit.Output(t, l.server, "nft", "flush ruleset; table inet test { chain c { type nat hook "+chain+"; }; }")
		client, server := l.connect(listener)
		if exchangeTCP(t, client, server); server.RemoteAddr().String() != client.LocalAddr().String() {
			t.Errorf("the server sees %v", server.RemoteAddr())
		}
		l.near.wantFallbacks("server", uint64(i+1))
	}
}

func TestCarriedConnectionHasItsUsersTenant(t *testing.T) {
	l := newTCPLab(t)
	config := carries
	config.Users = map[string]User{strconv.Itoa(os.Geteuid()): {Tenant: "search"}, "*": {Tenant: "batch"}}
	l.near, l.far = start(t, l.client, config), start(t, l.server, carries)
	l.connect(l.listen(server4))
	l.far.loop.Lock()
	defer l.far.loop.Unlock()
	var tenants []uint32
	for peer := range l.far.loop.engine.Peers() {
		for s := range peer.Streams() {
			tenants = append(tenants, s.Class.Tenant)
		}
	}
	if len(tenants) != 1 || tenants[0] != wire.TenantID("search") {
		t.Fatalf("the streams have the tenants %v", tenants)
	}
}

func TestTwoAgentsCarryForOneHost(t *testing.T) {
	l := newTCPLab(t)
	l.far = start(t, l.server, carries)
	for address, server := range map[netip.Addr]string{l.client.Addr: server4, netip.MustParseAddr("2001:2:0:1::2"): server6} {
		config := carries
		config.Listen = address.String()
		near := start(t, l.client, config)
		l.connect(l.listen(server))
		near.wantCarried(1)
	}
}
