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
	// End ends the direction that is written.
	End()
	// Abandon closes the stream. The far end reads what was written, and then an error unless End was called.
	Abandon()
}

// Nonblock turns a *client.Conn into that. Package client sets it.
var Nonblock func(conn any) Nonblocking
