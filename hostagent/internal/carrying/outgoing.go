package carrying

import (
	"errors"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/wire"
)

const (
	// answerTimeout is how long a SYN is held for a far agent that says nothing.
	answerTimeout = 150 * time.Millisecond
	// busyTimeout is the same for one that is answering other requests.
	busyTimeout = 900 * time.Millisecond
	// handshakeTimeout is how long the server's connection waits for the client to finish its handshake.
	handshakeTimeout = 2500 * time.Millisecond
)

// intercept decides what becomes of a client's SYN. It does not wait.
func (c *Carrier) intercept(s *syn) {
	if c.pending.repeat(s) {
		return
	}
	if why, known := c.plain.lookup(s.endpoints); known {
		c.fallBack(s, why)
	} else if c.draining.Load() {
		c.fallBack(s, shuttingDown)
	} else if !c.reserveSocket() {
		c.fallBack(s, atLimit)
	} else if !c.pending.start(&c.running, s.endpoints, func(a *attempt) { c.carryOut(s, a) }) {
		c.releaseSocket()
		c.fallBack(s, shuttingDown)
	}
}

func (c *Carrier) fallBack(s *syn, why outcome) {
	c.counters.countFallback(s, why)
	s.pass()
}

// carryOut asks the far agent for a connection, and joins the client to it.
func (c *Carrier) carryOut(s *syn, a *attempt) {
	stream, result := c.ask(request{kindConnect, s.endpoints}, c.set.Load().Tenant(s.uid), answerTimeout, a.peerIsAnswering)
	if result == carried {
		a.divert()
		s.divert()
		if s = c.awaitHandshake(a, stream); s == nil {
			return
		}
		result = noRoute
	} else {
		a.finish(result != noAnswer)
	}
	c.releaseSocket()
	if result == refused {
		c.counters.outgoing[refused].Add(1)
		s.refuse()
		return
	}
	c.remember(s.endpoints, result)
	c.fallBack(s, result)
}

// awaitHandshake relays the client's connection once it has come. If its SYN comes again instead, it returns that.
func (c *Carrier) awaitHandshake(a *attempt, stream *client.Conn) (again *syn) {
	// The server's host must drop its connection before it can take a plain one with the same ports.
	const abortTime = 10 * time.Millisecond
	fd, again := a.await(c.ctx, handshakeTimeout)
	if fd >= 0 {
		c.counters.outgoing[carried].Add(1)
		c.join(fd, stream)
		return nil
	}
	_ = stream.Abort()
	if again == nil {
		c.releaseSocket()
		return nil
	}
	c.diverter.Load().restoreRoutes()
	time.Sleep(abortTime)
	return again
}

// ask sends a request to the agent of its server. It returns a stream only if the outcome is carried.
// After the timeout it waits on, up to busyTimeout, if patient says so.
func (c *Carrier) ask(r request, tenant string, timeout time.Duration, patient func() bool) (*client.Conn, outcome) {
	began := time.Now()
	stream, err := c.Client.Dial(c.ctx, netip.AddrPortFrom(r.server.Addr(), anyPort).String(), client.WithTenant(tenant))
	if err != nil {
		return nil, outcomeOf(err)
	}
	_ = stream.SetDeadline(began.Add(timeout)) // fails only after Close
	_, _ = stream.Write(r.encode())            // the read fails too
	var answer [2]byte
	n, err := io.ReadFull(stream, answer[:])
	if errors.Is(err, os.ErrDeadlineExceeded) && patient() {
		_ = stream.SetDeadline(began.Add(busyTimeout))
		_, err = io.ReadFull(stream, answer[n:])
	}
	if err != nil {
		_ = stream.Abort()
		return nil, outcomeOf(err)
	}
	_ = stream.SetDeadline(time.Time{})
	result := decodeAnswer(answer)
	if result != carried || r.kind == kindProbe {
		stream.Close()
		return nil, result
	}
	return stream, carried
}

// outcomeOf says why a stream gave no answer.
func outcomeOf(err error) outcome {
	switch code, _ := errors.AsType[wire.Code](err); code {
	case wire.CodeNoListener, wire.CodeDenied:
		return notListed
	case wire.CodeLimitAgent, wire.CodeLimitPeer, wire.CodeLimitClient:
		return atLimit
	case wire.CodeShutdown:
		return shuttingDown
	case wire.CodeUnreachable:
		return wrongAddress
	default:
		return noAnswer
	}
}
