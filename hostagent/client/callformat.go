package client

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/phost-transport/phost/wire"
)

// A call is one message in each direction of a stream. docs/calls.md gives the format.
const (
	requestMagic = "phq"
	replyMagic   = "phr"
	headerSize   = 20

	singleCall = 1                 // version 1, in which the stream ends with its call
	keptStream = singleCall | 0x80 // the same messages, on a stream that further calls may follow on

	defaultMaxBody = 64 << 20
	maxFailureText = 4 << 10
)

// The statuses of a reply. With any but statusOK, its body is a text.
const (
	statusOK = iota
	statusFailed
	statusTooLarge
	statusVersion
)

var (
	errNotACall    = fmt.Errorf("%w: the far program does not speak the format of calls", wire.CodeProtocol)
	errCallVersion = fmt.Errorf("%w: the far program uses another version of the format of calls", wire.CodeVersion)
	errCutShort    = fmt.Errorf("the far program closed the stream before its message was whole: %w", io.ErrUnexpectedEOF)
	errNoMessage   = fmt.Errorf("%w", errCutShort) // not even its first byte came
)

// header starts a request or a reply.
type header struct {
	version byte
	value   uint64 // a request's microseconds left, or 0 for no limit; a reply's status
	size    uint64 // of the body
}

// messageConn reads and writes the messages of a call.
type messageConn struct {
	*Conn
	stall   time.Duration // how long the far end may make no progress, or 0 for ever
	version byte          // of the messages that are written
}

// writeMessage sends a header and its body as one flow.
func (c messageConn) writeMessage(magic string, value uint64, body []byte, options ...Option) error {
	if err := c.AnnounceWith(int64(headerSize+len(body)), options...); err != nil {
		return err
	}
	start := min(len(body), 16<<10) // goes in the header's write, so that they share a packet
	first := append(append(make([]byte, 0, headerSize+start), magic...), c.version)
	first = binary.BigEndian.AppendUint64(first, value)
	first = binary.BigEndian.AppendUint64(first, uint64(len(body)))
	if err := c.writeAll(append(first, body[:start]...)); err != nil {
		return err
	}
	return c.writeAll(body[start:])
}

func (c messageConn) writeAll(p []byte) error {
	for len(p) > 0 {
		c.allowStall(c.SetWriteDeadline)
		n, err := c.Write(p)
		if err != nil && (n == 0 || !errors.Is(err, os.ErrDeadlineExceeded)) {
			return err
		}
		p = p[n:]
	}
	return nil
}

// readHeader checks the first four bytes before it waits for more, since another protocol may send no more.
func (c messageConn) readHeader(magic string) (header, error) {
	var b [headerSize]byte
	n, err := c.readAtLeast(b[:], 4)
	switch {
	case n == 0 && errors.Is(err, errCutShort):
		return header{}, errNoMessage
	case err != nil:
		return header{}, err
	case string(b[:3]) != magic:
		return header{}, errNotACall
	case b[3] != singleCall && b[3] != keptStream:
		return header{}, errCallVersion
	}
	err = c.readFull(b[n:])
	return header{b[3], binary.BigEndian.Uint64(b[4:]), binary.BigEndian.Uint64(b[12:])}, err
}

// readBody takes the memory as soon as a short first part has come, since growing it step by step
// holds up other calls. Beyond the default limit it does grow, so that a false size cannot end the program.
func (c messageConn) readBody(size int) ([]byte, error) {
	body, read := make([]byte, min(size, 64<<10)), 0
	for {
		if err := c.readFull(body[read:]); err != nil {
			return nil, err
		}
		if len(body) == size {
			return body, nil
		}
		larger := make([]byte, min(size, max(2*len(body), defaultMaxBody)))
		body, read = larger, copy(larger, body)
	}
}

func (c messageConn) readFull(p []byte) error {
	_, err := c.readAtLeast(p, len(p))
	return err
}

func (c messageConn) readAtLeast(p []byte, least int) (total int, err error) {
	for total < least && err == nil {
		c.allowStall(c.SetReadDeadline)
		var n int
		n, err = c.Read(p[total:])
		total += n
	}
	if errors.Is(err, io.EOF) {
		err = errCutShort
	}
	return total, err
}

func (c messageConn) allowStall(setDeadline func(time.Time) error) {
	if c.stall > 0 {
		_ = setDeadline(time.Now().Add(c.stall)) // the call that follows fails too
	}
}
