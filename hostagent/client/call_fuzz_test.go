package client_test

import (
	"context"
	"encoding/binary"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// Whatever a caller sends, a handler gets only the whole body of a well-formed request.
func FuzzCallRequest(f *testing.F) {
	const header = "phq\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x05"
	for _, seed := range []string{header + "hello", header + "hel", header[:12] + strings.Repeat("\xff", 8), "phq\x02", "GET / HTTP/1.1\r\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		var handled atomic.Pointer[string]
		s := serve(t, client.Server{Handler: func(_ context.Context, request []byte) ([]byte, error) {
			handled.Store(new(string(request)))
			return nil, nil
		}})
		conn, err := s.Dial(t.Context(), s.address)
		testkit.Check(t, err)
		defer conn.Close()
		if sent != header+"hello" { // the server may rightly wait for more, and an end would cancel the call
			testkit.Check(t, conn.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
		}
		_, _ = io.WriteString(conn, sent) // it may well be refused
		_, _ = conn.Read(make([]byte, 1))
		s.cancel()
		_ = s.wait()
		got := handled.Load()
		if got == nil {
			if sent == header+"hello" {
				t.Error("a well-formed request did not reach the handler")
			}
			return
		}
		if len(sent) < len(header) || sent[:4] != header[:4] || binary.BigEndian.Uint64([]byte(sent[12:])) != uint64(len(*got)) ||
			!strings.HasPrefix(sent[len(header):], *got) {
			t.Errorf("the handler got %q from %q", *got, sent)
		}
	})
}
