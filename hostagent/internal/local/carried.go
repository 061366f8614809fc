package local

import (
	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/hostagent/internal/shm"
)

// carriedPort is the service port of the streams that carry TCP connections. No program can dial it or listen on it.
const carriedPort = 0

// carrier stands for all the programs whose connections are carried. The limits of one process apply to them together.
var carrier = Credentials{UID: -2, PID: -1}

// CarrierClient returns the client for carried TCP connections. Whichever port it
// dials or listens on, it gets theirs. It never polls, and needs no lock.
func (p *Programs) CarrierClient() *client.Client {
	return shm.NewClient(attacher{p: p, who: carrier, relayed: true}).(*client.Client)
}

func (s *session) carries() bool { return s.owner.Credentials == carrier }

// servicePort returns the port that the session gets when it asks for one.
func (s *session) servicePort(asked uint16) uint16 {
	if s.carries() {
		return carriedPort
	}
	return asked
}
