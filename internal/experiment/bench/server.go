package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
)

// Default ports.
const (
	ControlPort = 7480
	DataPort    = 7481 // for TCP, and as the pHost service port
)

const (
	answerPatience   = 30 * time.Second
	progressInterval = 500 * time.Millisecond
)

// Server plays one host in the runs that drivers ask for, one at a time.
type Server struct {
	// Open returns this host's end of a transport, for one run.
	Open func(Choice) (Transport, error)

	busy sync.Mutex
}

// Serve takes drivers' connections from l until ctx ends.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	defer context.AfterFunc(ctx, func() { l.Close() })()
	for {
		conn, err := l.Accept()
		if ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		sessions.Go(func() {
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			c := newControl(conn)
			if err := s.session(ctx, c); err != nil && ctx.Err() == nil {
				slog.Warn("a run ended early", "driver", conn.RemoteAddr(), "error", err)
				c.refuse(err)
			}
		})
	}
}

func (s *Server) session(ctx context.Context, c *control) error {
	var h hello
	if err := c.receive(&h, answerPatience); err != nil {
		return err
	}
	if h.Version != controlVersion {
		return fmt.Errorf("the driver speaks version %d and this server %d: use one release of phost", h.Version, controlVersion)
	}
	if !s.busy.TryLock() {
		return errors.New("the server is busy with another run, or is listed twice")
	}
	last, err := s.host(ctx, c, h)
	s.busy.Unlock() // before the last word, which lets the driver begin its next run
	if err != nil {
		return err
	}
	return c.send(last)
}

// host plays this host's part in a run.
func (s *Server) host(ctx context.Context, c *control, h hello) (*tally, error) {
	choice, err := ParseChoice(h.Transport)
	if err != nil {
		return nil, err
	}
	transport, err := s.Open(choice)
	if err != nil {
		return nil, err
	}
	listener, err := transport.Listen(ctx)
	if err != nil {
		return nil, err
	}
	src := source{transport: transport, listener: listener, key: h.Key}
	src.start()
	defer src.stop()

	var p plan
	_, port, _ := net.SplitHostPort(listener.Addr().String())
	if err := c.call(listening{port}, &p, 2*answerPatience); err != nil {
		return nil, err
	}
	if err := p.check(); err != nil {
		return nil, err
	}
	dst := newDestination(transport, h.Key, p)
	defer dst.pool.all.close()
	if err := dst.warm(ctx); err != nil {
		return nil, err
	}
	runtime.GC() // now, and not among the first flows
	if err := c.call(signal{}, &signal{}, warmPatience+answerPatience); err != nil {
		return nil, err
	}
	return measure(ctx, c, dst)
}

// measure runs the flows, and counts until the driver says that every host is done.
func measure(ctx context.Context, c *control, dst *destination) (*tally, error) {
	transport := dst.pool.transport
	before, err := transport.Counters(ctx)
	if err != nil {
		return nil, err
	}
	cpuBefore := readCPU()
	if err := runWithProgress(ctx, c, dst); err != nil {
		return nil, err
	}
	if err := c.receive(&signal{}, dst.GiveUp+answerPatience); err != nil {
		return nil, err
	}
	t := &tally{Outcomes: dst.outcomes, Timeline: dst.timeline, TenantBytes: dst.tenantBytes, CPU: readCPU().since(cpuBefore)}
	if t.Counters, err = transport.Counters(ctx); err != nil {
		t.Warning = "its counters are missing: " + err.Error()
	}
	for name := range t.Counters {
		t.Counters[name] -= before[name]
	}
	return t, nil
}

// runWithProgress stops the flows if the driver has gone.
func runWithProgress(ctx context.Context, c *control, dst *destination) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	done := make(chan error, 1)
	go func() { done <- dst.run(ctx) }()
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	for {
		select {
		case err := <-done:
			if err != nil {
				return err
			}
			return c.send(progress{dst.ended.Load(), true})
		case <-ticker.C:
			if err := c.send(progress{Ended: dst.ended.Load()}); err != nil {
				cancel(err)
			}
		}
	}
}

// NewServer returns a server whose flows use the given address, and for phost the given agent.
func NewServer(data netip.AddrPort, agent *client.Client) *Server {
	return &Server{Open: func(c Choice) (Transport, error) {
		if c.isPhost() {
			return NewPhost(c, agent, cmp.Or(data.Port(), DataPort)), nil
		}
		if c.Carried {
			return &carriedTransport{Transport: NewTCP(c, data), agent: agent}, nil
		}
		return NewTCP(c, data), nil
	}}
}
