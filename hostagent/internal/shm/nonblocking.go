package shm

// Nonblocking is a stream for a caller that must never wait, such as the agent's own loop.
// One goroutine at a time may use it, and nobody may use its *client.Conn meanwhile.
type Nonblocking interface {
	// Watch has wake called when a call that did nothing may do something, or when the stream fails.
	// It is called with locks held, so it must neither wait nor use the stream.
	Watch(wake func())
	// TryRead reads what has arrived. If it reports no more, wake is called once there is.
	TryRead(p []byte) (n int, more bool, err error)
	// TryWrite writes what there is room for. If that is not all, wake is called once there
	// is more room. Even with nothing to write, it fails if the stream can take no more.
	TryWrite(p []byte) (n int, err error)
	// TryFlush reports whether the far agent holds all that was written. If not, wake is called once it may.
	TryFlush() (arrived bool, err error)
	// Announce says that the next size bytes are one flow. The options are a []client.Option.
	Announce(size int64, options any) error
	// Lost returns why bytes that were written will not arrive, if that is known.
	Lost() error
	// End ends the direction that is written. It fails if an announced flow is unfinished.
	End() error
	// Close ends the stream in good order, or aborts it if an announced flow is unfinished.
	Close()
	// Abort closes the stream. The far end gets an error, without waiting for what was written.
	Abort()
	// Abandon closes the stream. The far end reads what was written, and then an error unless End was called.
	// It does nothing to a stream that is closed.
	Abandon()
}

// Nonblock turns a *client.Conn into that. Package client sets it.
var Nonblock func(conn any) Nonblocking
