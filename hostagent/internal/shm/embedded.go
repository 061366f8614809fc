package shm

// Attacher is an agent in the client's own process.
type Attacher interface {
	// Attach starts a session, in which the agent notifies the client by calling
	// drain, and ends it by calling lost. The client must Release the memory.
	Attach(drain, lost func()) (*Memory, Notifier, error)
}

// Loop is the Notifier of an agent in the client's own process.
type Loop interface {
	// Turn runs the agent's loop once, and reports whether it had work.
	Turn() (busy bool)
	// Leave ends a run of turns. A caller that is not returning soon is about to sleep.
	Leave(returning bool)
}

// NewClient returns a *client.Client of an agent in this process. Package
// client sets it, and so need export nothing for the agent's sake.
var NewClient func(Attacher) any
