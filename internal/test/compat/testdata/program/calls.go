package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"log"
	"strings"

	"github.com/phost-transport/phost/hostagent/client"
)

// This file is written against the second release, and is left out of the first.
//
//	program answer SOCKET        answer each call to port 9002 with its request
//	program ask SOCKET ADDRESS   check those answers, and the errors of calls

func init() { commands["answer"], commands["ask"] = answer, ask }

const (
	badRequest = "fail"
	maxRequest = 1_000_000
)

func answer(c *client.Client) {
	listener, err := c.Listen(ctx, 9002)
	check(err)
	server := client.Server{MaxRequest: maxRequest, Handler: func(_ context.Context, request []byte) ([]byte, error) {
		if string(request) == badRequest {
			return nil, errors.New("as asked")
		}
		return request, nil
	}}
	check(server.Serve(ctx, listener))
}

// ask makes all its calls on one Client, which may keep something from each for the next.
func ask(c *client.Client) {
	for range 3 {
		for _, size := range []int{0, 1, 100, 100, 100, 1_000, 5_000, 20_000, 300_000, 100} {
			request := make([]byte, size)
			rand.Read(request)
			reply, err := c.Call(ctx, address(), request)
			check(err)
			if !bytes.Equal(reply, request) {
				log.Fatalf("called with %d bytes, and got back %d that differ", size, len(reply))
			}
		}
		var remote *client.RemoteError
		_, err := c.Call(ctx, address(), []byte(badRequest))
		if !errors.As(err, &remote) || !strings.Contains(remote.Message, "as asked") {
			log.Fatalf("a handler's failure gave %v", err)
		}
		_, err = c.Call(ctx, address(), make([]byte, maxRequest+1))
		if !errors.Is(err, client.ErrTooLarge) {
			log.Fatalf("a request over the limit gave %v", err)
		}
	}
}
