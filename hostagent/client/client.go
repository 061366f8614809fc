// Package client opens pHost streams through an agent on the same host.
//
//	var c client.Client // finds the default socket
//	conn, err := c.Dial(ctx, "198.18.2.2:9000")
//	l, err := c.Listen(ctx, 9000)
//
// Payload goes through memory that is shared with the agent, so keep one Client
// and use it from as many goroutines as you like. It needs no closing: it lets
// go of the agent shortly after its last stream is delivered and its last listener closed.
package client

import (
	"cmp"
	"context"
	"encoding/json"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// Client is a program's way to its agent. The zero value is ready to use.
type Client struct {
	// Socket is the agent's socket. If it is empty, that is $PHOST_SOCKET, or
	// else the user's own agent's, or else the system's.
	Socket string

	// The struct must stay comparable.
	embedded   shm.Attacher
	reach      reach
	mu         sync.Mutex
	session    *session
	connecting *event // the end of the attempt that is under way, if one is
	keeping    *keptStreams
}

func init() {
	shm.NewClient = func(agent shm.Attacher) any { return &Client{embedded: agent} }
}

// Dial opens a stream to host:port, where the host is an IP address or a name.
// Without WaitForListener it does not wait for the far host: if that refuses or never
// answers, the error comes from the first Read, Write, Flush or Close after that is known.
// It then waits only while many thousands of closed streams are still being delivered.
func (c *Client) Dial(ctx context.Context, address string, options ...Option) (*Conn, error) {
	st, err := c.dial(ctx, address, false, options)
	if err != nil {
		return nil, err
	}
	st.s.mu.Lock()
	err = st.awaitAnswer(ctx)
	st.s.unlockAndNotify()
	if err != nil {
		return nil, st.opError("dial", err)
	}
	return newConn(st), nil
}

func (c *Client) dial(ctx context.Context, address string, oneWay bool, options []Option) (*stream, error) {
	op := shm.Op{Kind: shm.OpDial}
	to, err := c.resolve(ctx, address)
	if err == nil {
		err = apply(&op, options)
	}
	if oneWay { // Send waits for more than the listener
		op.Flag, op.N = 1, 0
	}
	var s *session
	if err == nil {
		s, err = c.acquire(ctx)
	}
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	defer s.mu.Unlock()
	if err = s.awaitTurn(ctx, to); err == nil && op.N != 0 && s.end.Revision() == 0 {
		err = errCannotWait
	}
	if err != nil {
		return nil, &net.OpError{Op: "dial", Net: network, Err: err}
	}
	op.ID, op.Addr, op.Port = s.newID(), to.Addr().As16(), to.Port()
	st := s.newStream(op.ID, to)
	st.tenant, st.priority, st.answerDue = op.Tenant, op.Priority, op.N != 0
	s.push(op)
	return st, nil
}

// awaitAnswer waits for the far listener, if the dial asked for that, and closes the stream if it fails.
func (c *stream) awaitAnswer(ctx context.Context) error {
	for c.answerDue {
		if err := cmp.Or(c.writeErr, ctx.Err()); err != nil {
			c.shut(shm.Op{Kind: shm.OpAbort})
			return err
		}
		c.awaitNews(ctx)
	}
	return nil
}

// Send sends data as one flow, and returns once the far agent holds all of it.
func (c *Client) Send(ctx context.Context, address string, data []byte, options ...Option) error {
	st, err := c.dial(ctx, address, true, options)
	if err != nil {
		return err
	}
	abort := func() { _ = st.discard(shm.Op{Kind: shm.OpAbort}) }
	defer context.AfterFunc(ctx, abort)()
	if err = st.announce(int64(len(data)), options); err == nil {
		_, err = st.write(data, true)
	}
	if err == nil {
		err = st.flush(ctx)
	}
	if err == nil {
		_ = st.discard(shm.Op{Kind: shm.OpClose})
		return nil
	}
	if abort(); ctx.Err() != nil {
		return st.opError("send", context.Cause(ctx))
	}
	return err
}

// Status returns what `phost status --json` prints.
func (c *Client) Status(ctx context.Context) (json.RawMessage, error) {
	if agent, ok := c.embedded.(interface{ Status() json.RawMessage }); ok {
		return agent.Status(), nil
	}
	var status json.RawMessage
	conn, _, err := request(ctx, c.socket(), wire.KindStatus, &status)
	if err == nil {
		conn.Close()
	}
	return status, err
}

// acquire returns a live session, locked. One caller connects, and the others wait for as long as their contexts let them.
func (c *Client) acquire(ctx context.Context) (*session, error) {
	for ctx.Err() == nil {
		c.mu.Lock()
		s := c.session
		if s == nil && c.connecting == nil {
			c.connecting = &event{}
			c.mu.Unlock()
			return c.reconnect(ctx)
		}
		if s == nil {
			c.connecting.wait(ctx, time.Time{}, &c.mu, c.mu.Unlock)
			c.mu.Unlock()
			continue
		}
		c.mu.Unlock()
		s.mu.Lock()
		if s.err == nil {
			return s, nil
		}
		s.mu.Unlock()
		c.mu.Lock()
		if c.session == s {
			c.session = nil
		}
		c.mu.Unlock()
	}
	return nil, ctx.Err()
}

func (c *Client) reconnect(ctx context.Context) (*session, error) {
	s, err := c.connect(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.connecting.wake()
	c.session, c.connecting = s, nil
	return s, err
}

const network = "phost"

// addr is a host and a service port. A dialler's port is 0.
type addr struct{ netip.AddrPort }

func (addr) Network() string { return network }
