package compat

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/test/testkit"
)

// Everything runs on loopback. The far agent has the listener.
const (
	nearIP       = "127.0.0.1"
	farIP        = "127.0.0.2"
	controllerIP = "127.0.0.3"
	service      = farIP + ":9000"
)

// start runs a program until the test ends, and shows its output if the test fails.
func start(t *testing.T, argv ...string) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	testkit.Check(t, err)
	defer log.Close()
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	testkit.Check(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // fails only if it has exited
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%v:\n%s", argv, readFile(t, log.Name()))
		}
	})
}

// eventually repeats try until it succeeds.
func eventually(t *testing.T, try func() error) {
	t.Helper()
	deadline := time.Now().Add(timeout / 4)
	for err := try(); err != nil; err = try() {
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// An agent is a running "phost agent".
type agent struct {
	*version
	socket, metrics string
}

// agentStatus is the part of "phost status --json" that the tests act on.
type agentStatus struct {
	Ready      bool
	Keys       []string
	Load       struct{ Listeners, Streams int }
	Controller struct {
		State      string
		Grants     int
		Unreadable int `json:"unreadable_messages"`
	}
}

// startAgents starts one agent of each version, and waits until they are ready.
func startAgents(t *testing.T, nearVersion, farVersion *version, flags ...string) (near, far agent) {
	t.Helper()
	port := strconv.Itoa(testkit.FreePort(t))
	startOne := func(v *version, ip string) agent {
		a := agent{v, testkit.SocketPath(t), testkit.FreeTCPAddress(t)}
		argv := []string{v.phost, "agent", "--listen", ip, "--port", port, "--socket", a.socket, "--metrics", a.metrics, "--link-rate", "1gbit"}
		start(t, append(argv, flags...)...)
		a.await(t, "be ready", func(s agentStatus) bool { return s.Ready })
		return a
	}
	return startOne(nearVersion, nearIP), startOne(farVersion, farIP)
}

// await waits until the agent's status meets a condition, and returns it.
func (a agent) await(t *testing.T, what string, met func(agentStatus) bool) (s agentStatus) {
	t.Helper()
	eventually(t, func() error {
		out, err := output("", a.phost, "status", "--json", "--socket", a.socket)
		if err := errors.Join(err, json.Unmarshal([]byte(out), &s)); err != nil || met(s) {
			return err
		}
		return fmt.Errorf("the %s agent did not %s: %s", a.name, what, out)
	})
	return s
}

// startServer starts a program, and waits until the agent has one more listener.
func (a agent) startServer(t *testing.T, argv ...string) {
	t.Helper()
	before := a.await(t, "answer", func(agentStatus) bool { return true }).Load.Listeners
	start(t, argv...)
	a.await(t, "get a listener", func(s agentStatus) bool { return s.Load.Listeners == before+1 })
}

// A client is the command line of one of the programs in testdata, less its arguments.
type client []string

func (c client) with(args ...string) []string { return append(c[:len(c):len(c)], args...) }

// serve starts an echo server at the service's address.
func (c client) serve(t *testing.T, far agent) {
	t.Helper()
	far.startServer(t, c.with("serve", far.socket)...)
}

// exchange sends flows of several kinds through both agents and back, and compares them.
func (c client) exchange(t *testing.T, near, far agent) {
	t.Helper()
	c.serve(t, far)
	run(t, c.with("call", near.socket, service)...)
}

// startController returns the flag that sends an agent to it, and its metrics' address.
func startController(t *testing.T, v *version, flags ...string) (agentFlag, metrics string) {
	t.Helper()
	topology := writeFile(t, fmt.Sprintf("version: 1\naccess: 1gbit\ncore: 1gbit\nracks: [{hosts: [%s]}, {hosts: [%s]}]\n", nearIP, farIP))
	port, metrics := strconv.Itoa(testkit.FreePort(t)), testkit.FreeTCPAddress(t)
	argv := []string{v.phost, "controller", "--topology", topology, "--listen", controllerIP, "--port", port, "--metrics", metrics, "--lease", "2s"}
	start(t, append(argv, flags...)...)
	eventually(t, func() error {
		_, err := get(metrics, "/healthz")
		return err
	})
	return "--controller=" + net.JoinHostPort(controllerIP, port), metrics
}
