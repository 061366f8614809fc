package client_test

import (
	"context"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// The deadlines pass at about the time of the replies.
func TestDeadlineOfOneCallFailsNoOther(t *testing.T) {
	s := serve(t, client.Server{Handler: echo})
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() {
			for range 2000 {
				ctx, cancel := context.WithTimeout(t.Context(), rand.N(300*time.Microsecond))
				_, _ = s.Call(ctx, s.address, []byte("hurried"))
				cancel()
				if reply, err := s.Call(t.Context(), s.address, []byte("patient")); string(reply) != "patient" {
					t.Errorf("a call with no deadline got %q, %v", reply, err)
					return
				}
			}
		})
	}
	callers.Wait()
}

func TestServerThatKeepsNoStreamsHandlesEachCallOnce(t *testing.T) {
	l := listen(t, thereSocket, 0)
	var handled, refused atomic.Int32
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			request := make([]byte, 21)
			_, _ = io.ReadFull(conn, request)
			status, count := uint64(0), &handled
			if request[3] != 1 {
				status, count = 3, &refused
			}
			count.Add(1)
			_, _ = conn.Write(append(binary.BigEndian.AppendUint64([]byte("phr\x01"), status), make([]byte, 8)...))
			conn.Close()
		}
	}()
	c := client.Client{Socket: hereSocket}
	for range 50 {
		_, err := c.Call(t.Context(), l.Addr().String(), []byte("?"))
		testkit.Check(t, err)
	}
	if handled.Load() != 50 || refused.Load() != 1 {
		t.Errorf("%d calls were handled, and %d refused", handled.Load(), refused.Load())
	}
}
