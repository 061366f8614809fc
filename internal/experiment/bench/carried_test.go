package bench

import (
	"cmp"
	"context"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"github.com/phost-transport/phost/hostagent"
	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// hostTransport opens its sockets on a lab's host.
type hostTransport struct {
	Transport
	host *lab.Host
}

func (t hostTransport) Listen(ctx context.Context) (l net.Listener, err error) {
	err = t.host.Do(func() error {
		l, err = t.Transport.Listen(ctx)
		return err
	})
	return l, err
}

func (t hostTransport) Dial(ctx context.Context, addr string, f workload.Flow) (conn net.Conn, err error) {
	err = t.host.Do(func() error {
		conn, err = t.Transport.Dial(ctx, addr, f)
		return err
	})
	return conn, err
}

// serveCarried runs an agent that carries a port, and a server, until the test ends.
func serveCarried(t *testing.T, h *lab.Host, port string) {
	var agent *hostagent.Agent
	var control net.Listener
	testkit.Do(t, h, func() (err error) {
		agent, err = hostagent.Start(hostagent.Config{CarryTo: []string{"198.18.0.0/15"}, CarryPorts: []string{port}, Logger: slog.New(slog.DiscardHandler)})
		if err == nil {
			t.Cleanup(func() { agent.Close() })
			control, err = net.Listen("tcp", controlAddr(h))
		}
		return err
	})
	open := NewServer(netip.AddrPortFrom(h.Addr, DataPort), agent.Client()).Open
	server := &Server{Open: func(c Choice) (Transport, error) {
		transport, err := open(c)
		return hostTransport{transport, h}, err
	}}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(t.Context(), control) })
	t.Cleanup(serving.Wait)
}

func TestCarriedRunIsCarriedOrFails(t *testing.T) {
	for _, c := range []struct{ destination, source, failure string }{
		{"7481", "7481", ""}, {"7481", "80", "fell back to plain TCP (not_listed)"}, {"80", "7481", "carried none"},
	} {
		t.Run(cmp.Or(c.failure, "carried"), func(t *testing.T) {
			l := testkit.NewLab(t, lab.Options{Hosts: 2})
			serveCarried(t, l.Hosts[0], c.destination)
			serveCarried(t, l.Hosts[1], c.source)
			e := experiment(workload.Flow{Src: 1, Bytes: 1e6})
			r, err := e.RunOnLab(t.Context(), l, nil, "cubic+carried")
			if c.failure != "" {
				if err == nil || !strings.Contains(err.Error(), c.failure) {
					t.Fatalf("got %v", err)
				}
				return
			}
			testkit.Check(t, err)
			if checkDelivered(t, e, r); r.Counters[result.SentBytes] < 1e6 || r.Counters["tokens_issued"] == 0 {
				t.Errorf("the agents count %v", r.Counters)
			}
		})
	}
}
