package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/status"
)

// carriedTransport is TCP that the host's agent takes over. It fails a
// run whose connections were not carried, which would measure plain TCP under another name.
type carriedTransport struct {
	Transport
	agent   *client.Client
	before  *status.Carrying
	dialled atomic.Uint64
}

func (t *carriedTransport) carrying(ctx context.Context) (*status.Carrying, error) {
	s, err := status.Fetch(ctx, t.agent)
	if err != nil {
		return nil, err
	}
	if s.Carrying == nil {
		return nil, errors.New("this host's agent carries no TCP: start it with --carry-to, and the data port in --carry-ports")
	}
	return s.Carrying, nil
}

func (t *carriedTransport) Listen(ctx context.Context) (_ net.Listener, err error) {
	if t.before, err = t.carrying(ctx); err != nil {
		return nil, err
	}
	return t.Transport.Listen(ctx)
}

func (t *carriedTransport) Dial(ctx context.Context, addr string, f workload.Flow) (net.Conn, error) {
	conn, err := t.Transport.Dial(ctx, addr, f)
	if err == nil {
		t.dialled.Add(1)
	}
	return conn, err
}

// Counters are the agent's, since TCP's own describe only the way to it.
func (t *carriedTransport) Counters(ctx context.Context) (map[string]int64, error) {
	dialled := t.dialled.Load()
	now, err := t.carrying(ctx)
	if err != nil {
		return nil, err
	}
	for reason, n := range now.Fallbacks {
		if n -= t.before.Fallbacks[reason]; n > 0 {
			return nil, fmt.Errorf("%d connections fell back to plain TCP (%s)", n, reason)
		}
	}
	if dialled > 0 && now.Dialed == t.before.Dialed {
		return nil, errors.New("this host's agent carried none of the connections: check its --carry-to and --carry-ports")
	}
	return phostTransport{agent: t.agent}.Counters(ctx)
}

// carryArgs have a lab's agents carry the flows.
func carryArgs(l *lab.Lab) []string {
	var hosts []string
	for _, h := range l.Hosts {
		hosts = append(hosts, h.Addr.String())
	}
	return []string{"--carry-to", strings.Join(hosts, ","), "--carry-ports", strconv.Itoa(DataPort)}
}
