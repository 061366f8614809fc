package client

import (
	"fmt"
	"time"

	"github.com/phost-transport/phost/hostagent/internal/shm"
	"github.com/phost-transport/phost/wire"
)

// Option changes how a stream opens, limits a call, or describes a flow to the scheduler.
// A description has an effect only under the agents' policy that uses it.
type Option struct {
	apply    func(shm.Op) (shm.Op, error) // for what the agent is told
	maxReply *int                         // for Call
}

// WaitForListener has Dial return only once the far agent has given the stream
// to a listener, as a TCP connect does. That costs a round trip before the first byte.
func WaitForListener() Option {
	return Option{apply: func(op shm.Op) (shm.Op, error) {
		if op.Kind == shm.OpDial {
			op.N = 1
		}
		return op, nil
	}}
}

// WithDeadline gives the time left for the flow, for the edf policy.
// A flow that misses its deadline is still delivered.
func WithDeadline(left time.Duration) Option {
	return Option{apply: func(op shm.Op) (shm.Op, error) {
		op.Deadline = max(int64(left), 1)
		return op, nil
	}}
}

// WithTenant names the tenant whose share the flow uses, for the fair policy.
func WithTenant(name string) Option {
	return Option{apply: func(op shm.Op) (shm.Op, error) {
		op.Tenant = wire.TenantID(name)
		return op, nil
	}}
}

// WithPriority gives a priority from 0 (the default) to 7 (the most urgent), for the priority policy.
func WithPriority(priority int) Option {
	return Option{apply: func(op shm.Op) (shm.Op, error) {
		if priority < 0 || priority > 7 {
			return op, fmt.Errorf("priority %d is not from 0 to 7", priority)
		}
		op.Priority = uint8(priority)
		return op, nil
	}}
}

// WithMaxReply gives the most bytes that Call accepts as a reply. The default is 64 MiB.
func WithMaxReply(size int) Option { return Option{maxReply: &size} }

func replyLimit(options []Option) (uint64, error) {
	limit := defaultMaxBody
	for _, o := range options {
		if o.maxReply != nil {
			limit = *o.maxReply
		}
	}
	if limit < 0 {
		return 0, fmt.Errorf("the reply's limit of %d is not a size", limit)
	}
	return uint64(limit), nil
}

func apply(op *shm.Op, options []Option) (err error) {
	for _, o := range options {
		if o.apply != nil && err == nil {
			*op, err = o.apply(*op)
		}
	}
	return err
}
