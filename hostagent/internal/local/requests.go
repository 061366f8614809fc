package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/relay"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// requestTimeout is how long a connection may wait before it says what it wants.
const requestTimeout = 10 * time.Second

// connection is one connection to the agent's socket. docs/local-protocol.md has what it may say.
type connection struct {
	*net.UnixConn
	server  *Server
	owner   *owner
	carried bool // the relay has taken it over
}

func (s *Server) serve(conn *net.UnixConn) {
	p := s.programs
	who, err := credentialsOf(conn)
	if err != nil {
		conn.Close()
		return
	}
	unwatch := context.AfterFunc(s.ctx, func() { _ = conn.SetDeadline(time.Now().Add(relay.CloseTimeout)) })
	defer unwatch()
	p.loop.Lock()
	c := &connection{UnixConn: conn, server: s, owner: p.ownerOf(who)}
	p.countConnection(c.owner, 1)
	err = s.checkDescriptors(c.owner)
	p.loop.Unlock()
	if err == nil {
		err = c.answer()
	}
	if !c.carried {
		c.finish(err)
	}
}

// finish tells the client of an error, if there is one, and closes the connection.
func (c *connection) finish(err error) {
	p := c.server.programs
	defer c.Close()
	p.loop.Lock()
	if lacksDescriptors(err) {
		err = c.server.outOfDescriptors()
	}
	p.loop.Unlock()
	if err != nil && !errors.Is(err, io.EOF) {
		c.sendError(err)
	}
	p.dropConnection(c.owner)
}

// dropConnection takes the loop's lock.
func (p *Programs) dropConnection(o *owner) {
	p.loop.Lock()
	defer p.loop.Unlock()
	p.countConnection(o, -1)
}

func (c *connection) answer() error {
	timeout := time.AfterFunc(requestTimeout, func() { c.Close() })
	var request *shm.Body
	kind, size, err := shm.ReadHeader(c)
	if err == nil {
		request, err = relay.ReadBody(c, size)
	}
	if timeout.Stop(); err != nil {
		return err
	}
	if request.Version != wire.LocalVersion {
		return fmt.Errorf("%w: it speaks version %d, not %d", wire.CodeVersion, wire.LocalVersion, request.Version)
	}
	switch kind {
	case wire.KindStatus:
		return c.send(shm.Frame(wire.KindOK, c.server.programs.status()))
	case wire.KindShare:
		return c.share(request.Revision)
	case wire.KindDial:
		return c.dial(request)
	case wire.KindListen:
		return c.listen(request.Port)
	case wire.KindAccept:
		return c.claim(request.Ticket)
	}
	return fmt.Errorf("%w: %q is not a request", wire.CodeProtocol, rune(kind))
}

func (c *connection) send(frame []byte) error {
	_, err := c.Write(frame)
	return err
}

func (c *connection) sendError(err error) {
	_ = c.send(relay.ErrorFrame(err, "")) // there is nobody else to tell
}

func (c *connection) dial(request *shm.Body) error {
	list := relay.Options(request)
	if request.Wait {
		list = append(list, client.WaitForListener())
	}
	conn, err := c.owner.plain.Dial(c.server.ctx, request.Address, list...)
	if err != nil {
		return err
	}
	return c.carry(conn, shm.Body{Address: conn.RemoteAddr().String()})
}

// carry answers a dial or an accept, and hands the connection to the relay.
// That gets a bare descriptor, since in Go's own poller each frame would wake a thread for nothing.
func (c *connection) carry(conn *client.Conn, answer shm.Body) error {
	var socket int
	err := control(c.UnixConn, func(fd int) (err error) {
		socket, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
		return err
	})
	if err != nil {
		_ = conn.Abort()
		return err
	}
	answer.Local, answer.Revision = conn.LocalAddr().String(), shm.Revision
	_ = c.send(shm.Frame(wire.KindOK, answer)) // a client that has gone may have left frames
	c.Close()
	c.carried = true
	p, o := c.server.programs, c.owner
	p.loop.Lock()
	linger := p.set.linger()
	p.loop.Unlock()
	c.server.relay.AddFrames(socket, conn, linger, func() { p.dropConnection(o) })
	return nil
}

// listen offers a ticket for each incoming stream, until the client hangs up.
func (c *connection) listen(port uint16) error {
	listener, err := c.owner.plain.Listen(c.server.ctx, port)
	if err != nil {
		return err
	}
	defer c.server.tickets.cancel(c)
	// The program takes the hang-up to mean that the port is free, so a second close must wait for the first.
	closeListener := sync.OnceFunc(func() { listener.Close() })
	defer closeListener()
	c.server.running.Go(func() {
		_, _ = c.Read(make([]byte, 1))
		closeListener()
	})
	err = c.send(shm.Frame(wire.KindOK, shm.Body{Local: listener.Addr().String(), Revision: shm.Revision}))
	for err == nil {
		var conn net.Conn
		if conn, err = listener.Accept(); err == nil {
			offer := dialler(conn)
			offer.Ticket = c.server.tickets.issue(conn.(*client.Conn), c)
			err = c.send(shm.Frame(wire.KindIncoming, offer))
		}
	}
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

func (c *connection) claim(name string) error {
	conn := c.server.tickets.claim(name, c.owner.UID)
	if conn == nil {
		return fmt.Errorf("%w: no stream waits under that ticket for this user", wire.CodeProtocol)
	}
	return c.carry(conn, dialler(conn))
}

// dialler describes the far end of an accepted stream. Version 1 has its address with port 0.
func dialler(conn net.Conn) shm.Body {
	from, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	return shm.Body{Address: netip.AddrPortFrom(from.Addr(), 0).String(), Port: from.Port()}
}
