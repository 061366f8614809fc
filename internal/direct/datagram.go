package direct

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/subtle"
	"encoding/binary"
	"sync/atomic"
)

// A datagram starts as the agents' do, so that one dissector reads both.
const (
	magic, version = 0xb5, 1
	kindClear      = 4
	kindSealed     = 5

	clearSize = 12 // the part that is never encrypted
	tagSize   = 16
	// HeaderSize is what a clear datagram adds to its payload: as much as the agents' do.
	HeaderSize = clearSize + 20

	levelMask = 0x07
	// maxOffset keeps sums of offsets and lengths from overflowing.
	maxOffset = 1 << 60
	// maxDatagrams is how many one secret seals, well within AES-GCM's bounds.
	maxDatagrams = 1 << 26
	// replayWindow is how many datagrams may overtake one without its being refused: those of the largest flow.
	replayWindow = 128
)

var be = binary.BigEndian

// Flags qualify a datagram.
type Flags uint8

// A path is used in one direction once a probe in that direction has been answered.
const (
	FlagProbe  Flags = 0x10
	FlagAnswer Flags = 0x20
)

// Header is what a datagram says beside its payload.
type Header struct {
	Flags  Flags
	Level  uint8
	Offset int64  // of the payload in the stream
	Ack    int64  // bytes of the other direction that the program has read
	Hold   uint32 // nanoseconds since it read the last of them
}

// protection is one direction's secret: a key if the agents have one, and else a number to show.
type protection struct {
	cookie [8]byte
	aead   cipher.AEAD // nil in the clear
}

func protect(secret *[SecretSize]byte, sealed bool) protection {
	if !sealed {
		return protection{cookie: [8]byte(secret[:])}
	}
	block, err := aes.NewCipher(secret[:])
	if err != nil {
		panic(err) // only for a wrong key size
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err)
	}
	return protection{aead: aead}
}

// Encoder makes one direction's datagrams. It is safe for concurrent use. There must be only one for a secret.
type Encoder struct {
	protection
	sent atomic.Uint64
}

// NewEncoder returns an encoder that encrypts if sealed.
func NewEncoder(secret *[SecretSize]byte, sealed bool) *Encoder {
	return &Encoder{protection: protect(secret, sealed)}
}

// Overhead returns what a datagram adds to its payload.
func (e *Encoder) Overhead() int {
	if e.aead == nil {
		return HeaderSize
	}
	return HeaderSize + tagSize
}

// Worn reports whether the secret has been used enough, so that the path should be renewed.
func (e *Encoder) Worn() bool { return e.sent.Load() >= maxDatagrams }

// Append appends one datagram to b.
func (e *Encoder) Append(b []byte, h Header, payload []byte) []byte {
	start := len(b)
	if e.aead == nil {
		b = append(append(b, magic, version, kindClear, byte(h.Flags)|h.Level), e.cookie[:]...)
	} else {
		b = be.AppendUint64(append(b, magic, version, kindSealed, byte(h.Flags)|h.Level), e.sent.Add(1))
	}
	b = be.AppendUint64(be.AppendUint64(b, uint64(h.Offset)), uint64(h.Ack))
	b = append(be.AppendUint32(b, h.Hold), payload...)
	if e.aead == nil {
		return b
	}
	body := start + clearSize
	return e.aead.Seal(b[:body], b[start:body], b[body:], nil) // the clear part is the nonce, and so is authenticated
}

// Decoder checks one direction's datagrams.
type Decoder struct {
	protection
	newest uint64             // counter
	seen   [replayWindow]bool // of it and those before, each at its remainder
}

// NewDecoder returns a decoder that takes only encrypted datagrams if sealed.
func NewDecoder(secret *[SecretSize]byte, sealed bool) *Decoder {
	return &Decoder{protection: protect(secret, sealed)}
}

// Open reads a datagram in place. It fails for one that is malformed, or not from the far end,
// and under a key for one that is altered or replayed.
func (d *Decoder) Open(datagram []byte) (h Header, payload []byte, ok bool) {
	body := d.authenticate(datagram)
	if len(body) < HeaderSize-clearSize {
		return Header{}, nil, false
	}
	offset, ack := be.Uint64(body), be.Uint64(body[8:])
	if offset|ack >= maxOffset {
		return Header{}, nil, false
	}
	h = Header{Flags: Flags(datagram[3] &^ levelMask), Level: datagram[3] & levelMask, Hold: be.Uint32(body[16:])}
	h.Offset, h.Ack = int64(offset), int64(ack)
	return h, body[HeaderSize-clearSize:], true
}

// authenticate returns what follows the clear part, or nil.
func (d *Decoder) authenticate(datagram []byte) []byte {
	if len(datagram) < HeaderSize || datagram[0] != magic || datagram[1] != version {
		return nil
	}
	kind, number, body := datagram[2], datagram[4:clearSize], datagram[clearSize:]
	if d.aead == nil {
		if kind != kindClear || subtle.ConstantTimeCompare(number, d.cookie[:]) != 1 {
			return nil
		}
		return body
	}
	plain, err := d.aead.Open(body[:0], datagram[:clearSize], body, nil)
	if err != nil || !d.firstSight(be.Uint64(number)) {
		return nil
	}
	return plain
}

// firstSight records a counter, and reports whether it is new and recent enough to tell.
func (d *Decoder) firstSight(counter uint64) bool {
	if counter+replayWindow <= d.newest {
		return false
	}
	for n := d.newest + 1; n <= min(counter, d.newest+replayWindow); n++ {
		d.seen[n%replayWindow] = false
	}
	d.newest = max(d.newest, counter)
	fresh := !d.seen[counter%replayWindow]
	d.seen[counter%replayWindow] = true
	return fresh
}
