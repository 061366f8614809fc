package client_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func listen(t *testing.T, socket string, port uint16) net.Listener {
	t.Helper()
	l, err := (&client.Client{Socket: socket}).Listen(t.Context(), port)
	testkit.Check(t, err)
	t.Cleanup(func() { l.Close() })
	return l
}

func TestDialContextConnects(t *testing.T) {
	c, l := &client.Client{Socket: thereSocket}, listen(t, hereSocket, 443)
	for _, to := range [][2]string{
		{"tcp", "127.0.0.1:443"},
		{"tcp4", "localhost:443"},
		{"tcp", "localhost:https"},
		{l.Addr().Network(), l.Addr().String()},
	} {
		ctx, cancel := context.WithCancel(t.Context())
		near, err := c.DialContext(ctx, to[0], to[1])
		cancel() // which must not harm the connection
		testkit.Check(t, err)
		_, err = io.WriteString(near, to[1])
		testkit.Check(t, errors.Join(err, near.Close()))
		far, err := l.Accept()
		testkit.Check(t, err)
		if got, err := io.ReadAll(far); err != nil || string(got) != to[1] {
			t.Errorf("%v: read %q, %v", to, got, err)
		}
		far.Close()
	}
}

func TestDialContextNamesWhatIsWrong(t *testing.T) {
	c := &client.Client{Socket: hereSocket}
	for _, test := range [][3]string{
		{"udp", "127.0.0.2:1", "unknown network udp"},
		{"unix", "/a/path", "unknown network unix"},
		{"tcp6", "127.0.0.2:1", "no suitable address"},
		{"tcp4", "[::1]:1", "no suitable address"},
		{"tcp", "127.0.0.2", "missing port"},
		{"tcp", ":1", "missing host"},
		{"tcp", "127.0.0.2:0", "from 1 to 65535"},
		{"tcp", "127.0.0.2:65536", "invalid port"},
	} {
		conn, err := c.DialContext(t.Context(), test[0], test[1])
		if conn != nil || err == nil || !strings.Contains(err.Error(), test[2]) {
			t.Errorf("%v: got %v, %v", test, conn, err)
		}
	}
}

func TestDialContextFailsAsAConnectDoes(t *testing.T) {
	c := &client.Client{Socket: hereSocket}
	if conn, err := c.DialContext(t.Context(), "tcp", "127.0.0.2:1"); conn != nil || !errors.Is(err, syscall.ECONNREFUSED) {
		t.Errorf("with no listener: %v, %v", conn, err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if conn, err := c.DialContext(ctx, "tcp", "127.0.0.3:1"); conn != nil || !os.IsTimeout(err) {
		t.Errorf("with no far agent: %v, %v", conn, err)
	}
}

// overdue is a context whose timer is late.
type overdue struct{ context.Context }

func (overdue) Deadline() (time.Time, bool) { return time.Unix(1, 0), true }

func TestPassedDeadlineIsNoMissingAgent(t *testing.T) {
	c := &client.Client{Socket: hereSocket}
	_, err := c.DialContext(overdue{t.Context()}, "tcp", "127.0.0.2:1")
	if !errors.Is(err, context.DeadlineExceeded) || !os.IsTimeout(err) || errors.Is(err, client.ErrNoAgent) {
		t.Errorf("got %v", err)
	}
}
