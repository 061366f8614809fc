package carrying

import (
	"cmp"
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// stepsPerServe is how many connections move a buffer each way before the agent looks at the network again.
const stepsPerServe = 8

// relay moves the bytes of all connections on one goroutine, that of the agent's loop.
// So a call wakes no other thread, and an idle connection has neither a goroutine nor a buffer.
type relay struct {
	epoll   int // is readable while there is work
	wakeup  int // an eventfd in that set, for work that no socket reports
	release func()
	events  [64]unix.EpollEvent

	mu      sync.Mutex // is taken last, and held over no call to a stream
	conns   map[int32]*conn
	ready   []*conn
	serving bool
}

// newRelay gives watch the descriptor that says when to serve. It calls release for each socket that it closes.
func newRelay(watch func(fd int) error, release func()) (*relay, error) {
	r := &relay{release: release, conns: map[int32]*conn{}}
	var errs [2]error
	r.epoll, errs[0] = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	r.wakeup, errs[1] = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	err := cmp.Or(errs[:]...)
	if err == nil { // edge-triggered, so that it need never be read
		err = unix.EpollCtl(r.epoll, unix.EPOLL_CTL_ADD, r.wakeup, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: -1})
	}
	if err == nil {
		err = watch(r.epoll)
	}
	if err != nil {
		r.close()
		return nil, os.NewSyscallError("epoll", err)
	}
	return r, nil
}

// add takes over a connected socket and its stream.
func (r *relay) add(fd int, stream *client.Conn) { r.join(fd, shm.Nonblock(stream)) }

func (r *relay) join(fd int, stream shm.Nonblocking) {
	c := &conn{fd: fd, stream: stream}
	c.wake = func() { r.schedule(c) }
	r.mu.Lock()
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLOUT | unix.EPOLLPRI | unix.EPOLLRDHUP | unix.EPOLLET, Fd: int32(fd)}
	if unix.EpollCtl(r.epoll, unix.EPOLL_CTL_ADD, fd, &event) != nil {
		c.up.end, c.down.end = failed, failed
	}
	r.conns[event.Fd] = c
	r.mu.Unlock()
	stream.Watch(c.wake)
	c.wake()
}

// schedule has a connection take a step soon.
func (r *relay) schedule(c *conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.enqueue(c) && len(r.ready) == 1 && !r.serving {
		r.signal()
	}
}

func (r *relay) enqueue(c *conn) bool {
	if c.queued || r.conns[int32(c.fd)] != c {
		return false
	}
	c.queued, r.ready = true, append(r.ready, c)
	return true
}

func (r *relay) signal() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(r.wakeup), uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one))
}

func (r *relay) serve() {
	var batch [stepsPerServe]*conn
	n, more := r.collect(batch[:])
	for _, c := range batch[:n] {
		if again := c.step(); c.finished() {
			r.remove(c)
		} else if again {
			r.schedule(c)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.serving = false; more || len(r.ready) > 0 {
		r.signal()
	}
}

// collect notes the sockets' events, and takes the connections that have waited longest.
func (r *relay) collect(batch []*conn) (n int, moreEvents bool) {
	count, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(r.epoll), uintptr(unsafe.Pointer(&r.events)), uintptr(len(r.events)), 0, 0, 0)
	if errno != 0 {
		count = 0
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serving = true
	for _, event := range r.events[:count] {
		if c := r.conns[event.Fd]; c != nil {
			c.notice(event.Events)
			r.enqueue(c)
		}
	}
	n = copy(batch, r.ready)
	if clear(r.ready[:n]); n == len(r.ready) {
		r.ready = r.ready[:0]
	} else {
		r.ready = r.ready[n:]
	}
	for _, c := range batch[:n] {
		c.queued = false
	}
	return n, errno != 0 || int(count) == len(r.events)
}

func (r *relay) remove(c *conn) {
	r.mu.Lock()
	known := r.conns[int32(c.fd)] == c
	if known {
		delete(r.conns, int32(c.fd))
	}
	r.mu.Unlock()
	if known {
		c.close()
		r.release()
	}
}

func (r *relay) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.conns)
}

// close resets every connection.
func (r *relay) close() {
	r.mu.Lock()
	conns := r.conns
	r.conns = nil
	r.mu.Unlock()
	for _, c := range conns {
		c.close()
	}
	unix.Close(r.wakeup)
	unix.Close(r.epoll)
}
