package main

import (
	"context"
	"encoding/json"
	"log"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/phost-transport/phost/internal/experiment/bench"
	"github.com/phost-transport/phost/internal/input/units"
)

// peerCommand, as the first argument, makes this program one end of a sample.
const peerCommand = "peer"

// peer is one end of a sample.
type peer struct {
	Measure, Transport string
	Addr, Client       netip.Addr
	Socket             string // of this host's agent
	Rate               units.Rate
	Settings           []string // of an embedded agent
	Server             string   // to dial; empty for the server itself
	Duration           time.Duration
}

func runPeer(text string) error {
	var p peer
	if err := json.Unmarshal([]byte(text), &p); err != nil {
		return err
	}
	transport, err := p.open()
	if err != nil {
		return err
	}
	ctx := context.Background() // a peer ends with its lab
	switch {
	case inLab(p.Measure):
		return p.serveBench(ctx, transport)
	case p.Server == "":
		return serve(ctx, transport, exchanges[p.Measure].answer)
	}
	r, err := exchanges[p.Measure].measure(dialer{ctx, transport, p.Server}, p.Duration)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(r)
}

func (p peer) open() (bench.Transport, error) {
	addr := netip.AddrPortFrom(p.Addr, bench.DataPort)
	switch p.Transport {
	case "phost", "keyed", "embedded":
		return p.openPhost()
	case "quic":
		return newQUIC(addr)
	case "udp":
		return rawUDP{addr: addr, client: netip.AddrPortFrom(p.Client, bench.DataPort)}, nil
	}
	if !inLab(p.Measure) {
		return plainTCP{addr: addr}, nil
	}
	choice, err := bench.ParseChoice(p.Transport)
	return bench.NewTCP(choice, addr), err
}

func (p peer) serveBench(ctx context.Context, transport bench.Transport) error {
	l, err := net.Listen("tcp", netip.AddrPortFrom(p.Addr, bench.ControlPort).String())
	if err != nil {
		return err
	}
	log.Print(bench.ServingMessage)
	server := bench.Server{Open: func(bench.Choice) (bench.Transport, error) { return transport, nil }}
	return server.Serve(ctx, l)
}

// serve ignores the errors of single connections, since the client sees them too.
func serve(ctx context.Context, transport bench.Transport, answer func(bench.Transport, net.Conn) error) error {
	l, err := transport.Listen(ctx)
	if err != nil {
		return err
	}
	log.Print(bench.ServingMessage)
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			_ = answer(transport, conn)
		}()
	}
}
