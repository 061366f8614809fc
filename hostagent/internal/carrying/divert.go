package carrying

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/internal/linux/netif"
)

const (
	// Each agent of a host takes a number of its own, which names its table, its queue and its marks.
	maxAgents  = 16
	firstQueue = 7470
	firstMark  = 0x70680000
)

// marks are whole values, and not bits, so that no other program's marks can be taken for them.
type marks struct {
	// Of packets:
	own    uint32 // from the agent's sockets
	local  uint32 // to be delivered on this host, whatever its address. It also numbers the routing table
	refuse uint32 // a SYN to be answered with a reset
	lease  uint32

	// Of tracked connections:
	carried    uint32
	dialling   uint32 // the agent has sent the server a SYN
	superseded uint32 // carried, but a SYN with the same ports has come from the network
}

func marksOf(agent int) marks {
	m := uint32(firstMark + agent<<4)
	return marks{own: m + 1, local: m + 2, refuse: m + 3, lease: m + 4, carried: m + 5, dialling: m + 6, superseded: m + 7}
}

// diverter is what carrying sets up in the kernel. All of it goes when the
// process does, but for the routes, which apply only to packets that the rules mark.
type diverter struct {
	marks     marks
	namespace netif.Namespace
	connected func(fd int, e endpoints)
	table     *table
	queue     *queue
	lease     *lease
	accepting sync.WaitGroup
	restoring sync.Mutex

	mu        sync.Mutex
	listeners []*listener // one for each IP version in use
}

// newDiverter diverts nothing yet. Like configure, it must be called in the namespace.
func newDiverter(ns netif.Namespace, intercept func(*syn), connected func(int, endpoints)) (d *diverter, err error) {
	for agent := range maxAgents {
		d = &diverter{marks: marksOf(agent), namespace: ns, connected: connected}
		if err = d.open(agent, intercept); err == nil {
			return d, nil
		}
		_ = d.close()
		// The kernel gives EPERM for a table or a queue that another process owns, too.
		if !errors.Is(err, unix.EPERM) && !errors.Is(err, unix.EEXIST) {
			break
		}
	}
	return nil, err
}

func (d *diverter) open(agent int, intercept func(*syn)) (err error) {
	number := uint16(firstQueue + agent)
	if d.table, err = newTable(fmt.Sprintf("phost-carry-%d", agent)); err != nil {
		return fmt.Errorf("make an nftables table that ends with the agent (Linux 5.12 or later): %w", err)
	}
	if d.queue, err = openQueue(number, d.marks, intercept); err != nil {
		return fmt.Errorf("open netfilter queue %d (the kernel needs nfnetlink_queue): %w", number, err)
	}
	if err = d.table.install(d.marks, number); err != nil {
		return fmt.Errorf("set nftables rules (the kernel needs nft_ct, nft_reject_inet, and nft_queue or xt_NFQUEUE): %w", err)
	}
	d.lease, err = startLease(d.marks.lease)
	return err
}

func (d *diverter) configure(set *Settings) error {
	for _, prefix := range set.Hosts {
		if err := d.listen(prefix.Addr().Is4()); err != nil {
			return err
		}
	}
	return d.table.match(set)
}

// listen readies an IP version, unless it is ready.
func (d *diverter) listen(ipv4 bool) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if slices.ContainsFunc(d.listeners, func(l *listener) bool { return l.addr.Addr().Is4() == ipv4 }) {
		return nil
	}
	addr := netip.IPv6Loopback()
	if ipv4 {
		addr = ipv4Loopback
	}
	l, err := listenTransparent(addr, d.marks.own)
	if err != nil {
		return fmt.Errorf("listen on %v: %w", addr, err)
	}
	if err = addRoutes(ipv4, d.marks.local); err == nil {
		err = d.table.deliver(d.marks, l.addr)
	}
	if err != nil {
		l.file.Close()
		_ = removeRoutes(ipv4, d.marks.local) // it may not be there
		return err
	}
	d.listeners = append(d.listeners, l)
	d.accepting.Go(func() { l.run(d.connected) })
	return nil
}

// restoreRoutes is for when a handshake has failed. A network manager may have removed the routes, or added a device.
func (d *diverter) restoreRoutes() {
	if d.restoring.TryLock() { // once serves a whole burst
		defer d.restoring.Unlock()
		_ = d.eachRoute(addRoutes) // connections fall back meanwhile, and are counted
	}
}

func (d *diverter) eachRoute(change func(ipv4 bool, mark uint32) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.namespace.Do(func() (err error) {
		for _, l := range d.listeners {
			err = errors.Join(err, change(l.addr.Addr().Is4(), d.marks.local))
		}
		return err
	})
}

func (d *diverter) close() error {
	if d.lease != nil {
		d.lease.stop()
	}
	if d.table != nil {
		d.table.close()
	}
	if d.queue != nil {
		d.queue.close()
	}
	for _, l := range d.listeners {
		l.file.Close()
	}
	d.accepting.Wait()
	return d.eachRoute(removeRoutes)
}
