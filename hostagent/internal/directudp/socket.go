// Package directudp is the UDP socket of one stream's direct path. Its reader sleeps on it in
// Go's own poller, as on a TCP socket, so a datagram wakes the goroutine that wants it and no other.
package directudp

import (
	"errors"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/direct"
)

const (
	// maxSockets is the most that a process holds, and limitShare the inverse of their most share of its descriptors.
	maxSockets, limitShare = 1024, 16
	// receiveBuffer holds a window of single datagrams, with the kernel's overhead.
	receiveBuffer = 2 * direct.MaxBytes
)

// ErrLimit means that the process has all the sockets that it may, or is short of descriptors.
var ErrLimit = errors.New("no descriptor to spare for a direct path")

var open atomic.Int64

// Socket is safe for concurrent use, except where a method says otherwise.
type Socket struct {
	Port uint16

	file *os.File
	raw  syscall.RawConn
	ipv6 bool

	tos      uint8     // belongs to the caller of SetTOS
	deadline time.Time // to that of SetDeadline
	awaited  receipt   // to that of Await
}

// Open binds a socket to a free port of an address.
func Open(local netip.Addr) (*Socket, error) {
	k := &Socket{ipv6: !local.Is4()}
	fd, err := k.newDescriptor()
	if err != nil {
		return nil, err
	}
	k.file = os.NewFile(uintptr(fd), "direct path")
	k.raw, _ = k.file.SyscallConn() // fails only for a nil file
	k.awaited.try = k.awaited.receive
	if err := k.bind(fd, local); err != nil {
		k.Close()
		return nil, err
	}
	return k, nil
}

// newDescriptor leaves the program the last quarter of its descriptors, which the kernel numbers from the lowest free one.
func (k *Socket) newDescriptor() (int, error) {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // fails only for an unknown resource
	if open.Load() >= int64(min(limit.Cur/limitShare, maxSockets)) {
		return -1, ErrLimit
	}
	family := unix.AF_INET
	if k.ipv6 {
		family = unix.AF_INET6
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	switch {
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE):
		return -1, ErrLimit
	case err != nil:
		return -1, os.NewSyscallError("socket", err)
	case uint64(fd) >= limit.Cur-limit.Cur/4:
		unix.Close(fd)
		return -1, ErrLimit
	}
	open.Add(1)
	return fd, nil
}

func (k *Socket) bind(fd int, local netip.Addr) error {
	_ = unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_GRO, 1)                  // without it, datagrams come singly
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, receiveBuffer) // the kernel caps it in silence
	level, option := unix.SOL_IP, unix.IP_MTU_DISCOVER
	if k.ipv6 {
		level, option = unix.SOL_IPV6, unix.IPV6_MTU_DISCOVER
	}
	err := errors.Join(
		k.file.SetReadDeadline(time.Time{}),                        // fails if Go's poller has no room
		unix.SetsockoptInt(fd, level, option, unix.IP_PMTUDISC_DO), // never fragment
		unix.Bind(fd, k.sockaddr(netip.AddrPortFrom(local, 0))),
	)
	if err != nil {
		return err
	}
	name, err := unix.Getsockname(fd)
	switch name := name.(type) {
	case *unix.SockaddrInet4:
		k.Port = uint16(name.Port)
	case *unix.SockaddrInet6:
		k.Port = uint16(name.Port)
	}
	return err
}

func (k *Socket) sockaddr(addr netip.AddrPort) unix.Sockaddr {
	if addr.Addr().Is4() {
		return &unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())}
	}
	return &unix.SockaddrInet6{Addr: addr.Addr().As16(), Port: int(addr.Port())}
}

func (k *Socket) control(f func(fd int) error) (err error) {
	if closed := k.raw.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

// Connect has the socket send to the far end's, and take datagrams from no other.
func (k *Socket) Connect(remote netip.AddrPort) error {
	return k.control(func(fd int) error { return unix.Connect(fd, k.sockaddr(remote)) })
}

// SetTOS marks what is sent from now on. A mark on each message would cost a lookup of the route.
// One goroutine at a time may call it.
func (k *Socket) SetTOS(tos uint8) error {
	if tos == k.tos {
		return nil
	}
	k.tos = tos
	level, option := unix.SOL_IP, unix.IP_TOS
	if k.ipv6 {
		level, option = unix.SOL_IPV6, unix.IPV6_TCLASS
	}
	return k.control(func(fd int) error { return unix.SetsockoptInt(fd, level, option, int(tos)) })
}

// SetDeadline says when Await gives up. One goroutine at a time may call it.
func (k *Socket) SetDeadline(t time.Time) {
	if !t.Equal(k.deadline) {
		k.deadline = t
		_ = k.file.SetReadDeadline(t) // fails only once it is closed
	}
}

// Close must be called once. It does not wait for the calls that it ends.
func (k *Socket) Close() {
	go func() {
		k.file.Close()
		open.Add(-1)
	}()
}
