package carrying

import (
	"context"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// leaseTime is short, because a SYN that is queued meanwhile waits until the agent
	// resumes or dies. TCP does not repeat a packet that is still on its own host.
	leaseTime    = 300 * time.Millisecond
	leaseRenewal = 100 * time.Millisecond
)

var ipv4Loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// lease tells the rules that the agent is running, since one that is suspended keeps its
// queue and answers no SYN. It sends itself a marked datagram, for which a rule renews an
// element of a set. Renewing that by netlink would look like a change to every firewall tool.
type lease struct {
	conn    *net.UDPConn
	cancel  context.CancelFunc
	running sync.WaitGroup
	blocked atomic.Bool
}

func startLease(mark uint32) (*lease, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_MARK, int(mark)) })
		return os.NewSyscallError("setsockopt", err)
	}}
	conn, err := config.ListenPacket(context.Background(), "udp4", netip.AddrPortFrom(ipv4Loopback, 0).String())
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	l := &lease{conn: conn.(*net.UDPConn), cancel: cancel}
	l.renew()
	l.running.Go(func() {
		for ticks := time.Tick(leaseRenewal); ; l.renew() {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
		}
	})
	return l, nil
}

func (l *lease) renew() {
	var datagram [1]byte
	_, err := l.conn.WriteTo(datagram[:], l.conn.LocalAddr())
	if err == nil {
		_ = l.conn.SetReadDeadline(time.Now().Add(leaseTime)) // fails only after Close
		_, err = l.conn.Read(datagram[:])
	}
	l.blocked.Store(err != nil)
}

// problem says why no connection of this host's clients is carried, if that is so.
func (l *lease) problem() string {
	if l.blocked.Load() {
		return "the host's firewall drops the agent's packets on the loopback interface"
	}
	return ""
}

func (l *lease) stop() {
	l.cancel()
	l.conn.Close()
	l.running.Wait()
}
