package client

import (
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// answerSpins is how many times as long a caller spins for an answer that passes an agent four times.
const answerSpins = 3

// spin waits for done without sleeping, within the agent's limit, and reports whether it came.
// One goroutine at a time may; with an embedded agent it runs the agent's loop. It also reads the direct path
// of reader, unless that is nil. If urgent, it first notifies for what was pushed. The session is unlocked meanwhile, but not for done.
func (s *session) spin(urgent bool, reader *stream, done func() bool) (came bool) {
	if s.err != nil || s.spinning || s.end.SpinLimit() == 0 || !s.spinner.Worthwhile() {
		return false
	}
	limit := s.end.SpinLimit()
	var p *path
	switch {
	case reader == nil:
	case reader.path.connected():
		p, limit = reader.path, limit/2 // the limit allows for two agents
	case reader.dialled() && reader.written > reader.answered:
		limit *= answerSpins
	}
	s.spinning = true
	s.end.Wake()
	s.unlock(urgent)
	loop, embedded := s.notifier.(shm.Loop)
	embedded = embedded && p == nil // the loop has no part in a direct call
	came = s.spinner.Spin(limit, func() (came, busy bool) {
		busy = embedded && loop.Turn()
		m, err := p.receive()
		s.mu.Lock()
		reader.receiveMessage(p, m, err)
		s.poll()
		came = s.err != nil || done()
		s.unlock(false)
		return came, busy
	})
	if embedded {
		loop.Leave(came)
	}
	s.mu.Lock()
	s.spinning = false
	s.pollUntilAsleep()
	return came || done()
}
