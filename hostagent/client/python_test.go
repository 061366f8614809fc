package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/test/testkit"
)

// Each call goes from Go to a Python server, which passes it on to a Go server.
func TestCallsWithPython(t *testing.T) {
	if _, err := exec.LookPath("python3"); err != nil {
		testkit.Skip(t, "%v", err)
	}
	last := serve(t, client.Server{Handler: func(ctx context.Context, request []byte) ([]byte, error) {
		if deadline, _ := ctx.Deadline(); string(request) == "fail" {
			return nil, fmt.Errorf("%v left ✓", time.Until(deadline).Round(time.Minute))
		}
		return request, nil
	}})
	for _, kind := range []string{"blocking", "asyncio"} {
		t.Run(kind, func(t *testing.T) {
			c, address := &client.Client{Socket: thereSocket}, startPython(t, kind, last.address)
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
			defer cancel()
			for _, size := range []int{0, 1, 4 << 20} {
				request := testkit.Payload(size)
				if reply, err := c.Call(ctx, address, request); err != nil || !bytes.Equal(reply, request) {
					t.Errorf("%d bytes: got %d, %v", size, len(reply), err)
				}
			}
			var remote *client.RemoteError
			if _, err := c.Call(ctx, address, []byte("fail")); !errors.As(err, &remote) || remote.Message != "5m0s left ✓" {
				t.Errorf("got %v", err)
			}
			_, err := c.Call(ctx, address, make([]byte, 4<<20+1))
			wantError(t, err, client.ErrTooLarge)
		})
	}
}

func startPython(t *testing.T, kind, next string) (address string) {
	python := exec.CommandContext(t.Context(), "python3", "-B", "testdata/calls.py", kind, hereSocket, next)
	python.Env, python.Stderr = append(os.Environ(), "PYTHONPATH=../../deploy/python"), os.Stderr
	output, err := python.StdoutPipe()
	testkit.Check(t, err)
	testkit.Check(t, python.Start())
	t.Cleanup(func() { _ = python.Wait() })
	var port string
	_, err = fmt.Fscanln(output, &port)
	testkit.Check(t, err)
	return "127.0.0.1:" + port
}
