package local

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

const (
	// requestTimeout is how long a connection may wait before it says what it wants.
	requestTimeout = 10 * time.Second
	// closeTimeout is how long a stopping agent tries to tell a client why.
	closeTimeout = 200 * time.Millisecond
	// maxJSON bounds a frame from a client that is not data.
	maxJSON = 4 << 10
)

// connection is one connection to the agent's socket. docs/local-protocol.md has what it may say.
type connection struct {
	*net.UnixConn
	server  *Server
	owner   *owner
	writeMu sync.Mutex

	unwatch func() bool // stops waiting for the server to close
	carried bool        // a relay has taken it over, and will finish it
}

func (s *Server) serve(conn *net.UnixConn) {
	p := s.programs
	who, err := credentialsOf(conn)
	if err != nil {
		conn.Close()
		return
	}
	unwatch := context.AfterFunc(s.ctx, func() { _ = conn.SetDeadline(time.Now().Add(closeTimeout)) })
	p.loop.Lock()
	c := &connection{UnixConn: conn, server: s, owner: p.ownerOf(who), unwatch: unwatch}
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
	defer c.unwatch()
	p.loop.Lock()
	if lacksDescriptors(err) {
		err = c.server.outOfDescriptors()
	}
	p.loop.Unlock()
	if err != nil && !errors.Is(err, io.EOF) {
		c.sendError(err, "")
	}
	p.loop.Lock()
	p.countConnection(c.owner, -1)
	p.loop.Unlock()
}

func (c *connection) answer() error {
	timeout := time.AfterFunc(requestTimeout, func() { c.Close() })
	var request shm.Body
	kind, size, err := shm.ReadHeader(c)
	if err == nil {
		err = c.readBody(size, &request)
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
		return c.dial(&request)
	case wire.KindListen:
		return c.listen(request.Port)
	case wire.KindAccept:
		return c.claim(request.Ticket)
	}
	return fmt.Errorf("%w: %q is not a request", wire.CodeProtocol, rune(kind))
}

func (c *connection) readBody(size int, body *shm.Body) error {
	if size > maxJSON {
		return fmt.Errorf("%w: a frame's JSON is over the limit of %d bytes", wire.CodeProtocol, maxJSON)
	}
	return shm.ReadJSON(c, size, body)
}

func (c *connection) send(frame []byte) error {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	_, err := c.Write(frame)
	return err
}

// sendError describes a failure: of a request, or of a stream's "read" or "write" side.
func (c *connection) sendError(err error, side string) {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	code, known := errors.AsType[wire.Code](err)
	if errors.Is(err, client.ErrNoAgent) || errors.Is(err, context.Canceled) { // the server's is the only context
		code, err = wire.CodeShutdown, shm.ErrShutdownHere
	} else if !known {
		code = wire.CodeProtocol
	}
	message := strings.TrimPrefix(err.Error(), code.Error()+": ")
	_ = c.send(shm.Frame(wire.KindError, shm.Body{Code: code, Message: message, Side: side})) // there is nobody else to tell
}

func (c *connection) dial(request *shm.Body) error {
	list := options(request)
	if request.Wait {
		list = append(list, client.WaitForListener())
	}
	conn, err := c.owner.plain.Dial(c.server.ctx, request.Address, list...)
	if err == nil {
		c.carry(conn, shm.Body{Address: conn.RemoteAddr().String()})
	}
	return err
}

func options(body *shm.Body) (list []client.Option) {
	if body.DeadlineUS > 0 {
		list = append(list, client.WithDeadline(time.Duration(min(body.DeadlineUS, 1<<48))*time.Microsecond))
	}
	if body.Tenant != nil {
		list = append(list, client.WithTenant(*body.Tenant))
	}
	if body.Priority != nil {
		list = append(list, client.WithPriority(*body.Priority))
	}
	return list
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
	c.carry(conn, dialler(conn))
	return nil
}

// dialler describes the far end of an accepted stream. Version 1 has its address with port 0.
func dialler(conn net.Conn) shm.Body {
	from, _ := netip.ParseAddrPort(conn.RemoteAddr().String())
	return shm.Body{Address: netip.AddrPortFrom(from.Addr(), 0).String(), Port: from.Port()}
}
