package shm

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// UnreadNotices is how many notifications the agent may leave in a socket, which holds some 270.
// It waits for edges, so a wake-up needs no read.
const UnreadNotices = 32

// Notifier is how a client wakes its agent, and ends the session.
type Notifier interface {
	Notify()
	Close()
}

// NotifySocket wakes the other end of a Unix socket. It never blocks, and fails if the socket is full.
func NotifySocket(fd uintptr) (sent bool) {
	var b byte
	_, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&b)), 1, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL, 0, 0)
	return errno == 0
}

// DrainSocket discards notifications. It never blocks.
func DrainSocket(fd uintptr) {
	var notices [512]byte
	_, _, _ = unix.RawSyscall6(unix.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(&notices)), uintptr(len(notices)), unix.MSG_DONTWAIT, 0, 0)
}
