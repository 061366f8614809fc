// Package relay moves bytes between streams and the sockets of programs that share no memory with the agent.
//
// A link joins one socket to one stream, and its end knows what the socket speaks: plain TCP, or frames.
// All links take their steps on one goroutine, that of the agent's loop. So a call
// wakes no other thread, and an idle link has neither a goroutine nor a buffer.
package relay

import (
	"os"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

const (
	// CloseTimeout is how long the agent tries to tell a client why it hangs up.
	CloseTimeout = 200 * time.Millisecond
	// stepsPerServe is how many links move a buffer each way before the agent looks at the network again.
	stepsPerServe = 8
)

// Poller wakes the agent's loop.
type Poller interface {
	// AddEdges has it report id each time that one of the events happens to fd.
	AddEdges(fd int, id int32, events uint32) error
	Remove(fd int)
}

// Relay holds the links. Any goroutine may add one. The other methods belong to the loop's
// goroutine, and only Rest may be called with the loop's lock, since a stream takes the loop's turns.
type Relay struct {
	poller  Poller
	firstID int32 // less a descriptor, its id in the poller
	wakeup  int   // an eventfd, for work that no socket reports

	mu      sync.Mutex    // is taken last, and held over no call to a stream
	links   map[int]*link // by descriptor; nil after Close
	ready   []*link
	serving bool // the loop is awake, and will look at ready
}

// New returns a Relay that uses firstID, and the ids below it, in the poller.
func New(poller Poller, firstID int32) (*Relay, error) {
	wakeup, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	r := &Relay{poller: poller, firstID: firstID, wakeup: wakeup, links: map[int]*link{}}
	if err := r.watch(wakeup, unix.EPOLLIN); err != nil {
		unix.Close(wakeup)
		return nil, err
	}
	return r, nil
}

func (r *Relay) watch(fd int, events uint32) error {
	return r.poller.AddEdges(fd, r.firstID-int32(fd), events)
}

// add closes a link that it cannot serve.
func (r *Relay) add(l *link, stream *client.Conn) {
	l.stream = shm.Nonblock(stream)
	l.wake = func() { r.schedule(l) }
	l.stream.Watch(l.wake)
	r.mu.Lock()
	served := r.links != nil && r.watch(l.fd, unix.EPOLLIN|unix.EPOLLOUT|unix.EPOLLPRI|unix.EPOLLRDHUP) == nil
	if served {
		r.links[l.fd] = l
	}
	r.mu.Unlock()
	if served {
		l.wake()
	} else {
		l.end.stop()
		l.end.close()
	}
}

// schedule has a link take a step soon.
func (r *Relay) schedule(l *link) {
	r.mu.Lock()
	defer r.mu.Unlock()
	asleep := len(r.ready) == 0 && !r.serving
	r.enqueue(l)
	if asleep && len(r.ready) > 0 {
		one := uint64(1)
		_, _, _ = unix.RawSyscall(unix.SYS_WRITE, uintptr(r.wakeup), uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one))
	}
}

func (r *Relay) enqueue(l *link) {
	if !l.queued && r.links[l.fd] == l {
		l.queued, r.ready = true, append(r.ready, l)
	}
}

// Serve takes the poller's events, if there are new ones, and gives a step to the links that have waited longest.
// New work does not wake the loop again until Rest.
func (r *Relay) Serve(events []unix.EpollEvent) {
	var batch [stepsPerServe]*link
	for _, l := range r.take(events, batch[:]) {
		if l.closed { // it was woken during its last step
			continue
		}
		again := l.end.step()
		l.trim()
		if l.end.finished() {
			r.remove(l)
		} else if again {
			r.schedule(l)
		}
	}
}

// take hands out the events, and fills batch from the links that are ready.
func (r *Relay) take(events []unix.EpollEvent, batch []*link) []*link {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serving = true
	for _, event := range events {
		if l := r.links[int(r.firstID)-int(event.Fd)]; l != nil {
			l.end.notice(event.Events)
			r.enqueue(l)
		}
	}
	n := copy(batch, r.ready)
	clear(r.ready[:n])
	if n == len(r.ready) {
		r.ready = r.ready[:0]
	} else {
		r.ready = r.ready[n:]
	}
	for _, l := range batch[:n] {
		l.queued = false
	}
	return batch[:n]
}

// Rest reports whether there is nothing to serve. Only then does new work wake the loop again.
func (r *Relay) Rest() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serving = len(r.ready) > 0
	return !r.serving
}

func (r *Relay) remove(l *link) {
	r.mu.Lock()
	delete(r.links, l.fd)
	r.mu.Unlock()
	r.poller.Remove(l.fd) // a child of this process may hold a copy for a moment
	l.end.close()
}

// Close gives the links up to CloseTimeout for their last words, and cuts them short. Serve must not be called again.
func (r *Relay) Close() {
	r.mu.Lock()
	links := r.links
	r.links = nil
	r.mu.Unlock()
	deadline := time.Now().Add(CloseTimeout)
	for pause := time.Duration(0); len(links) > 0; pause = time.Millisecond {
		time.Sleep(pause)
		late := time.Now().After(deadline)
		for fd, l := range links {
			done := l.end.stop()
			l.trim()
			if done || late {
				delete(links, fd)
				l.end.close()
			}
		}
	}
	unix.Close(r.wakeup)
}
