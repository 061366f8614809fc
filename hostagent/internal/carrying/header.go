package carrying

import (
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
)

// A carried stream starts with a request, and its other direction with an answer. docs/protocol.md has the format.
const (
	version      = 1
	endpointSize = 16 + 2
)

// The kinds of request.
const (
	kindConnect = 1
	kindProbe   = 2 // asks only whether a connection would be tried
)

var errVersion = errors.New("unknown version or kind of request")

type request struct {
	kind byte
	endpoints
}

func (r request) encode() []byte {
	b := []byte{version, r.kind}
	for _, end := range []netip.AddrPort{r.client, r.server} {
		addr := end.Addr().As16()
		b = binary.BigEndian.AppendUint16(append(b, addr[:]...), end.Port())
	}
	return b
}

func readRequest(from io.Reader) (request, error) {
	var b [2 + 2*endpointSize]byte
	if _, err := io.ReadFull(from, b[:2]); err != nil {
		return request{}, err
	}
	if b[0] != version || b[1] != kindConnect && b[1] != kindProbe {
		return request{}, errVersion
	}
	_, err := io.ReadFull(from, b[2:])
	return request{b[1], endpoints{decodeEndpoint(b[2:]), decodeEndpoint(b[2+endpointSize:])}}, err
}

func decodeEndpoint(b []byte) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(b)).Unmap(), binary.BigEndian.Uint16(b[16:]))
}

// outcome is what became of a connection. Those up to shuttingDown are also the codes of an answer.
type outcome uint8

const (
	carried outcome = iota
	refused         // by the server's host, as TCP would be

	// With the rest, the connection falls back to plain TCP.
	notListed    // the far agent does not carry this port for this host
	wrongAddress // the two agents do not talk between the connection's addresses
	serverSilent // the server neither accepted nor refused
	atLimit
	shuttingDown
	noAnswer // from the far agent
	noRoute  // the client's packets do not reach this agent

	outcomes
)

// reasons name the fallbacks in the status and the metrics.
var reasons = map[outcome]string{
	notListed: "not_listed", wrongAddress: "address", serverSilent: "server", atLimit: "limit",
	shuttingDown: "shutdown", noAnswer: "no_answer", noRoute: "route",
}

func encodeAnswer(o outcome) []byte { return []byte{version, byte(o)} }

func decodeAnswer(b [2]byte) outcome {
	if b[0] != version || outcome(b[1]) > shuttingDown {
		return notListed
	}
	return outcome(b[1])
}
