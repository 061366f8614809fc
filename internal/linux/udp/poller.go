package udp

import (
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// TimerID is the event of a Poller's timer.
const TimerID = -1

// hotWait is how long a dedicated poller sleeps before it tells the runtime that it is idle.
const hotWait = 20 * time.Millisecond

// Poller waits for descriptors and for a timer that is good to tens of
// microseconds. Go's own timers are good to about a millisecond.
// Wait belongs to one goroutine, and the other methods may be called beside it.
type Poller struct {
	fd, timer int
	file      *os.File // nil if dedicated
	raw       syscall.RawConn
	check     func(uintptr) bool
	events    [64]unix.EpollEvent
	ready     int
}

// NewPoller returns a poller. A dedicated one sleeps in the kernel and keeps
// its processor, which wakes it fastest. Otherwise it sleeps in Go's scheduler,
// where goroutines that it wakes can run on the same thread.
func NewPoller(dedicated bool) (*Poller, error) {
	p := &Poller{}
	var errs [2]error
	p.fd, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	p.timer, errs[1] = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_CLOEXEC|unix.TFD_NONBLOCK)
	err := errors.Join(errs[:]...)
	if err == nil { // edge-triggered, so that the timer need never be read
		err = unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, p.timer, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: TimerID})
	}
	if err == nil && !dedicated {
		err = unix.SetNonblock(p.fd, true)
		p.file = os.NewFile(uintptr(p.fd), "poller")
		p.raw, _ = p.file.SyscallConn()
		p.check = func(uintptr) bool { return p.poll(0) }
	}
	if err != nil {
		p.Close()
		return nil, os.NewSyscallError("epoll", err)
	}
	return p, nil
}

// Add has Wait report id while fd is readable. Closing fd ends that.
func (p *Poller) Add(fd int, id int32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: id}))
}

// AddEdges has Wait report id once each time that one of the events happens to fd.
func (p *Poller) AddEdges(fd int, id int32, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events | unix.EPOLLET, Fd: id}))
}

// HungUp reports whether an event says that nothing more will arrive on a socket.
func HungUp(event unix.EpollEvent) bool {
	return event.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0
}

// Mute stops or resumes the reports of a descriptor that was added.
func (p *Poller) Mute(fd int, id int32, mute bool) {
	event := unix.EpollEvent{Events: unix.EPOLLIN, Fd: id}
	if mute {
		event.Events = 0
	}
	_, _, _ = unix.RawSyscall6(unix.SYS_EPOLL_CTL, uintptr(p.fd), unix.EPOLL_CTL_MOD, uintptr(fd), uintptr(unsafe.Pointer(&event)), 0, 0)
}

// Remove stops watching fd, even if a child process holds a copy of it.
func (p *Poller) Remove(fd int) { _ = unix.EpollCtl(p.fd, unix.EPOLL_CTL_DEL, fd, nil) }

// SetTimer has Wait report TimerID in d nanoseconds, and not at any time set before.
func (p *Poller) SetTimer(d int64) {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(max(d, 1))}
	_, _, _ = unix.RawSyscall6(unix.SYS_TIMERFD_SETTIME, uintptr(p.timer), 0, uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
}

func (p *Poller) poll(milliseconds uintptr) bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.events)), uintptr(len(p.events)), milliseconds, 0, 0)
	if p.ready = int(n); errno != 0 {
		p.ready = 0
	}
	return p.ready > 0
}

// Check returns the events that are ready now. Each one's Fd is its id.
func (p *Poller) Check() []unix.EpollEvent {
	p.poll(0)
	return p.events[:p.ready]
}

// Wait is Check, but sleeps until there may be an event.
func (p *Poller) Wait() []unix.EpollEvent {
	if p.file != nil {
		p.ready = 0
		_ = p.raw.Read(p.check)
	} else if !p.waitHot() {
		n, _ := unix.EpollWait(p.fd, p.events[:], -1)
		p.ready = max(n, 0)
	}
	return p.events[:p.ready]
}

// waitHot sleeps without the runtime's knowledge, for up to hotWait. After a system call that the runtime
// knows of, its monitor thread wakes every 70 µs for some milliseconds, which delays the work that follows.
func (p *Poller) waitHot() bool {
	for start := time.Now(); !p.poll(uintptr(hotWait.Milliseconds())); { // the runtime's preemption signal ends this too
		if time.Since(start) >= hotWait {
			return false
		}
	}
	return true
}

// Close releases the poller, once Wait has returned for the last time.
func (p *Poller) Close() {
	unix.Close(p.timer)
	if p.file != nil {
		p.file.Close()
	} else {
		unix.Close(p.fd)
	}
}
