package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
)

// These bytes are the wire protocol: a change here breaks running fabrics.
var packets = []struct {
	Packet
	hex string
}{
	{Packet{Type: Data, Level: 3, Flags: FlagFin, Stream: 7, Offset: 258, Length: 2}, "0b020016 0000000000000007 0000000000000102 6869"},
	{Packet{Type: RTS, Level: 1, Flags: FlagState | FlagOpen | FlagSized, Stream: 1, Offset: 2, Credit: 3, Size: 4, Deadline: 5, Need: 6, Seq: 7, Tenant: 8, Port: 9000, Priority: 2, Sample: Sample{10, 11}},
		"1129003d 0000000000000001 0000000000000002 0000000000000003 0000000000000004 0000000000000005 00000006 00000007 00000008 2328 02 0a0b"},
	{Packet{Type: Token, Level: 2, Stream: 1, Offset: 2, Credit: 3, Ack: 4, Room: 5, Hold: 12, Length: 6, Sample: Sample{7, 8}, Echo: Echo{Sample{9, 10}, true, 11}},
		"1a000039 0000000000000001 0000000000000002 0000000000000003 0000000000000004 00000005 0000000c 00000006 0708 090a01 0000000b"},
	{Packet{Type: Reset, Flags: FlagProbe, Stream: 1, Offset: 2, Code: CodeAborted}, "20040015 0000000000000001 0000000000000002 05"},
	{Packet{Type: Ping, Sample: Sample{1, 2}}, "2800000d 0102 000000 00000000"},
	{Packet{Type: Hello, Epoch: 1, Window: 2, Free: 3, MSS: 1440}, "30000016 0000000000000001 00000002 00000003 05a0"},
	{Packet{Type: Welcome, Epoch: 1, Window: 2, Free: 3, MSS: 1440}, "38000016 0000000000000001 00000002 00000003 05a0"},
	{Packet{Type: Ping, Sample: Sample{1, 2}, Report: Report{Rate: 3, Lateness: 4, Free: 5}}, "28000019 0102 000000 00000000 00000003 00000004 00000005"},
	{Packet{Type: Hello, Epoch: 1, MSS: 1440, Report: Report{Rate: 3}}, "30000022 0000000000000001 00000000 00000000 05a0 00000003 00000000 00000000"},
	{Packet{Type: Gone, Epoch: 1, Memory: 2}, "40000014 0000000000000001 0000000000000002"},
	{Packet{Type: Gone, Epoch: 1, Memory: 2, Place: 3}, "4000001c 0000000000000001 0000000000000002 0000000000000003"},
	{Packet{Type: Welcome, Epoch: 1, Report: Report{Rate: 3}, Place: 4}, "3800002a 0000000000000001 00000000 00000000 0000 00000003 00000000 00000000 0000000000000004"},
	{Packet{Type: Offer, Stream: 1, Seq: 2, Port: 40000, Secret: [32]byte(unhex(secret))}, "48000033 0000000000000001 00000002 9c40 00" + secret},
	{Packet{Type: Offer, Stream: 1, Seq: 2, Code: 6}, "48000033 0000000000000001 00000002 0000 06" + strings.Repeat("00", 32)},
}

const secret = "a0a1a2a3a4a5a6a7 a8a9aaabacadaeaf b0b1b2b3b4b5b6b7 b8b9babbbcbdbebf"

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func TestPacketBytes(t *testing.T) {
	for _, c := range packets {
		want := unhex(c.hex)
		var p Packet
		payload, rest, err := p.Parse(append(bytes.Clone(want), 0xff))
		if err != nil || p != c.Packet || len(rest) != 1 {
			t.Errorf("type %d: parsed %+v, rest %x, %v", c.Type, p, rest, err)
		}
		if got := append(c.Append(nil), payload...); !bytes.Equal(got, want) {
			t.Errorf("type %d: encoded %x, want %x", c.Type, got, want)
		}
		for n := range len(want) {
			if _, _, err := p.Parse(want[:n]); !errors.Is(err, ErrTruncated) {
				t.Errorf("type %d cut to %d bytes: %v", c.Type, n, err)
			}
		}
	}
}

func TestPacketWhoseSizeCutsItsFields(t *testing.T) {
	for _, c := range packets {
		b := unhex(c.hex)
		bare := Packet{Type: c.Type, Flags: c.Flags}
		for size := range bare.EncodedSize() {
			be.PutUint16(b[2:], uint16(size))
			var p Packet
			if _, _, err := p.Parse(b); !errors.Is(err, ErrMalformed) {
				t.Errorf("type %d with a size of %d: %v", c.Type, size, err)
			}
		}
	}
}

func TestLaterVersionsMayAddTypesAndFields(t *testing.T) {
	var p Packet
	_, rest, err := p.Parse(unhex("f8000005 aa 2800000f 0102 000000 00000000 bbcc"))
	if err != nil || p.Type != 0 {
		t.Fatalf("unknown type: %+v, %v", p, err)
	}
	if _, rest, err = p.Parse(rest); err != nil || p.Sample != (Sample{1, 2}) || len(rest) != 0 {
		t.Fatalf("longer Ping: %+v, %v", p, err)
	}
	_, rest, err = p.Parse(unhex("48000035 0000000000000001 00000002 9c40 00" + secret + "bbcc"))
	if err != nil || p.Secret != [32]byte(unhex(secret)) || len(rest) != 0 {
		t.Fatalf("longer Offer: %+v, %v", p, err)
	}
}

func TestHeader(t *testing.T) {
	h := Header{Epoch: 5, Seal: 1, KeyID: 9}
	if got := h.Append(nil); !bytes.Equal(got, unhex("b5010109 0000000000000005")) {
		t.Errorf("encoded %x", got)
	}
	for text, want := range map[string]error{
		"b5010109 0000000000000005 00": nil, "b5010109 0000000000000005": ErrTruncated, "": ErrTruncated,
		"b502": ErrVersion, "474554": ErrForeign,
	} {
		if got, err := ParseHeader(unhex(text)); !errors.Is(err, want) || err == nil && got != h {
			t.Errorf("%q: %+v, %v; want %v", text, got, err, want)
		}
	}
}

func FuzzPacket(f *testing.F) {
	for _, c := range packets {
		f.Add(unhex(c.hex))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = ParseHeader(b)
		var p, again Packet
		payload, rest, err := p.Parse(b)
		if err != nil || p.Type == 0 {
			return
		}
		if len(rest) >= len(b) {
			t.Fatal("no progress")
		}
		if _, _, err := again.Parse(append(p.Append(nil), payload...)); err != nil || again != p {
			t.Fatalf("%+v came back as %+v, %v", p, again, err)
		}
	})
}
