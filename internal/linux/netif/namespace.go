package netif

import (
	"os"
	"runtime"

	"github.com/vishvananda/netns"
)

// Namespace is the network namespace of the thread that asked for it, which
// need not be that of the process's other threads.
type Namespace struct{ handle netns.NsHandle }

// Current returns the calling thread's namespace.
func Current() Namespace {
	handle, _ := netns.Get() // without /proc, there is taken to be only one
	return Namespace{handle}
}

// Do calls f in the namespace.
func (n Namespace) Do(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		here := Current()
		defer here.Close()
		away := n.handle.IsOpen() && !n.handle.Equal(here.handle)
		var err error
		if away {
			err = netns.Set(n.handle)
		}
		if err == nil {
			err = f()
		}
		if !away || netns.Set(here.handle) == nil { // else the thread ends with the goroutine
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}

// Close lets go of the namespace.
func (n Namespace) Close() {
	if n.handle.IsOpen() {
		n.handle.Close()
	}
}

// Identity tells the namespace from every other that exists, on any machine. It is empty if /proc does not tell.
func (n Namespace) Identity() string {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil || !n.handle.IsOpen() {
		return ""
	}
	return string(boot) + n.handle.UniqueId()
}
