package hostagent

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/phost-transport/phost/internal/test/testkit"
	"github.com/phost-transport/phost/wire"
)

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestCopiesCarryReadsOfAnySize(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *host) {
		for _, most := range []int{100, 20_000, 1 << 20} {
			from, to := connect(a, b)
			data := testkit.Payload(min(1000*most, 20<<20))
			source, largest := bytes.NewReader(data), 0
			sent := make(chan error, 1)
			go func() {
				n, err := io.Copy(from, iotest.DataErrReader(readerFunc(func(p []byte) (int, error) {
					return source.Read(p[:min(len(p), 1+rand.IntN(most))])
				})))
				if n != int64(len(data)) {
					t.Errorf("wrote %d of %d bytes", n, len(data))
				}
				source.Reset(data)
				_, again := io.Copy(from, readerFunc(func(p []byte) (int, error) {
					largest = max(largest, len(p))
					return source.Read(p[:min(len(p), 1+rand.IntN(most))])
				}))
				sent <- errors.Join(err, again, from.CloseWrite())
			}()
			var got bytes.Buffer
			n, err := to.WriteTo(&got)
			testkit.Check(t, errors.Join(err, <-sent, from.Close(), to.Close()))
			if n != int64(2*len(data)) || !bytes.Equal(got.Bytes(), bytes.Repeat(data, 2)) {
				t.Fatalf("reads of up to %d bytes: got %d bytes that differ from the %d written", most, n, 2*len(data))
			}
			if direct := largest > 32<<10; direct != (most > 100) {
				t.Errorf("reads of up to %d bytes were offered %d", most, largest)
			}
		}
		settle(a, b)
	})
}

func TestWriteMayComeBetweenTheReadsOfReadFrom(t *testing.T) {
	a, b := pair(t, Config{})
	from, to := connect(a, b)
	var want bytes.Buffer
	go func() {
		source := bytes.NewReader(testkit.Payload(2 << 20))
		_, err := from.ReadFrom(readerFunc(func(p []byte) (int, error) {
			between := bytes.Repeat([]byte{'x'}, []int{0, 5, 8 << 10}[rand.IntN(3)])
			if _, err := from.Write(between); err != nil {
				return 0, err
			}
			n, err := source.Read(p)
			want.Write(append(between, p[:n]...))
			return n, err
		}))
		if err := errors.Join(err, from.CloseWrite()); err != nil {
			t.Error(err)
		}
	}()
	got, err := io.ReadAll(to)
	testkit.Check(t, errors.Join(err, from.Close()))
	if !bytes.Equal(got, want.Bytes()) {
		t.Errorf("got %d bytes that differ from the %d written", len(got), want.Len())
	}
}

func TestCopiesReportEitherEndsFailure(t *testing.T) {
	a, b := pair(t, Config{})
	from, to := connect(a, b)
	broken := errors.New("broken")
	n, err := from.ReadFrom(io.MultiReader(bytes.NewReader(testkit.Payload(100_000)), iotest.ErrReader(broken)))
	if wantError(t, err, broken); n != 100_000 {
		t.Errorf("wrote %d bytes before the error", n)
	}
	n, err = to.WriteTo(writerFunc(func([]byte) (int, error) { return 10, io.EOF }))
	if wantError(t, err, io.EOF); n != 10 {
		t.Errorf("the writer took %d bytes", n)
	}
	var rest bytes.Buffer
	_, err = to.WriteTo(writerFunc(func(p []byte) (int, error) {
		if rest.Write(p); rest.Len() == 100_000-10 {
			testkit.Check(t, to.SetReadDeadline(time.Now().Add(10*time.Millisecond)))
		}
		return len(p), nil
	}))
	if wantError(t, err, os.ErrDeadlineExceeded); !bytes.Equal(rest.Bytes(), testkit.Payload(100_000)[10:]) {
		t.Error("the bytes that the first writer left were not the next ones")
	}
	testkit.Check(t, errors.Join(to.SetReadDeadline(time.Time{}), from.Abort()))
	_, err = to.WriteTo(io.Discard)
	wantError(t, err, wire.CodeAborted)
}

// The agent would otherwise fill them with another stream's.
func TestClosingLeavesTheBytesThatAWriterHolds(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *host) {
		from, to := connect(a, b)
		_, err := from.Write([]byte("the first stream"))
		testkit.Check(t, err)
		_, err = to.WriteTo(writerFunc(func(p []byte) (int, error) {
			testkit.Check(t, to.Abort())
			_, err := from.Read(make([]byte, 1))
			wantError(t, err, wire.CodeAborted)
			if transfer(a, b, 100_000); string(p) != "the first stream" {
				t.Errorf("the writer's bytes became %q", p)
			}
			return len(p), nil
		}))
		wantError(t, err, net.ErrClosed)
		from.Close()
		settle(a, b)
	})
}

func TestSourcesThatHavePausedLeaveOthersLargeReads(t *testing.T) {
	a, b := pair(t, Config{})
	var paused, copies sync.WaitGroup
	resume := make(chan struct{})
	defer copies.Wait()
	defer close(resume)
	for range 100 {
		from, _ := connect(a, b)
		paused.Add(1)
		copies.Go(func() {
			_, _ = from.ReadFrom(io.MultiReader(bytes.NewReader(make([]byte, 20_000)), readerFunc(func([]byte) (int, error) {
				paused.Done()
				<-resume
				return 0, io.EOF
			})))
		})
	}
	paused.Wait()
	from, to := connect(a, b)
	data, reads := testkit.Payload(4<<20), 0
	copies.Go(func() {
		source := bytes.NewReader(data)
		_, err := from.ReadFrom(readerFunc(func(p []byte) (int, error) {
			reads++
			return source.Read(p)
		}))
		if err := errors.Join(err, from.CloseWrite()); err != nil || reads > 64 {
			t.Errorf("%d reads: %v", reads, err)
		}
	})
	wantRead(t, to, data, nil)
}

func TestCopiesKeepTheirMemoryWhenTheAgentStops(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b *host) {
		from, to := connect(a, b)
		data := testkit.Payload(20_000)
		_, err := from.ReadFrom(io.MultiReader(bytes.NewReader(data), readerFunc(func(into []byte) (int, error) {
			_, err := to.WriteTo(writerFunc(func(p []byte) (int, error) {
				testkit.Check(t, errors.Join(from.Abort(), to.Abort(), a.Close(), b.Close()))
				if time.Sleep(20 * time.Millisecond); !bytes.HasPrefix(data, p) {
					t.Error("the writer's bytes have changed")
				}
				return len(p), nil
			}))
			wantError(t, err, net.ErrClosed)
			return copy(into, data), nil
		})))
		wantError(t, err, net.ErrClosed)
	})
}
