package client_test

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// The deadlines pass at about the time of the replies. A caller that has its reply may send the next request at once.
func TestDeadlineAbortsNoStreamThatHasItsReply(t *testing.T) {
	s := serve(t, client.Server{Handler: func(ctx context.Context, _ []byte) ([]byte, error) {
		deadline, _ := ctx.Deadline()
		for margin := rand.N(20 * time.Microsecond); time.Until(deadline) > margin; {
		}
		return nil, nil
	}})
	call := func(conn net.Conn, microseconds uint64) error {
		_, _ = conn.Write(append(binary.BigEndian.AppendUint64([]byte("phq\x81"), microseconds), make([]byte, 8)...))
		_, err := io.ReadFull(conn, make([]byte, 20))
		return err
	}
	replied := 0
	for range 2000 {
		conn, err := s.Dial(t.Context(), s.address)
		testkit.Check(t, err)
		if call(conn, 200) == nil {
			replied++
			if err := call(conn, 0); err != nil && !errors.Is(err, io.EOF) {
				t.Fatalf("the next call got %v", err)
			}
		}
		conn.Close()
	}
	if replied == 0 {
		t.Error("no reply was in time, so the test proves nothing")
	}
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
