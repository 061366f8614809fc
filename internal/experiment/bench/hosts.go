package bench

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/input/units"
	"github.com/phost-transport/phost/internal/seal"
)

func (s Lab) startHosts(ctx context.Context, l *lab.Lab, c Choice) error {
	if c.usesAgents() {
		if _, err := s.StartAgents(ctx, l, c); err != nil {
			return err
		}
	}
	for _, h := range l.Hosts {
		if c.Tag {
			if _, err := StartOnHost(h, s.Binary, "tagging", slices.Concat([]string{"tag", "--dev", lab.HostInterface}, s.TagArgs)...); err != nil {
				return err
			}
		}
		if _, err := StartOnHost(h, s.Binary, ServingMessage, "bench", "server", "--listen", h.Addr.String(), "--socket", h.Socket()); err != nil {
			return err
		}
	}
	return nil
}

// StartAgents starts the agents that c asks for, with their key and their controller.
func (s Lab) StartAgents(ctx context.Context, l *lab.Lab, c Choice) ([]*lab.Agent, error) {
	var args []string
	if c.Keyed {
		path := filepath.Join(l.Dir, "bench.key")
		if err := os.WriteFile(path, []byte(seal.Generate()), 0o600); err != nil {
			return nil, err
		}
		args = []string{"--key-file", path}
	}
	if c.Controller {
		host := l.Hosts[len(l.Hosts)-1]
		if err := s.startController(l, host, args); err != nil {
			return nil, err
		}
		args = append(args, "--controller", host.Addr.String())
	}
	if c.Carried {
		args = append(args, carryArgs(l)...)
	}
	return l.StartAgents(ctx, lab.AgentOptions{Binary: s.Binary, Args: slices.Concat(args, s.AgentArgs, c.AgentArgs)})
}

func (s Lab) startController(l *lab.Lab, host *lab.Host, keyArgs []string) error {
	if l.Options.Unshaped {
		return fmt.Errorf("a controller needs the links' rates, and this lab is %v", l.Options)
	}
	path := filepath.Join(l.Dir, "bench-topology.yaml")
	if err := os.WriteFile(path, []byte(topologyFile(l.Options, l.Hosts)), 0o600); err != nil {
		return err
	}
	args := []string{"controller", "--topology", path, "--listen", host.Addr.String(), "--metrics", "off"}
	_, err := StartOnHost(host, s.Binary, "controller started", slices.Concat(args, keyArgs, s.ControllerArgs)...)
	return err
}

// topologyFile describes a lab to a controller.
func topologyFile(o lab.Options, hosts []*lab.Host) string {
	var b strings.Builder
	fmt.Fprintf(&b, "version: 1\naccess: %v\n", o.LinkRate)
	if o.Spines > 0 {
		fmt.Fprintf(&b, "core: %v\n", o.UplinkRate*units.Rate(o.Spines))
	}
	b.WriteString("racks:\n")
	for rack := range slices.Chunk(hosts, len(hosts)/max(o.Leaves, 1)) {
		b.WriteString("  - hosts:\n")
		for _, h := range rack {
			fmt.Fprintf(&b, "      - %v\n", h.Addr)
		}
	}
	return b.String()
}

// ServingMessage is what a server logs once it listens.
const ServingMessage = "serving benchmark runs"

// StartOnHost starts a program, this one if binary is empty, and waits until it
// prints a line that holds ready. The program ends with the lab.
func StartOnHost(h *lab.Host, binary, ready string, args ...string) (*os.Process, error) {
	if binary == "" {
		binary, _ = os.Executable() // Start reports an empty path
	}
	cmd := exec.Command(binary, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the driver
	output, err := cmd.StderrPipe()
	if err != nil {
		return nil, err
	}
	if err := h.Start(cmd); err != nil {
		return nil, err
	}
	started := make(chan error, 1)
	go func() {
		said, lines := "", bufio.NewScanner(output)
		for lines.Scan() && !strings.Contains(lines.Text(), ready) {
			said += "\n" + lines.Text()
		}
		if strings.Contains(lines.Text(), ready) {
			started <- nil
		} else {
			started <- fmt.Errorf("%s did not start on %s:%s", args[0], h.Name, said)
		}
		_, _ = io.Copy(io.Discard, output) // the driver reports what goes wrong later
		_ = cmd.Wait()
	}()
	select {
	case err := <-started:
		return cmd.Process, err
	case <-time.After(answerPatience):
		return nil, fmt.Errorf("%s was not ready on %s after %v", args[0], h.Name, answerPatience)
	}
}
