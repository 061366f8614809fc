package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/phost-transport/phost/internal/experiment/bench"
	"github.com/phost-transport/phost/internal/experiment/workload"
)

const (
	warmUp       = 200 * time.Millisecond // before each sample, not timed
	bulkBuffer   = 256 << 10
	messageBytes = 100
	shortBytes   = 1000
	shortAtOnce  = 64
	localBytes   = 4e6
)

// reading is what a client measured.
type reading struct {
	Value float64
	Bytes int64 // all that a bulk flow moved, with its warm-up
}

// exchanges holds both sides of each measure. Every transport runs the same code.
var exchanges = map[string]struct {
	answer  func(bench.Transport, net.Conn) error
	measure func(dialer, time.Duration) (reading, error)
}{
	"bulk":   {answerBulk, measureBulk},
	"routed": {answerBulk, measureBulk},
	"rtt":    {answerCalls(messageBytes), measureCalls(messageBytes)},
	"local":  {answerCalls(localBytes), measureCalls(localBytes)},
	"short":  {answerShort, measureShort},
}

type dialer struct {
	ctx       context.Context
	transport bench.Transport
	server    string
}

func (d dialer) dial() (net.Conn, error) { return d.transport.Dial(d.ctx, d.server, workload.Flow{}) }

// filled returns a buffer to send. Untouched pages would all be the kernel's one page of zeros.
func filled(size int) []byte {
	buffer := make([]byte, size)
	for i := range buffer {
		buffer[i] = byte(i)
	}
	return buffer
}

func answerBulk(transport bench.Transport, conn net.Conn) error {
	const flowBytes = 64 << 30
	buffer := filled(bulkBuffer)
	_, err := conn.Read(buffer[:1])
	for sent := 0; err == nil; sent += bulkBuffer {
		if sent%flowBytes == 0 {
			err = transport.Begin(conn, workload.Flow{Bytes: flowBytes})
		}
		if err == nil {
			_, err = conn.Write(buffer)
		}
	}
	return err
}

// measureBulk returns the bits a second that the receiving application read.
func measureBulk(d dialer, duration time.Duration) (reading, error) {
	conn, err := d.dial()
	if err != nil {
		return reading{}, err
	}
	buffer := make([]byte, bulkBuffer)
	_, err = conn.Write(buffer[:1])
	readFor := func(duration time.Duration) (bytes int64, elapsed time.Duration) {
		for start := time.Now(); err == nil && elapsed < duration; elapsed = time.Since(start) {
			var n int
			n, err = conn.Read(buffer)
			bytes += int64(n)
		}
		return bytes, elapsed
	}
	early, _ := readFor(warmUp)
	bytes, elapsed := readFor(duration)
	return reading{8 * float64(bytes) / elapsed.Seconds(), early + bytes}, err
}

// answerCalls answers each message with size bytes. An answer that is longer than the message is announced.
func answerCalls(size int) func(bench.Transport, net.Conn) error {
	return func(transport bench.Transport, conn net.Conn) (err error) {
		question, answer := make([]byte, messageBytes), filled(size)
		for err == nil {
			if _, err = io.ReadFull(conn, question); err == nil && size > messageBytes {
				err = transport.Begin(conn, workload.Flow{Bytes: int64(size)})
			}
			if err == nil {
				_, err = conn.Write(answer)
			}
		}
		return err
	}
}

func ask(conn net.Conn, question, answer []byte) error {
	if _, err := conn.Write(question); err != nil {
		return err
	}
	_, err := io.ReadFull(conn, answer)
	return err
}

// measureCalls measures the median time of a call in microseconds, with one in flight.
func measureCalls(size int) func(dialer, time.Duration) (reading, error) {
	return func(d dialer, duration time.Duration) (reading, error) {
		conn, err := d.dial()
		if err != nil {
			return reading{}, err
		}
		question, answer := make([]byte, messageBytes), make([]byte, size)
		times := make([]float64, 0, 1<<18)
		for from := time.Now().Add(warmUp); time.Since(from) < duration || len(times) == 0; {
			start := time.Now()
			if err := ask(conn, question, answer); err != nil {
				return reading{}, err
			}
			if start.After(from) {
				times = append(times, float64(time.Since(start))/1e3)
			}
		}
		return reading{Value: median(times)}, nil
	}
}

func answerShort(_ bench.Transport, conn net.Conn) error {
	buffer := make([]byte, shortBytes)
	if _, err := io.ReadFull(conn, buffer); err != nil {
		return err
	}
	_, err := conn.Write(buffer[:messageBytes])
	return err
}

// shortFlow dials, asks, and reads to the end. The server closes first, so
// TCP's TIME-WAIT does not use up the client's ports.
func shortFlow(d dialer, buffer []byte) error {
	conn, err := d.dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := ask(conn, buffer, buffer[:messageBytes]); err != nil {
		return err
	}
	if _, err := conn.Read(buffer); !errors.Is(err, io.EOF) {
		return errors.Join(errors.New("the answer did not end"), err)
	}
	return nil
}

// measureShort returns the exchanges completed in a second.
func measureShort(d dialer, duration time.Duration) (reading, error) {
	ctx, stop := context.WithCancelCause(d.ctx)
	defer stop(nil)
	var done atomic.Int64
	var workers sync.WaitGroup
	from := time.Now().Add(warmUp)
	for range shortAtOnce {
		workers.Go(func() {
			buffer := make([]byte, shortBytes)
			for ctx.Err() == nil && time.Since(from) < duration {
				if err := shortFlow(d, buffer); quicRefused(err) {
					continue
				} else if err != nil {
					stop(fmt.Errorf("after %d flows: %w", done.Load(), err))
				} else if now := time.Since(from); now >= 0 && now < duration {
					done.Add(1)
				}
			}
		})
	}
	workers.Wait()
	return reading{Value: float64(done.Load()) / duration.Seconds()}, context.Cause(ctx)
}
