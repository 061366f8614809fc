package carrying

import (
	"bytes"
	"errors"
	"net/netip"
	"testing"
	"time"
)

func between(client, server string) endpoints {
	return endpoints{netip.MustParseAddrPort(client), netip.MustParseAddrPort(server)}
}

func TestRequestHasItsDocumentedBytes(t *testing.T) {
	r := request{kindConnect, between("198.18.1.2:40000", "[2001:2::2]:6379")}
	want := []byte("\x01\x01" + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff\xc6\x12\x01\x02\x9c\x40" +
		"\x20\x01\x00\x02\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x02\x18\xeb")
	if got, err := readRequest(bytes.NewReader(want)); !bytes.Equal(r.encode(), want) || got != r || err != nil {
		t.Fatalf("encoded % x, and read %v, %v", r.encode(), got, err)
	}
	for n := range want {
		if _, err := readRequest(bytes.NewReader(want[:n])); err == nil {
			t.Errorf("read a request from %d bytes", n)
		}
	}
	for _, later := range []string{"\x02\x01", "\x01\x03"} {
		if _, err := readRequest(bytes.NewReader([]byte(later))); !errors.Is(err, errVersion) {
			t.Errorf("% x: got %v", later, err)
		}
	}
}

// FuzzRequest checks that a request has one encoding, and that none gets a peer more than its own addresses and a listed port.
func FuzzRequest(f *testing.F) {
	f.Add(request{kindConnect, between("198.18.1.2:40000", "198.18.2.2:8000")}.encode())
	f.Add(request{kindProbe, between("[2001:2::1]:1", "[::1]:8100")}.encode())
	set := Settings{Hosts: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/15")}, Ports: []PortRange{{8000, 8100}}}
	peer, local := netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("198.18.2.2")
	f.Fuzz(func(t *testing.T, b []byte) {
		parseSYN(b)
		from := bytes.NewReader(b)
		r, err := readRequest(from)
		if err != nil {
			return
		}
		if read := b[:len(b)-from.Len()]; !bytes.Equal(r.encode(), read) {
			t.Fatalf("read %v from % x", r, read)
		}
		allowed := r.client.Addr() == peer && r.client.Port() >= 1024 && r.server.Addr() == local && r.server.Port() >= 8000 && r.server.Port() <= 8100
		if got := set.admit(r.endpoints, peer, local); got == carried != allowed {
			t.Fatalf("%v: got %d", r, got)
		}
	})
}

func TestAnswerHasItsDocumentedCodes(t *testing.T) {
	for answer, want := range map[[2]byte]outcome{
		{1, 0}: carried, {1, 1}: refused, {1, 2}: notListed, {1, 3}: wrongAddress, {1, 4}: serverSilent, {1, 5}: atLimit, {1, 6}: shuttingDown,
		{1, 7}: notListed, {2, 0}: notListed,
	} {
		if got := decodeAnswer(answer); got != want {
			t.Errorf("%v means %d, want %d", answer, got, want)
		}
	}
}

func TestPeerReachesOnlyListedPortsAsItself(t *testing.T) {
	set := Settings{Hosts: []netip.Prefix{netip.MustParsePrefix("198.18.0.0/16"), netip.MustParsePrefix("127.0.0.0/8")}, Ports: []PortRange{{8000, 8100}}}
	for _, c := range []struct {
		client, server, peer, local string
		want                        outcome
	}{
		{"198.18.1.2:1024", "198.18.2.2:8000", "198.18.1.2", "198.18.2.2", carried},
		{"198.18.1.2:5000", "198.18.2.2:8100", "198.18.1.2", "198.18.2.2", carried},
		{"198.18.1.2:5000", "198.18.2.2:8101", "198.18.1.2", "198.18.2.2", notListed},
		{"198.19.1.2:5000", "198.18.2.2:8000", "198.19.1.2", "198.18.2.2", notListed},
		{"198.18.1.3:5000", "198.18.2.2:8000", "198.18.1.2", "198.18.2.2", wrongAddress},
		{"198.18.1.2:5000", "198.18.3.2:8000", "198.18.1.2", "198.18.2.2", wrongAddress},
		{"198.18.1.2:5000", "127.0.0.1:8000", "198.18.1.2", "198.18.2.2", wrongAddress},
		{"198.18.1.2:5000", "127.0.0.1:8000", "198.18.1.2", "127.0.0.1", wrongAddress},
		{"198.18.1.2:5000", "0.0.0.0:8000", "198.18.1.2", "0.0.0.0", wrongAddress},
		{"127.0.0.1:5000", "198.18.2.2:8000", "127.0.0.1", "198.18.2.2", wrongAddress},
		{"198.18.1.2:1023", "198.18.2.2:8000", "198.18.1.2", "198.18.2.2", wrongAddress},
	} {
		if got := set.admit(between(c.client, c.server), netip.MustParseAddr(c.peer), netip.MustParseAddr(c.local)); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestFallbackIsForgottenWhenNobodyConnects(t *testing.T) {
	var cache fallbackCache
	e := between("198.18.1.2:5000", "198.18.2.2:8000")
	cache.add(serverOf(e), notListed)
	if _, known := cache.lookup(between("198.18.1.2:5001", "198.18.2.2:8001")); known {
		t.Error("one port's fallback applies to another")
	}
	if !cache.keep(serverOf(e), notListed, time.Now()) || cache.keep(serverOf(e), notListed, time.Now().Add(fallbackLife)) {
		t.Error("the fallback did not last for its life")
	}
	if _, known := cache.lookup(e); known {
		t.Error("the fallback is still there")
	}
}
