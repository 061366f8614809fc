package direct

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"
)

var (
	secret = &[SecretSize]byte{1, 2, 3, 4, 5, 6, 7, 8, 9}
	header = Header{Flags: FlagProbe, Level: 2, Offset: 0x0102, Ack: 0x0304, Hold: 0x0506}
)

func opens(d *Decoder, datagram []byte) bool {
	_, _, ok := d.Open(slices.Clone(datagram))
	return ok
}

func TestClearDatagramHasTheseBytes(t *testing.T) {
	const want = "b5010412" + "0102030405060708" + "0000000000000102" + "0000000000000304" + "00000506" + "6869"
	if got := hex.EncodeToString(NewEncoder(secret, false).Append(nil, header, []byte("hi"))); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestDatagramOpensOnlyWithItsSecretAndMode(t *testing.T) {
	for _, sealed := range []bool{false, true} {
		e := NewEncoder(secret, sealed)
		datagram := e.Append([]byte("before"), header, []byte("payload"))[len("before"):]
		if len(datagram) != e.Overhead()+len("payload") || bytes.Contains(datagram, []byte("payload")) == sealed {
			t.Errorf("sealed %v: the datagram is %q", sealed, datagram)
		}
		if opens(NewDecoder(&[SecretSize]byte{2}, sealed), datagram) || opens(NewDecoder(secret, !sealed), datagram) {
			t.Errorf("sealed %v: it opens with another secret, or in the other mode", sealed)
		}
		for size := range e.Overhead() {
			if opens(NewDecoder(secret, sealed), datagram[:size]) {
				t.Errorf("sealed %v: its first %d bytes open", sealed, size)
			}
		}
		if h, payload, ok := NewDecoder(secret, sealed).Open(datagram); !ok || h != header || string(payload) != "payload" {
			t.Errorf("sealed %v: got %+v, %q, %v", sealed, h, payload, ok)
		}
	}
}

func TestEveryAlteredBitOfASealedDatagramIsRefused(t *testing.T) {
	datagram, d := NewEncoder(secret, true).Append(nil, header, []byte("payload")), NewDecoder(secret, true)
	for bit := range 8 * len(datagram) {
		altered := slices.Clone(datagram)
		altered[bit/8] ^= 1 << (bit % 8)
		if opens(d, altered) {
			t.Errorf("it opens with bit %d altered", bit)
		}
	}
	if !opens(d, datagram) {
		t.Error("the forgeries kept the true datagram out")
	}
}

func TestSealedDatagramsOpenOnceInAnyOrder(t *testing.T) {
	e, d := NewEncoder(secret, true), NewDecoder(secret, true)
	var sent [][]byte
	for range 3 * replayWindow {
		sent = append(sent, e.Append(nil, header, nil))
	}
	recent := sent[len(sent)-replayWindow:]
	for i, datagram := range slices.Backward(recent) {
		if !opens(d, datagram) {
			t.Fatalf("datagram %d was refused, for being overtaken", i)
		}
	}
	for i, datagram := range sent {
		if opens(d, datagram) {
			t.Fatalf("datagram %d opened again, or too late to tell", i)
		}
	}
}

// The input is datagrams of a size that its first byte gives. Whatever they say, the reader
// gets only bytes that one of them held for that offset, and nothing opens under a key.
func FuzzDirectDatagrams(f *testing.F) {
	e := NewEncoder(secret, false)
	seed := []byte{HeaderSize + 3}
	for _, offset := range []int64{3, 0, 9, 5, MaxBytes - 2, MaxBytes, maxOffset - 1} {
		seed = e.Append(seed, Header{Offset: offset}, []byte("abc"))
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, input []byte) {
		if len(input) == 0 || input[0] == 0 {
			return
		}
		var w Window
		var read int64
		held := map[int64][]byte{}
		inClear, sealed := NewDecoder(secret, false), NewDecoder(secret, true)
		for datagram := range slices.Chunk(input[1:], int(input[0])) {
			if opens(sealed, datagram) {
				t.Fatalf("%x opens under a key", datagram)
			}
			h, payload, ok := inClear.Open(datagram)
			if !ok {
				continue
			}
			if h.Offset < 0 || h.Ack < 0 || h.Level > 7 || !bytes.Equal(e.Append(nil, h, payload), datagram) {
				t.Fatalf("%x was read as %+v", datagram, h)
			}
			for i, b := range payload {
				held[h.Offset+int64(i)] = append(held[h.Offset+int64(i)], b)
			}
			w.Store(read, h.Offset, payload)
			for _, b := range w.Next(read) {
				if !slices.Contains(held[read], b) {
					t.Fatalf("byte %d is %d, and only %v were sent", read, b, held[read])
				}
				read++
			}
		}
	})
}
