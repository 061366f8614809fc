package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"net"
	"runtime/debug"
	"strings"
	"sync"
	"time"
)

const (
	defaultMaxCalls = 1024
	// maxStall is how long a caller may send nothing of its request, or take nothing of its reply.
	maxStall = time.Minute
)

// Server answers the requests of [Client.Call].
type Server struct {
	// Handler gets each request that has arrived whole, in a goroutine of its own. Its context ends
	// at the caller's deadline, and when the caller cancels or goes away. The caller gets the text
	// of an error. A panic is written to the standard logger, and the caller learns only that there was one.
	Handler func(ctx context.Context, request []byte) (reply []byte, err error)
	// MaxRequest is the most bytes in a request. Larger ones are refused unread. Zero means 64 MiB.
	MaxRequest int
	// MaxCalls is how many calls one Serve reads, handles and answers at once. Others wait. Zero means 1024.
	MaxCalls int
}

type callerKey struct{}

// Caller returns the RemoteAddr of the call that a handler's context belongs to, or nil for another context.
func Caller(ctx context.Context) net.Addr {
	caller, _ := ctx.Value(callerKey{}).(net.Addr)
	return caller
}

// Serve answers calls on a listener from [Client.Listen]. It closes the listener, and waits for its handlers, before it returns.
//
// To stop in good order, close the listener: the calls in progress finish, and Serve returns nil.
// To stop at once, cancel ctx: those calls fail, their contexts end, and Serve returns the cause.
func (s *Server) Serve(ctx context.Context, l net.Listener) error {
	defer context.AfterFunc(ctx, func() { l.Close() })()
	var calls sync.WaitGroup
	err := s.accept(ctx, l, &calls)
	l.Close()
	calls.Wait()
	if errors.Is(err, net.ErrClosed) {
		return context.Cause(ctx)
	}
	return err
}

func (s *Server) accept(ctx context.Context, l net.Listener, calls *sync.WaitGroup) error {
	if s.Handler == nil || s.MaxRequest < 0 || s.MaxCalls < 0 {
		return errors.New("a phost Server needs a Handler, and limits that are not negative")
	}
	slots := make(chan struct{}, cmp.Or(s.MaxCalls, defaultMaxCalls))
	for {
		accepted, err := l.Accept()
		if err != nil {
			return err
		}
		conn, ok := accepted.(*Conn)
		if !ok {
			accepted.Close()
			return fmt.Errorf("a phost Server needs a listener from Client.Listen, and this one accepts a %T", accepted)
		}
		calls.Go(func() { s.answer(ctx, messageConn{conn, maxStall}, slots) })
	}
}

// answer serves one call. Unless it has sent a whole reply, it aborts the stream.
func (s *Server) answer(ctx context.Context, c messageConn, slots chan struct{}) {
	abort := func() { _ = c.Abort() }
	defer abort()
	defer context.AfterFunc(ctx, abort)()
	h, err := c.readHeader(requestMagic)
	switch limit := cmp.Or(s.MaxRequest, defaultMaxBody); {
	case errors.Is(err, errCallVersion):
		c.fail(statusVersion, fmt.Sprintf("the server speaks version %d", callVersion))
		return
	case err != nil:
		return
	case h.size > uint64(limit):
		c.fail(statusTooLarge, fmt.Sprintf("the request has %d bytes, and the server's limit is %d", h.size, limit))
		return
	}
	if h.value > 0 && h.value <= math.MaxInt64/uint64(time.Microsecond) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Duration(h.value)*time.Microsecond)
		defer cancel()
		defer context.AfterFunc(ctx, abort)()
	}
	select {
	case slots <- struct{}{}:
		defer func() { <-slots }()
	case <-ctx.Done():
		return
	}
	if request, err := c.readBody(int(h.size)); err == nil && ctx.Err() == nil && !c.callerGone() {
		s.handle(ctx, c, request)
	}
}

// callerGone is watch without waiting. It spares a busy server the calls that were cancelled before their turn.
func (c messageConn) callerGone() bool {
	s := c.stream.s
	s.mu.Lock()
	defer s.unlock(false)
	s.poll()
	return c.stream.readReady()
}

func (s *Server) handle(ctx context.Context, c messageConn, request []byte) {
	call, cancel := context.WithCancel(context.WithValue(ctx, callerKey{}, c.RemoteAddr()))
	defer cancel()
	go c.watch(call, cancel)
	defer func() {
		if cause := recover(); cause != nil {
			log.Printf("phost: panic in the handler of a call from %v: %v\n%s", c.RemoteAddr(), cause, debug.Stack())
			c.fail(statusFailed, "the handler panicked")
		}
	}()
	switch reply, err := s.Handler(call, request); {
	case call.Err() != nil: // nobody waits for it, or the server is stopping
	case err != nil:
		c.fail(statusFailed, err.Error())
	default:
		c.reply(statusOK, reply)
	}
}

// deadlineSlack is how close to its deadline a caller may leave and be taken to have left because of it.
const deadlineSlack = 10 * time.Millisecond

// watch cancels a call when its caller goes. A caller sends nothing after its request, so any news means that.
func (c messageConn) watch(call context.Context, cancel context.CancelFunc) {
	_ = c.SetReadDeadline(time.Time{})
	_, _ = c.Read(make([]byte, 1))
	// The caller's timer started a little earlier. Let the handler see a deadline, and not a cancellation.
	if deadline, ok := call.Deadline(); !ok || time.Until(deadline) > deadlineSlack {
		cancel()
	}
}

func (c messageConn) fail(status uint64, text string) {
	c.reply(status, []byte(strings.ToValidUTF8(text[:min(len(text), maxFailureText)], "")))
}

func (c messageConn) reply(status uint64, body []byte) {
	if c.writeMessage(replyMagic, status, body) == nil {
		c.Close()
	}
}
