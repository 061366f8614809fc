package relay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// This file has the JSON that a stream's frames share with the request that comes before them.

// maxJSON bounds a frame from a client that is not data.
const maxJSON = 4 << 10

// ReadBody reads the payload of such a frame.
func ReadBody(r io.Reader, size int) (*shm.Body, error) {
	if size > maxJSON {
		return nil, fmt.Errorf("%w: a frame's JSON is over the limit of %d bytes", wire.CodeProtocol, maxJSON)
	}
	body := new(shm.Body)
	return body, shm.ReadJSON(r, size, body)
}

// Options returns what a dial or an announcement says of its flows.
func Options(body *shm.Body) (list []client.Option) {
	if body.DeadlineUS > 0 {
		list = append(list, client.WithDeadline(time.Duration(min(body.DeadlineUS, 1<<48))*time.Microsecond))
	}
	if body.Tenant != nil {
		list = append(list, client.WithTenant(*body.Tenant))
	}
	if body.Priority != nil {
		list = append(list, client.WithPriority(*body.Priority))
	}
	return list
}

// ErrorFrame describes a failure: of a connection, or of a stream's "read" or "write" side.
func ErrorFrame(err error, side string) []byte {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	code, known := errors.AsType[wire.Code](err)
	if errors.Is(err, client.ErrNoAgent) || errors.Is(err, context.Canceled) { // the server's is the only context
		code, err = wire.CodeShutdown, shm.ErrShutdownHere
	} else if !known {
		code = wire.CodeProtocol
	}
	message := strings.TrimPrefix(err.Error(), code.Error()+": ")
	return shm.Frame(wire.KindError, shm.Body{Code: code, Message: message, Side: side})
}
