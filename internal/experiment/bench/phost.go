package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"net"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/experiment/workload"
	"github.com/phost-transport/phost/internal/status"
)

// phostTransport carries flows through this host's agent.
type phostTransport struct {
	agent   *client.Client
	port    uint16
	unsized bool
}

// NewPhost returns the phost transport that c names, which listens on a service port.
func NewPhost(c Choice, agent *client.Client, port uint16) Transport {
	return phostTransport{agent, port, c.Unsized}
}

func (t phostTransport) Listen(ctx context.Context) (net.Listener, error) {
	return t.agent.Listen(ctx, t.port)
}

// Dial gives the stream its tenant and priority, which its answers inherit.
func (t phostTransport) Dial(ctx context.Context, addr string, f workload.Flow) (net.Conn, error) {
	conn, err := t.agent.Dial(ctx, addr, client.WithTenant(f.Tenant), client.WithPriority(f.Priority))
	if err != nil {
		return nil, err
	}
	return conn, nil
}

// Begin can tell the agent a deadline only with a size.
func (t phostTransport) Begin(conn net.Conn, f workload.Flow) error {
	if t.unsized {
		return nil
	}
	var deadline client.Option
	if f.Deadline > 0 {
		deadline = client.WithDeadline(f.Deadline)
	}
	return conn.(*client.Conn).AnnounceWith(f.Bytes, deadline)
}

// lostForRoom are the reasons for which an agent loses a packet that was needed.
var lostForRoom = []string{"kernel", "no_buffer", "peer_limit", "send_error"}

func (t phostTransport) Counters(ctx context.Context) (map[string]int64, error) {
	text, err := t.agent.Status(ctx)
	if err != nil {
		return nil, err
	}
	var s status.Status
	if err := json.Unmarshal(text, &s); err != nil {
		return nil, err
	}
	c := s.Counters
	counters := map[string]int64{}
	for name, n := range map[string]uint64{
		result.SentBytes: status.Sum(c.SentBytes), result.ResentBytes: c.ResentBytes,
		"free_bytes": c.FreeBytes, "duplicate_bytes": c.DuplicateBytes, "datagrams": c.DatagramsSent,
		"tokens_issued": c.TokensIssued, "tokens_reissued": c.TokensReissued, "tokens_expired": c.TokensExpired,
		"downgrades": c.Downgrades, "rts_retries": c.RTSRetries, "path_strikes": c.PathPenalties,
	} {
		counters[name] = int64(n)
	}
	if d := s.Direct; d != nil {
		counters["direct_bytes"], counters["direct_paths"] = int64(d.SentBytes), int64(d.Opened)
		for reason, n := range d.Fallbacks {
			counters["direct_fallbacks_"+reason] = int64(n)
		}
	}
	for i, n := range c.Wakeups {
		counters[fmt.Sprintf("wakeups_from_%05dus", 1<<i/2)] = int64(n)
	}
	for _, reason := range lostForRoom {
		counters[result.DropsPrefix+"in_agent"] += int64(c.Drops[reason])
	}
	return counters, nil
}
