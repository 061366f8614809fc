package sched

import (
	"bytes"
	"os"
	"runtime"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// OSThread is the Thread of a real loop. The runtime starts no thread from
// one that is locked, so none inherits its affinity.
type OSThread struct {
	id, stat int         // of the thread that was last locked, and while it is, its open schedstat
	sibling  int         // another thread of the process, which lasts as long as that does
	allowed  unix.CPUSet // before it was pinned
	pinned   unix.CPUSet // empty if it is not
}

// Lock implements Thread.
func (t *OSThread) Lock() bool {
	runtime.LockOSThread()
	stat, err := unix.Open("/proc/thread-self/schedstat", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		runtime.UnlockOSThread()
		return false
	}
	if id := unix.Gettid(); id != t.id {
		t.id, t.sibling = id, siblingOf(id)
	}
	t.stat = stat
	return true
}

// Unlock implements Thread.
func (t *OSThread) Unlock() {
	unix.Close(t.stat)
	runtime.UnlockOSThread()
}

// Waited implements Thread. The file holds the time on a processor, the time in its queue, and a count.
func (t *OSThread) Waited() int64 {
	var text [80]byte
	_, _, _ = unix.RawSyscall6(unix.SYS_PREAD64, uintptr(t.stat), uintptr(unsafe.Pointer(&text)), uintptr(len(text)), 0, 0, 0)
	_, rest, _ := bytes.Cut(text[:], []byte(" "))
	field, _, _ := bytes.Cut(rest, []byte(" "))
	waited, _ := strconv.ParseInt(string(field), 10, 64) // with no figure, the thread never seems to wait
	return waited
}

// Pin implements Thread.
func (t *OSThread) Pin(cpu int) bool {
	t.noteAffinity()
	var only unix.CPUSet
	if only.Set(cpu); !t.allowed.IsSet(cpu) || unix.SchedSetaffinity(0, &only) != nil {
		return false
	}
	t.pinned = only
	return true
}

// Unpin implements Thread.
func (t *OSThread) Unpin() {
	t.noteAffinity()
	t.pinned.Zero()
	_ = unix.SchedSetaffinity(0, &t.allowed) // if none of those is left, the kernel has moved the thread already
}

// noteAffinity takes any affinity that Pin did not set for the operator's. If the
// operator has confined the process to the very processor of the pin, only another thread shows it.
func (t *OSThread) noteAffinity() {
	var now, others unix.CPUSet
	if unix.SchedGetaffinity(0, &now) != nil {
		return
	}
	if now != t.pinned || unix.SchedGetaffinity(t.sibling, &others) == nil && others == now {
		t.allowed = now
	}
}

// siblingOf returns the main thread, or for that the next oldest, which is the runtime's monitor. It is -1 if there is none.
func siblingOf(id int) int {
	if pid := unix.Getpid(); pid != id {
		return pid
	}
	if all := threads(); len(all) > 1 {
		return all[1]
	}
	return -1
}

// threads lists the process's threads, oldest first.
func threads() (ids []int) {
	dir, err := os.Open("/proc/self/task")
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0) // what it could read is still of use
	for _, name := range names {
		if id, err := strconv.Atoi(name); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}
