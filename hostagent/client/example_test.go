package client_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"

	"github.com/phost-transport/phost/hostagent/client"
)

// Send one message. It is scheduled by its size, and arrives as a stream that holds just that.
func ExampleClient_Send() {
	ctx := context.Background()
	here := &client.Client{Socket: hereSocket}   // the agent on 127.0.0.1
	there := &client.Client{Socket: thereSocket} // the agent on 127.0.0.2

	listener, err := there.Listen(ctx, 9000)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()

	if err := here.Send(ctx, "127.0.0.2:9000", []byte("hello")); err != nil {
		log.Fatal(err)
	}

	conn, err := listener.Accept()
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	message, err := io.ReadAll(conn)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s from %v\n", message, conn.RemoteAddr())

	err = here.Send(ctx, "127.0.0.2:9999", []byte("anyone?"))
	fmt.Println("nothing on port 9999:", errors.Is(err, client.ErrNoListener))
	// Output:
	// hello from 127.0.0.1:1
	// nothing on port 9999: true
}

// Send a request and get its reply. Each is one flow of known size.
func ExampleClient_Call() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	here := &client.Client{Socket: hereSocket}   // the agent on 127.0.0.1
	there := &client.Client{Socket: thereSocket} // the agent on 127.0.0.2

	listener, err := there.Listen(ctx, 9002)
	if err != nil {
		log.Fatal(err)
	}
	server := client.Server{Handler: func(_ context.Context, request []byte) ([]byte, error) {
		if len(request) == 0 {
			return nil, errors.New("nothing to do")
		}
		return bytes.ToUpper(request), nil
	}}
	go server.Serve(ctx, listener) //nolint:errcheck // it ends with ctx

	reply, err := here.Call(ctx, "127.0.0.2:9002", []byte("hello"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s\n", reply)

	_, err = here.Call(ctx, "127.0.0.2:9002", nil)
	fmt.Println(err)
	// Output:
	// HELLO
	// call phost 127.0.0.2:9002: the server failed: "nothing to do"
}

// Make several requests on one stream. Announcing each makes it a flow of known size.
func ExampleClient_Dial() {
	ctx := context.Background()
	here := &client.Client{Socket: hereSocket}   // the agent on 127.0.0.1
	there := &client.Client{Socket: thereSocket} // the agent on 127.0.0.2

	listener, err := there.Listen(ctx, 9001)
	if err != nil {
		log.Fatal(err)
	}
	defer listener.Close()
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		for lines := bufio.NewScanner(conn); lines.Scan(); {
			fmt.Fprintln(conn, strings.ToUpper(lines.Text()))
		}
	}()

	conn, err := here.Dial(ctx, "127.0.0.2:9001")
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	for _, request := range []string{"first\n", "second\n"} {
		if err := conn.Announce(int64(len(request))); err != nil {
			log.Fatal(err)
		}
		if _, err := io.WriteString(conn, request); err != nil {
			log.Fatal(err)
		}
	}
	if err := conn.CloseWrite(); err != nil {
		log.Fatal(err)
	}
	replies, err := io.ReadAll(conn)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s", replies)
	// Output:
	// FIRST
	// SECOND
}

// Run net/http over phost: the server takes the listener, and the client a dial function.
func Example_http() {
	here := &client.Client{Socket: hereSocket}   // the agent on 127.0.0.1
	there := &client.Client{Socket: thereSocket} // the agent on 127.0.0.2

	listener, err := there.Listen(context.Background(), 80)
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s came over phost", r.Method, r.URL.Path)
	})}
	defer server.Close()
	go server.Serve(listener) //nolint:errcheck // it ends when the server is closed

	web := &http.Client{Transport: &http.Transport{DialContext: here.DialContext}}
	defer web.CloseIdleConnections()
	response, err := web.Get("http://127.0.0.2/index.html")
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s: %s\n", response.Status, body)
	// Output: 200 OK: GET /index.html came over phost
}
