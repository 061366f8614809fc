package carrying

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
)

const (
	// requestTimeout is how long a stream may wait before it says what it wants.
	requestTimeout = 5 * time.Second
	// connectTimeout is how long a server has to accept. Its kernel does that at once, or has dropped the SYN.
	connectTimeout = 50 * time.Millisecond
	// firstUnprivilegedPort is the lowest port of a client. Servers take a lower one for a sign of root, which a peer cannot prove.
	firstUnprivilegedPort = 1024
)

// acceptStreams serves the requests of other agents.
func (c *Carrier) acceptStreams(streams net.Listener) {
	for {
		stream, err := streams.Accept()
		if err != nil {
			return
		}
		c.running.Go(func() { c.carryIn(stream.(*client.Conn)) })
	}
}

// carryIn answers a request, and joins its stream to the server.
func (c *Carrier) carryIn(stream *client.Conn) {
	_ = stream.SetDeadline(time.Now().Add(requestTimeout)) // fails only after Close
	r, err := readRequest(stream)
	if err != nil && !errors.Is(err, errVersion) {
		_ = stream.Abort()
		return
	}
	fd, result := -1, notListed
	if err == nil {
		result = c.set.Load().admit(r.endpoints, hostAddr(stream.RemoteAddr()), hostAddr(stream.LocalAddr()))
	}
	if result == carried && c.draining.Load() {
		result = shuttingDown
	}
	if result == carried && r.kind == kindConnect {
		fd, result = c.connect(r.endpoints)
	}
	if r.kind != kindProbe {
		c.counters.incoming[result].Add(1)
	}
	_, _ = stream.Write(encodeAnswer(result)) // the relay sees a failure too
	if fd < 0 {
		stream.Close()
		return
	}
	_ = stream.SetDeadline(time.Time{})
	c.join(fd, stream)
}

func hostAddr(a net.Addr) netip.Addr {
	addr, _ := netip.ParseAddrPort(a.String())
	return addr.Addr()
}

// admit decides on a connection that the agent at peer asks for, in packets that it sends to local.
func (s *Settings) admit(e endpoints, peer, local netip.Addr) outcome {
	switch {
	case !s.Lists(peer, e.server.Port()):
		return notListed
	case e.client.Addr() != peer, e.server.Addr() != local, !peer.IsGlobalUnicast(), !local.IsGlobalUnicast(),
		peer.Is4() != local.Is4(), e.client.Port() < firstUnprivilegedPort:
		return wrongAddress
	}
	return carried
}

// connect opens a connection to the server from the client's address, and if it can, from its port.
func (c *Carrier) connect(e endpoints) (fd int, result outcome) {
	if !c.reserveSocket() {
		return -1, atLimit
	}
	d := c.diverter.Load()
	err := c.Namespace.Do(func() (err error) {
		fd, err = dialTransparent(e, d.marks.own)
		if errors.Is(err, unix.EADDRINUSE) || errors.Is(err, unix.EADDRNOTAVAIL) {
			e.client = netip.AddrPortFrom(e.client.Addr(), 0)
			fd, err = dialTransparent(e, d.marks.own)
		}
		return err
	})
	if err == nil {
		if err = awaitConnect(fd, connectTimeout); err == nil {
			return fd, carried
		}
		unix.Close(fd)
	}
	c.releaseSocket()
	switch {
	case errors.Is(err, unix.ECONNREFUSED):
		return -1, refused
	case errors.Is(err, unix.EMFILE), errors.Is(err, unix.ENFILE), errors.Is(err, unix.ENOBUFS):
		return -1, atLimit
	}
	d.restoreRoutes()
	return -1, serverSilent
}
