package local

import (
	"encoding/json"

	"golang.org/x/sys/unix"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// Client returns a client in this process that acts for some process. It needs no lock.
func (p *Programs) Client(who Credentials) *client.Client {
	return shm.NewClient(p.Attacher(who)).(*client.Client)
}

// Attacher returns what such a client starts its sessions with. It needs no lock.
func (p *Programs) Attacher(who Credentials) shm.Attacher { return attacher{p: p, who: who} }

// attacher lets a client in this process act for some process.
type attacher struct {
	p       *Programs
	who     Credentials
	relayed bool // the client stands in for a program that shares no memory
}

func (t attacher) Attach(drain, lost func()) (*shm.Memory, shm.Notifier, error) {
	t.p.loop.Lock()
	defer t.p.loop.Unlock()
	s, fd, err := t.p.newSession(t.who)
	if err != nil {
		return nil, nil, err
	}
	unix.Close(fd)
	s.drain, s.lost, s.relayed = drain, lost, t.relayed
	s.revision = shm.Revision
	s.tellSettings()
	s.memory.Hold()
	return s.memory, s, nil
}

func (t attacher) Status() json.RawMessage {
	text, _ := json.Marshal(t.p.status()) // plain data
	return text
}

// Notify implements shm.Notifier.
func (s *session) Notify() {
	s.p.loop.Lock()
	defer s.p.loop.Unlock()
	if !s.gone {
		s.activate()
		s.p.loop.Work()
	}
}

// Close implements shm.Notifier.
func (s *session) Close() {
	s.p.loop.Lock()
	defer s.p.loop.Unlock()
	if !s.gone {
		s.leave()
		s.p.loop.Work()
	}
}

// Turn implements shm.Loop.
func (s *session) Turn() (busy bool) {
	s.p.loop.Lock()
	defer s.p.loop.Unlock()
	if s.gone {
		return false
	}
	s.activate()
	return s.p.loop.Poll()
}

// Leave implements shm.Loop.
func (s *session) Leave(returning bool) {
	s.p.loop.Lock()
	defer s.p.loop.Unlock()
	s.p.loop.EndPoll(returning)
}
