// Package bench runs a workload over real transports and times each flow.
//
// A Server runs on every host, and a driver (Run) hands each its part. The
// destination of a flow asks the source for it and times the answer from the
// flow's intended start, so no figure needs two hosts' clocks to agree.
package bench

import (
	"context"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/phost-transport/phost/internal/experiment/workload"
)

// Transport carries one host's flows for one run.
type Transport interface {
	// Listen returns a listener whose address ends in the port to dial.
	Listen(ctx context.Context) (net.Listener, error)
	// Dial opens a connection for flows with f's tenant and priority.
	Dial(ctx context.Context, addr string, f workload.Flow) (net.Conn, error)
	// Begin says that the next f.Bytes written to conn are one flow.
	Begin(conn net.Conn, f workload.Flow) error
	// Counters returns totals so far, under the names that package result has.
	Counters(ctx context.Context) (map[string]int64, error)
}

// Choice is a transport as a user names it: a base, and options after "+".
type Choice struct {
	Name string
	// Base is "phost", "tcp" for the system's congestion control, or the
	// name of another one.
	Base       string
	Unsized    bool     // phost: announce no sizes
	Keyed      bool     // with agents, in the lab: encrypt with a new key
	Controller bool     // with agents, in the lab: run a controller
	AgentArgs  []string // with agents, in the lab
	DSCP       bool     // TCP: set the DSCP from each flow's size
	Carried    bool     // TCP: the hosts' agents carry it
	Tag        bool     // TCP, in the lab: run phost tag on the hosts
}

// ChoiceHelp explains the names of transports.
const ChoiceHelp = `  phost              through each host's agent, with sizes announced
  phost+unsized      the same with no size announced
  phost+keyed        in the lab: encrypted
  phost+controller   in the lab: with phost controller on the last host
  phost+FLAG=VALUE   in the lab: the agents get --FLAG=VALUE, as in phost+profile=paper
                     or phost+policy=fair+set=tenants.search=3
  cubic, bbr, ...    kernel TCP with that congestion control; tcp for the default one
  cubic+dscp         with the DSCP set from each flow's size
  cubic+tag          in the lab: with phost tag on every host
  cubic+carried      carried by the agents; takes +keyed, +controller and +FLAG=VALUE too`

var baseName = regexp.MustCompile(`^[a-z][a-z0-9_]{0,14}$`)

// ParseChoice reads a name that ChoiceHelp describes.
func ParseChoice(name string) (Choice, error) {
	parts := strings.Split(name, "+")
	c := Choice{Name: name, Base: parts[0]}
	c.Carried = !c.isPhost() && slices.Contains(parts[1:], "carried")
	ok := baseName.MatchString(c.Base)
	for _, option := range parts[1:] {
		switch {
		case c.isPhost() && option == "unsized":
			c.Unsized = true
		case c.usesAgents() && option == "keyed":
			c.Keyed = true
		case c.usesAgents() && option == "controller":
			c.Controller = true
		case c.usesAgents() && strings.Contains(option, "="):
			c.AgentArgs = append(c.AgentArgs, "--"+option)
		case c.Carried && option == "carried":
		case !c.usesAgents() && option == "dscp":
			c.DSCP = true
		case !c.usesAgents() && option == "tag":
			c.Tag = true
		default:
			ok = false
		}
	}
	if !ok {
		return c, fmt.Errorf("%q is not a transport; give one of\n%s", name, ChoiceHelp)
	}
	return c, nil
}

func (c Choice) isPhost() bool { return c.Base == "phost" }

func (c Choice) usesAgents() bool { return c.isPhost() || c.Carried }

// NeedsLab reports whether the choice sets up the hosts, which a driver
// cannot do on other people's servers.
func (c Choice) NeedsLab() bool { return c.Tag || c.Keyed || c.Controller || len(c.AgentArgs) > 0 }
