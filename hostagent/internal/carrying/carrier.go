// Package carrying takes over TCP connections of unchanged programs, and carries them as streams.
//
// The client's host holds a connection's SYN in a netfilter queue while it asks the
// far agent to connect to the server. Only then does it answer the SYN, so that a
// refusal is a refusal, and a fallback is the same SYN going on its way. Each agent
// has a socket that bears the other host's address, and its relay joins that to the stream.
package carrying

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/internal/linux/netif"
)

// anyPort is the service port that the Client is given. The agent puts the one for carried connections in its place.
const anyPort = 1

// Options are what a Carrier works with.
type Options struct {
	// Client opens and accepts the streams of carried connections, which no program can.
	Client    *client.Client
	Namespace netif.Namespace
	Log       *slog.Logger
	// Relay must be closed before the Carrier, since its resets need the Carrier's rules.
	Relay *relay.Relay
}

// Carrier carries the connections of one host, both its clients' and its servers'.
// It touches nothing until it has ports to carry. Its methods are safe for concurrent use.
type Carrier struct {
	Options
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup

	set      atomic.Pointer[Settings]
	diverter atomic.Pointer[diverter] // nil until there is something to carry
	draining atomic.Bool
	sockets  atomic.Int64 // that connections hold, or are about to
	relayed  atomic.Int64 // connections
	counters counters
	pending  pending
	plain    fallbackCache

	configuring sync.Mutex
	streams     net.Listener
}

// New returns a Carrier that carries nothing yet.
func New(o Options) *Carrier {
	c := &Carrier{Options: o}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.set.Store(&Settings{Tenant: func(int) string { return "" }})
	return c
}

// Configure says which new connections are carried. Those that are open go on as they are.
func (c *Carrier) Configure(set Settings) error {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	if err := c.ctx.Err(); err != nil || c.diverter.Load() == nil && len(set.Ports) == 0 {
		return err
	}
	err := c.Namespace.Do(func() error {
		if err := c.open(); err != nil {
			return err
		}
		return c.diverter.Load().configure(&set)
	})
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("carry TCP connections: the agent needs CAP_NET_ADMIN: %w", err)
	}
	if err != nil {
		return fmt.Errorf("carry TCP connections: %w", err)
	}
	c.set.Store(&set)
	return nil
}

// open starts whatever is not running yet.
func (c *Carrier) open() (err error) {
	if c.diverter.Load() == nil {
		d, err := newDiverter(c.Namespace, c.intercept, c.pending.connected)
		if err != nil {
			return err
		}
		c.diverter.Store(d)
	}
	if c.streams == nil {
		if c.streams, err = c.Client.Listen(c.ctx, anyPort); err != nil {
			return err
		}
		streams := c.streams
		c.running.Go(func() { c.acceptStreams(streams) })
	}
	return nil
}

// join hands a reserved socket and its stream to the relay.
func (c *Carrier) join(fd int, stream *client.Conn) {
	c.relayed.Add(1)
	c.Relay.AddTCP(fd, stream, func() {
		c.relayed.Add(-1)
		c.releaseSocket()
	})
}

// Drain leaves new connections to plain TCP, which outlives the agent.
func (c *Carrier) Drain() { c.draining.Store(true) }

// Close resets the connections that are being opened, and takes the rules away.
func (c *Carrier) Close() error {
	c.configuring.Lock()
	defer c.configuring.Unlock()
	c.cancel()
	if c.streams != nil {
		c.streams.Close()
	}
	c.pending.close()
	c.running.Wait()
	if d := c.diverter.Swap(nil); d != nil {
		return d.close()
	}
	return nil
}

// reserveSocket counts a socket that a connection will need. A quarter of
// the descriptors is left for the agent and for the programs that use its socket.
func (c *Carrier) reserveSocket() bool {
	const agentOwn = 64
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // fails only for an unknown resource
	if c.sockets.Add(1) > (int64(min(limit.Cur, 1<<30))-agentOwn)*3/4 {
		c.releaseSocket()
		return false
	}
	return true
}

func (c *Carrier) releaseSocket() { c.sockets.Add(-1) }

// endpoints identify a TCP connection.
type endpoints struct{ client, server netip.AddrPort }
