package carrying

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/linux/netif"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// divertOn holds the SYNs of a lab's first host, and gives them to intercept.
func divertOn(t *testing.T, ports []PortRange, intercept func(*syn)) (*lab.Host, *diverter) {
	host := testkit.NewLab(t, lab.Pair()).Hosts[0]
	return host, newDiverterOn(t, host, ports, intercept)
}

func newDiverterOn(t *testing.T, host *lab.Host, ports []PortRange, intercept func(*syn)) (d *diverter) {
	testkit.Do(t, host, func() (err error) {
		ns := netif.Current()
		t.Cleanup(ns.Close)
		if d, err = newDiverter(ns, intercept, new(pending).connected); err != nil {
			return err
		}
		t.Cleanup(func() { testkit.Check(t, d.close()) })
		return d.configure(&Settings{Hosts: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15")}, Ports: ports})
	})
	return d
}

// dialFrom connects and reads.
func dialFrom(host *lab.Host, address string) error {
	return host.Do(func() error {
		conn, err := net.DialTimeout("tcp", address, 10*time.Second)
		if err != nil {
			return err
		}
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(10 * time.Second))
		_, err = conn.Read(make([]byte, 1))
		return err
	})
}

func TestSYNsPassOnceTheLeaseHasEnded(t *testing.T) {
	var held atomic.Int32
	host, d := divertOn(t, []PortRange{{8000, 8000}}, func(s *syn) {
		held.Add(1)
		s.pass()
	})
	for range 2 {
		if err := dialFrom(host, "198.18.2.2:8000"); !errors.Is(err, syscall.ECONNREFUSED) || held.Load() != 1 {
			t.Fatalf("%d SYNs were held, and the latest got %v", held.Load(), err)
		}
		d.lease.stop()
		time.Sleep(leaseTime + 50*time.Millisecond)
	}
}

func TestListenerResetsAConnectionThatWasNotDiverted(t *testing.T) {
	host, d := divertOn(t, nil, (*syn).pass)
	if err := dialFrom(host, d.listeners[0].addr.String()); !errors.Is(err, syscall.ECONNRESET) {
		t.Fatalf("got %v", err)
	}
}

// A request that was late finds its connection open already, as plain TCP.
// The kernel does not even track one that has been silent since before the agent started.
func TestRequestLeavesAPlainConnectionAlone(t *testing.T) {
	t.Run("late", func(t *testing.T) { requestPlainConnection(t, true) })
	t.Run("untracked", func(t *testing.T) { requestPlainConnection(t, false) })
}

func requestPlainConnection(t *testing.T, tracked bool) {
	hosts := testkit.NewLab(t, lab.Pair()).Hosts
	divert := sync.OnceValue(func() *diverter { return newDiverterOn(t, hosts[1], nil, (*syn).pass) })
	if tracked {
		divert()
	}
	var listener *net.TCPListener
	var client net.Conn
	testkit.Do(t, hosts[1], func() (err error) {
		listener, err = net.ListenTCP("tcp", &net.TCPAddr{Port: 8000})
		return err
	})
	defer listener.Close()
	testkit.Do(t, hosts[0], func() (err error) {
		client, err = net.Dial("tcp", "198.18.2.2:8000")
		return err
	})
	defer client.Close()
	server, err := listener.AcceptTCP()
	testkit.Check(t, err)
	d := divert()
	testkit.Do(t, hosts[1], func() error {
		fd, err := dialTransparent(between(client.LocalAddr().String(), "198.18.2.2:8000"), d.marks.own)
		if err != nil {
			return err
		}
		if awaitConnect(fd, connectTimeout) == nil {
			t.Error("the agent connected too")
		}
		return syscall.Close(fd)
	})
	_, err = server.Write([]byte{1})
	testkit.Check(t, errors.Join(err, client.SetDeadline(time.Now().Add(3*time.Second))))
	_, err = client.Read(make([]byte, 1))
	testkit.Check(t, errors.Join(err, server.SetLinger(0), server.Close()))
	if _, err := client.Read(make([]byte, 1)); !errors.Is(err, syscall.ECONNRESET) {
		t.Fatalf("the server's reset gave %v", err)
	}
}

func TestLongListOfPorts(t *testing.T) {
	var ports []PortRange
	for i := range uint16(1000) {
		ports = append(ports, PortRange{2000 + 2*i, 2000 + 2*i})
	}
	seen := make(chan *syn, 10)
	host, _ := divertOn(t, ports, func(s *syn) {
		seen <- s
		s.refuse()
	})
	for _, address := range []string{"198.18.2.2:3997", "198.18.2.2:3998"} {
		if err := dialFrom(host, address); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Fatal(err)
		}
	}
	if len(seen) != 1 {
		t.Fatalf("%d SYNs were held", len(seen))
	}
	if s := <-seen; s.server.String() != "198.18.2.2:3998" || s.client.Addr() != host.Addr || s.uid != syscall.Geteuid() {
		t.Fatalf("got %+v", s)
	}
}

func TestFirewallThatDropsLoopbackIsReported(t *testing.T) {
	host, d := divertOn(t, nil, (*syn).pass)
	if problem := d.lease.problem(); problem != "" {
		t.Fatal(problem)
	}
	testkit.Output(t, host, "nft", "table inet test { chain c { type filter hook input priority 0; iif lo drop; }; }")
	for deadline := time.Now().Add(10 * time.Second); d.lease.problem() == ""; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("no problem is reported")
		}
	}
}
