package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log"
	"math"
	"net"
	"os"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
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
	accepting, stop := context.WithCancel(context.Background())
	v := &service{Server: s, ctx: ctx, accepting: accepting}
	err := v.accept(l)
	l.Close()
	stop()
	v.streams.Wait()
	if errors.Is(err, net.ErrClosed) {
		return context.Cause(ctx)
	}
	return err
}

// service is one call of Serve.
type service struct {
	*Server
	ctx       context.Context
	accepting context.Context // ends with the listener
	slots     chan struct{}
	streams   sync.WaitGroup
}

func (s *service) accept(l net.Listener) error {
	if s.Handler == nil || s.MaxRequest < 0 || s.MaxCalls < 0 {
		return errors.New("a phost Server needs a Handler, and limits that are not negative")
	}
	s.slots = make(chan struct{}, cmp.Or(s.MaxCalls, defaultMaxCalls))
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
		s.streams.Go(func() { s.serve(messageConn{conn, maxStall, singleCall}) })
	}
}

// serve answers a stream's calls. It aborts the stream unless that ends with a whole reply.
func (s *service) serve(c messageConn) {
	abort := func() { _ = c.Abort() }
	defer abort()
	defer context.AfterFunc(s.ctx, abort)()
	h, err := c.readHeader(requestMagic)
	for s.accepts(c, h, err) {
		c.version = h.version
		replied, inTime := s.answer(c, h)
		if !replied {
			return
		}
		if c.version == singleCall || !inTime {
			c.Close()
			return
		}
		// An end of file in place of a reply tells the caller that its request was not taken.
		stop := context.AfterFunc(s.accepting, func() { c.Close() })
		h, err = c.readHeader(requestMagic)
		if stopped := !stop(); stopped || errors.Is(err, errNoMessage) || errors.Is(err, os.ErrDeadlineExceeded) {
			c.Close()
			return
		}
	}
}

// accepts reports whether a request may be answered, and else tells its caller why not.
func (s *service) accepts(c messageConn, h header, err error) bool {
	c.version = singleCall
	refused := false
	switch limit := cmp.Or(s.MaxRequest, defaultMaxBody); {
	case errors.Is(err, errCallVersion):
		refused = c.fail(statusVersion, fmt.Sprintf("the server speaks version %d", singleCall))
	case err != nil:
	case h.size > uint64(limit):
		refused = c.fail(statusTooLarge, fmt.Sprintf("the request has %d bytes, and the server's limit is %d", h.size, limit))
	default:
		return true
	}
	if refused {
		c.Close()
	}
	return false
}

// answer serves one call. It reports whether it has written a whole reply, and whether before the call's deadline.
func (s *service) answer(c messageConn, h header) (replied, inTime bool) {
	if h.value == 0 || h.value > math.MaxInt64/uint64(time.Microsecond) {
		return s.answerInTurn(s.ctx, c, h), true
	}
	ctx, cancel := context.WithTimeout(s.ctx, time.Duration(h.value)*time.Microsecond)
	defer cancel()
	before := c.stream.written // which only this goroutine changes
	stop := context.AfterFunc(ctx, func() { c.stream.abortUnlessReplied(before) })
	replied = s.answerInTurn(ctx, c, h)
	return replied, stop()
}

func (s *service) answerInTurn(ctx context.Context, c messageConn, h header) (replied bool) {
	select {
	case s.slots <- struct{}{}:
		defer func() { <-s.slots }()
	case <-ctx.Done():
		return false
	}
	request, err := c.readBody(int(h.size))
	return err == nil && ctx.Err() == nil && s.handle(ctx, c, request)
}

// abortUnlessReplied spares a stream on which a whole reply has been written since an offset.
// Its caller may have that already, and have sent the next request.
func (c *stream) abortUnlessReplied(since int64) {
	c.s.mu.Lock()
	defer c.s.unlockAndNotify()
	if !c.closed && (c.written == since || c.unfinished() != nil) {
		c.shut(shm.Op{Kind: shm.OpAbort})
	}
}

// deadlineSlack is how close to its deadline a caller may leave and be taken to have left because of it.
const deadlineSlack = 10 * time.Millisecond

func (s *Server) handle(ctx context.Context, c messageConn, request []byte) (replied bool) {
	call, cancel := context.WithCancel(context.WithValue(ctx, callerKey{}, c.RemoteAddr()))
	defer cancel()
	present := c.stream.watchCaller(func() {
		// The caller's timer started a little earlier. Let the handler see a deadline, and not a cancellation.
		if deadline, ok := call.Deadline(); !ok || time.Until(deadline) > deadlineSlack {
			cancel()
		}
	})
	if !present { // a busy server is spared the calls that were cancelled before their turn
		return false
	}
	defer func() {
		if cause := recover(); cause != nil {
			log.Printf("phost: panic in the handler of a call from %v: %v\n%s", c.RemoteAddr(), cause, debug.Stack())
			replied = c.fail(statusFailed, "the handler panicked")
		}
	}()
	reply, err := s.Handler(call, request)
	switch {
	case call.Err() != nil: // nobody waits for it, or the server is stopping
		return false
	case err != nil:
		return c.fail(statusFailed, err.Error())
	}
	return c.reply(statusOK, reply)
}

// watchCaller has gone called, with the session locked, if the caller goes before the reply. It reports false if that has
// happened already. A caller sends nothing between its request and the reply, so any news means that.
func (c *stream) watchCaller(gone func()) (present bool) {
	c.s.mu.Lock()
	defer c.s.unlock(false)
	c.expectData(false)
	if c.readReady() {
		return false
	}
	written := c.written
	c.watcher.wake = func() {
		if c.written == written && c.readReady() {
			gone()
		}
	}
	return true
}

func (c messageConn) fail(status uint64, text string) (replied bool) {
	return c.reply(status, []byte(strings.ToValidUTF8(text[:min(len(text), maxFailureText)], "")))
}

func (c messageConn) reply(status uint64, body []byte) (replied bool) {
	return c.writeMessage(replyMagic, status, body) == nil
}
