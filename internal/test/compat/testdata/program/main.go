// Command program stands for a user's Go program. This file is written against the
// first release, and is built unchanged against every version.
//
//	program serve SOCKET          echo each stream to port 9000
//	program call SOCKET ADDRESS   check that echo, and the error for a closed port
//	program mirror SOCKET         echo each byte of one stream to port 9001 as it comes
//	program chat SOCKET ADDRESS   check that echo in 200 short round trips
//	program load SOCKET ADDRESS   hold a stream open, and send 1,500 flows
//	program config FILE           print an agent's configuration as JSON
package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net"
	"os"
	"time"

	"github.com/phost-transport/phost/hostagent"
	"github.com/phost-transport/phost/hostagent/client"
)

var ctx = context.Background()

var commands = map[string]func(*client.Client){
	"serve": serve, "call": call, "mirror": mirror, "chat": chat, "load": load, "config": config,
}

func main() {
	log.SetFlags(log.Lshortfile)
	command := commands[os.Args[1]]
	if command == nil {
		log.Fatal("unknown command ", os.Args[1])
	}
	command(&client.Client{Socket: os.Args[2]})
}

func address() string { return os.Args[3] }

func config(*client.Client) {
	config, err := hostagent.ReadConfig(os.Args[2])
	check(err)
	check(json.NewEncoder(os.Stdout).Encode(config))
}

func check(err error) {
	if err != nil {
		_ = log.Output(2, err.Error())
		os.Exit(1)
	}
}

func serve(c *client.Client) {
	listener, err := c.Listen(ctx, 9000)
	check(err)
	for {
		conn, err := listener.Accept()
		check(err)
		go func() {
			defer conn.Close()
			if data, err := io.ReadAll(conn); err == nil {
				_, _ = conn.Write(data) // the sender of a one-way flow reads nothing
			}
		}()
	}
}

func call(c *client.Client) {
	address := address()
	for _, size := range []int{1, 5_000, 5_000_000} { // the last is more than a stream's buffer
		echo(c, address, size, true)
		echo(c, address, size, false)
	}
	check(c.Send(ctx, address, make([]byte, 100_000), client.WithDeadline(time.Second)))
	host, _, _ := net.SplitHostPort(address)
	if err := c.Send(ctx, net.JoinHostPort(host, "9"), []byte("x")); !errors.Is(err, client.ErrNoListener) {
		log.Fatalf("a closed port gave %v", err)
	}
}

func echo(c *client.Client, address string, size int, announce bool) {
	data := make([]byte, size)
	rand.Read(data)
	conn, err := c.Dial(ctx, address, client.WithTenant("search"), client.WithPriority(3))
	check(err)
	if announce {
		check(conn.Announce(int64(size)))
	}
	_, err = conn.Write(data)
	check(err)
	check(conn.Flush(ctx))
	check(conn.CloseWrite())
	reply, err := io.ReadAll(conn)
	check(err)
	if !bytes.Equal(reply, data) {
		log.Fatalf("sent %d bytes, and got back %d that differ", size, len(reply))
	}
	check(conn.Close())
}

func mirror(c *client.Client) {
	listener, err := c.Listen(ctx, 9001)
	check(err)
	conn, err := listener.Accept()
	check(err)
	_, err = io.Copy(conn, conn)
	check(err)
	check(conn.Close())
	time.Sleep(time.Minute) // the test counts the listener
	check(listener.Close())
}

func chat(c *client.Client) {
	conn, err := c.Dial(ctx, address())
	check(err)
	for i := range 200 {
		request, reply := make([]byte, 1+i*7), make([]byte, 1+i*7)
		rand.Read(request)
		if i%2 == 1 {
			check(conn.Announce(int64(len(request))))
		}
		_, err = conn.Write(request)
		check(err)
		_, err = io.ReadFull(conn, reply)
		check(err)
		if !bytes.Equal(reply, request) {
			log.Fatalf("the reply in round trip %d differs", i)
		}
	}
	check(conn.CloseWrite())
	rest, err := io.ReadAll(conn)
	check(err)
	if len(rest) > 0 {
		log.Fatalf("%d bytes followed the last reply", len(rest))
	}
	check(conn.Close())
}

func load(c *client.Client) {
	address := address()
	conn, err := c.Dial(ctx, address)
	check(err)
	_, err = conn.Write([]byte("x"))
	check(err)
	for i := range 1500 {
		check(c.Send(ctx, address, make([]byte, 100+20*i)))
	}
	time.Sleep(time.Minute)
	check(conn.Close())
}
