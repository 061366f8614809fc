package carrying

import (
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// stepsPerServe is how many connections move a buffer each way before the agent looks at the network again.
const stepsPerServe = 8

// Poller wakes the agent's loop.
type Poller interface {
	// AddEdges has it report id each time that one of the events happens to fd.
	AddEdges(fd int, id int32, events uint32) error
	Remove(fd int)
}

// relay moves the bytes of all connections on one goroutine, that of the agent's loop.
// So a call wakes no other thread, and an idle connection has neither a goroutine nor a buffer.
type relay struct {
	poller  Poller
	firstID int32 // less a descriptor, its id in the poller
	wakeup  int   // an eventfd, for work that no socket reports
	release func()

	mu      sync.Mutex // is taken last, and held over no call to a stream
	conns   map[int]*conn
	ready   []*conn
	serving bool // the loop is awake, and will look at ready
}

// newRelay returns a relay that calls release for each socket that it closes.
func newRelay(poller Poller, firstID int32, release func()) (r *relay, err error) {
	r = &relay{poller: poller, firstID: firstID, release: release, conns: map[int]*conn{}}
	if r.wakeup, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	if err := r.watch(r.wakeup, unix.EPOLLIN); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

func (r *relay) watch(fd int, events uint32) error {
	return r.poller.AddEdges(fd, r.firstID-int32(fd), events)
}

// add takes over a connected socket and its stream.
func (r *relay) add(fd int, stream *client.Conn) {
	c := &conn{fd: fd, stream: shm.Nonblock(stream)}
	c.wake = func() { r.schedule(c) }
	c.stream.Watch(c.wake)
	r.mu.Lock()
	if r.watch(fd, unix.EPOLLIN|unix.EPOLLOUT|unix.EPOLLPRI|unix.EPOLLRDHUP) != nil {
		c.up.end, c.down.end = failed, failed
	}
	r.conns[fd] = c
	r.mu.Unlock()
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
	if c.queued || r.conns[c.fd] != c {
		return false
	}
	c.queued, r.ready = true, append(r.ready, c)
	return true
}

func (r *relay) signal() {
	one := uint64(1)
	_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(r.wakeup), uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one))
}

// notice takes the events of the sockets, and keeps quiet about new work until rest.
func (r *relay) notice(events []unix.EpollEvent) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serving = true
	for _, event := range events {
		if c := r.conns[int(r.firstID)-int(event.Fd)]; c != nil {
			c.notice(event.Events)
			r.enqueue(c)
		}
	}
}

// serve gives a step to the connections that have waited longest.
func (r *relay) serve() {
	var batch [stepsPerServe]*conn
	for _, c := range batch[:r.take(batch[:])] {
		if again := c.step(); c.finished() {
			r.remove(c)
		} else if again {
			r.schedule(c)
		}
	}
}

func (r *relay) take(batch []*conn) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	n := copy(batch, r.ready)
	if clear(r.ready[:n]); n == len(r.ready) {
		r.ready = r.ready[:0]
	} else {
		r.ready = r.ready[n:]
	}
	for _, c := range batch[:n] {
		c.queued = false
	}
	return n
}

// rest has new work wake the loop, unless some is already waiting.
func (r *relay) rest() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serving = len(r.ready) > 0
	return !r.serving
}

func (r *relay) remove(c *conn) {
	r.mu.Lock()
	known := r.conns[c.fd] == c
	if known {
		delete(r.conns, c.fd)
	}
	r.mu.Unlock()
	if known {
		r.poller.Remove(c.fd) // a child of this process may hold a copy for a moment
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
}
