package carrying

import (
	"cmp"
	"errors"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/internal/relay"
)

// The sockets here are bare descriptors. In Go's own poller, each packet would wake a thread for nothing.

// Keep-alives hold an idle connection in the kernel's connection tracking, which has its
// mark, and find a program's socket that has gone without a word. The probes stay on this host.
const keepAliveSeconds = 120

// transparentSocket returns a TCP socket that may have another host's address. Closing
// it resets its connection, so a program gets no clean end even if the agent is killed.
func transparentSocket(addr netip.AddrPort, mark uint32) (int, error) {
	family, level, transparent := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_TRANSPARENT
	if addr.Addr().Is4() {
		family, level, transparent = unix.AF_INET, unix.SOL_IP, unix.IP_TRANSPARENT
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, os.NewSyscallError("socket", err)
	}
	err = os.NewSyscallError("setsockopt", cmp.Or(
		unix.SetsockoptInt(fd, level, transparent, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark)),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_OOBINLINE, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1),
		unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_KEEPIDLE, keepAliveSeconds),
		unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_KEEPINTVL, relay.HalfClosedKeepAliveSeconds), // the kernel waits this long even after an answer
		unix.SetsockoptInt(fd, unix.SOL_TCP, unix.TCP_NODELAY, 1),
	))
	_ = unix.SetsockoptString(fd, unix.SOL_TCP, unix.TCP_CONGESTION, "reno") // the default may pace, which only delays loopback
	if err == nil {
		err = os.NewSyscallError("bind", unix.Bind(fd, sockaddr(addr)))
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// dialTransparent begins to connect to a server on this host, in the name of a client on another.
func dialTransparent(e endpoints, mark uint32) (int, error) {
	fd, err := transparentSocket(e.client, mark)
	if err != nil {
		return -1, err
	}
	if err = unix.Connect(fd, sockaddr(e.server)); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		unix.Close(fd)
		return -1, os.NewSyscallError("connect", err)
	}
	return fd, nil
}

// awaitConnect leaves an error that came after the handshake, such as a server's reset, for the relay to find.
// The first look nearly always decides. It sleeps between the others, since a burst at a full backlog would block a thread for each SYN.
func awaitConnect(fd int, timeout time.Duration) error {
	deadline := time.Now().Add(timeout)
	for pause := time.Millisecond; ; pause *= 2 {
		info, err := unix.GetsockoptTCPInfo(fd, unix.SOL_TCP, unix.TCP_INFO)
		switch left := time.Until(deadline); {
		case err != nil || info.Bytes_acked > 0: // the SYN counts as a byte
			return err
		case info.State != unix.BPF_TCP_SYN_SENT:
			errno, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR)
			if err == nil && errno != 0 {
				err = unix.Errno(errno)
			}
			return err
		case left <= 0:
			return unix.ETIMEDOUT
		default:
			time.Sleep(min(pause, left))
		}
	}
}

// listener accepts the connections that the rules divert to it, whatever address they were meant for.
type listener struct {
	file *os.File
	addr netip.AddrPort
}

// listenTransparent listens on a free port. Accepted sockets inherit the options of this one.
func listenTransparent(addr netip.Addr, mark uint32) (*listener, error) {
	fd, err := transparentSocket(netip.AddrPortFrom(addr, 0), mark)
	if err != nil {
		return nil, err
	}
	if err := unix.Listen(fd, maxQueued); err != nil {
		unix.Close(fd)
		return nil, os.NewSyscallError("listen", err)
	}
	return &listener{os.NewFile(uintptr(fd), "listener"), localAddr(fd)}, nil
}

// run hands over each accepted socket, until the file is closed.
func (l *listener) run(connected func(fd int, e endpoints)) {
	const pause = 10 * time.Millisecond // for descriptors to become free
	raw, _ := l.file.SyscallConn()      // fails only for a nil file
	for {
		var fd int
		var from unix.Sockaddr
		var err error
		if raw.Read(func(listener uintptr) bool {
			fd, from, err = unix.Accept4(int(listener), unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC)
			return !errors.Is(err, unix.EAGAIN)
		}) != nil {
			return
		}
		if err == nil {
			connected(fd, endpoints{addrPort(from), localAddr(fd)})
		} else if !errors.Is(err, unix.ECONNABORTED) {
			time.Sleep(pause)
		}
	}
}

func sockaddr(a netip.AddrPort) unix.Sockaddr {
	if a.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: a.Addr().As4(), Port: int(a.Port())}
	}
	return &unix.SockaddrInet6{Addr: a.Addr().As16(), Port: int(a.Port())}
}

func addrPort(a unix.Sockaddr) netip.AddrPort {
	switch a := a.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(a.Addr), uint16(a.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr), uint16(a.Port))
	}
	return netip.AddrPort{}
}

func localAddr(fd int) netip.AddrPort {
	addr, _ := unix.Getsockname(fd) // a failure gives an address that matches nothing
	return addrPort(addr)
}
