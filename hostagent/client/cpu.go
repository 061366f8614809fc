package client

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// cpuCopies is how many copies go by between two looks at the processor, which cost a system call.
	cpuCopies = 16
	// cpuCopyBytes is how much of a long copy counts as one.
	cpuCopyBytes = 64 << 10
)

// copied now and then tells the agent on which processor this side handles payload, so that it can run there too.
func (s *session) copied(bytes int) {
	if s.copiesLeft -= 1 + bytes/cpuCopyBytes; s.copiesLeft > 0 || s.err != nil {
		return
	}
	s.copiesLeft = cpuCopies
	var cpu uint32
	if _, _, errno := unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&cpu)), 0, 0); errno == 0 {
		s.end.SetCPU(int(cpu))
	}
}
