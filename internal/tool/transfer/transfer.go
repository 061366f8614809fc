// Package transfer moves a file or a pipe over one stream. The receiver closes
// the stream in good order only once it has written every byte, and the sender
// waits for that.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
)

// Size returns how much is left of a regular file, or -1 if that is not known.
func Size(f *os.File) int64 {
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Size() == 0 || !trueSize(f) {
		return -1
	}
	at, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return -1
	}
	return max(info.Size()-at, 0)
}

// Send sends all of r, which has size bytes, or an unknown number if that is negative.
func Send(ctx context.Context, conn *client.Conn, r io.Reader, size int64, options ...client.Option) error {
	sent, heard := make(chan error, 1), make(chan error, 1)
	go func() { sent <- write(conn, r, size, options) }()
	go func() { // a failure is known at once, even while r has nothing to give
		_, err := io.Copy(io.Discard, conn)
		heard <- err
	}()
	var err error
	for waiting := 2; waiting > 0 && err == nil; waiting-- {
		select {
		case err = <-sent:
		case err = <-heard:
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	if err == nil {
		err = conn.Flush(ctx)
	}
	return sendError(conn.RemoteAddr(), finish(conn, err))
}

// sendError says which end failed. It drops the name of the call on the stream
// that noticed, which is often the read that waits for the receiver to close.
func sendError(to net.Addr, err error) error {
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("cannot send to %v: %w", to, failure.Err)
	}
	if failure, ok := errors.AsType[*os.PathError](err); ok {
		return fmt.Errorf("cannot read %s: %w", failure.Path, failure.Err)
	}
	return err
}

func write(conn *client.Conn, r io.Reader, size int64, options []client.Option) error {
	if size >= 0 {
		if err := conn.AnnounceWith(size, options...); err != nil {
			return err
		}
	}
	n, err := conn.ReadFrom(r)
	if err != nil {
		return err
	}
	if size >= 0 && n != size {
		return fmt.Errorf("the file changed from %d to %d bytes while it was sent", size, n)
	}
	return conn.CloseWrite()
}

// Receive writes the stream to w, and closes both.
func Receive(ctx context.Context, conn *client.Conn, w io.WriteCloser) error {
	done := make(chan error, 1)
	go func() {
		_, err := conn.WriteTo(w)
		done <- errors.Join(err, w.Close())
	}()
	select {
	case err := <-done:
		return finish(conn, err)
	case <-ctx.Done():
		return finish(conn, context.Cause(ctx))
	}
}

func finish(conn *client.Conn, err error) error {
	if err != nil {
		_ = conn.Abort()
		return err
	}
	return conn.Close()
}

// trueSize is false in /proc and /sys, where sizes mean nothing.
func trueSize(f *os.File) bool {
	var fs unix.Statfs_t
	return unix.Fstatfs(int(f.Fd()), &fs) != nil || fs.Type != unix.PROC_SUPER_MAGIC && fs.Type != unix.SYSFS_MAGIC
}
