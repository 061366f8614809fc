package service

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/phost-transport/phost/hostagent/client"
	"github.com/phost-transport/phost/internal/status"
	"github.com/phost-transport/phost/internal/test/testkit"
)

var binaryFlag = flag.String("phost", "", "the program to run agents with (by default, a new build)")

// patience is how long a test waits for what should take a moment.
const patience = 30 * time.Second

// roleVariable makes the test binary another program: one of roles, with a JSON argument after a space.
const roleVariable = "PHOST_TEST_ROLE"

var roles = map[string]func(argument []byte) error{"flow": runFlowProgram, "load": runLoadProgram}

func TestMain(m *testing.M) {
	role, argument, _ := strings.Cut(os.Getenv(roleVariable), " ")
	if role == "" {
		m.Run()
	} else if err := roles[role]([]byte(argument)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// program returns a command that plays a role, and dies with the test.
func program(role string, argument any) *exec.Cmd {
	text, _ := json.Marshal(argument) // plain data
	cmd := exec.Command(os.Args[0])
	cmd.Env, cmd.Stderr = append(os.Environ(), roleVariable+"="+role+" "+string(text)), os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// agent is a "phost agent" that can be replaced by another.
type agent struct {
	ip, socket, metrics string
	argv                []string
	log                 *os.File
	cmd                 *exec.Cmd
	client              *client.Client
}

func startAgents(t testing.TB, count int, settings ...string) (agents []*agent) {
	dir := t.TempDir()
	if *binaryFlag == "" {
		*binaryFlag = filepath.Join(dir, "phost")
		t.Cleanup(func() { *binaryFlag = "" })
		if out, err := exec.Command("go", "build", "-o", *binaryFlag, "../../../cmd/phost").CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	port := strconv.Itoa(testkit.FreePort(t))
	for i := range count {
		a := &agent{ip: "127.0.0." + strconv.Itoa(i+1), socket: testkit.SocketPath(t), metrics: testkit.FreeTCPAddress(t)}
		a.argv = []string{*binaryFlag, "agent", "--listen", a.ip, "--port", port, "--socket", a.socket, "--metrics", a.metrics, "--set=log_level=warn"}
		for _, setting := range settings {
			a.argv = append(a.argv, "--set="+setting)
		}
		var err error
		a.client = &client.Client{Socket: a.socket}
		a.log, err = os.Create(filepath.Join(dir, a.ip))
		testkit.Check(t, err)
		testkit.Check(t, a.start())
		t.Cleanup(func() {
			a.stop(syscall.SIGKILL)
			a.log.Close()
			if log, _ := os.ReadFile(a.log.Name()); t.Failed() {
				t.Logf("the end of the log of %s:\n%s", a.ip, log[max(len(log)-2000, 0):])
			}
		})
		agents = append(agents, a)
	}
	return agents
}

func (a *agent) start() error {
	a.cmd = exec.Command(a.argv[0], a.argv[1:]...)
	a.cmd.Stderr, a.cmd.SysProcAttr = a.log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := a.cmd.Start(); err != nil {
		return err
	}
	return eventually(func() error {
		_, err := a.load()
		return err
	})
}

func (a *agent) signal(s syscall.Signal) { _ = a.cmd.Process.Signal(s) } // fails only if it has exited

func (a *agent) stop(s syscall.Signal) {
	a.signal(s)
	_ = a.cmd.Wait()
}

func (a *agent) address(port int) string { return a.ip + ":" + strconv.Itoa(port) }

type load struct {
	Streams, Listeners int
	Buffered           int `json:"buffered_bytes"`
}

func (a *agent) load() (load, error) {
	var status struct{ Load load }
	text, err := a.client.Status(context.Background())
	if err == nil {
		err = json.Unmarshal(text, &status)
	}
	return status.Load, err
}

// usage is what a process holds.
type usage struct{ ResidentMB, Descriptors, Goroutines, Mappings int }

func processUsage(pid int) (usage, error) {
	dir := "/proc/" + strconv.Itoa(pid)
	status, err1 := os.ReadFile(dir + "/status")
	maps, err2 := os.ReadFile(dir + "/maps")
	fds, err3 := os.ReadDir(dir + "/fd")
	kib, err4 := numberAfter(status, "VmRSS:")
	return usage{ResidentMB: kib * 1024 / 1e6, Descriptors: len(fds), Mappings: bytes.Count(maps, []byte("memfd:phost"))}, errors.Join(err1, err2, err3, err4)
}

func (a *agent) usage() (usage, error) {
	u, err := processUsage(a.cmd.Process.Pid)
	if err != nil {
		return u, err
	}
	web := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := web.Get("http://" + a.metrics + "/metrics")
	if err != nil {
		return u, err
	}
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	if err == nil {
		u.Goroutines, err = numberAfter(metrics[bytes.Index(metrics, []byte("\ngo_goroutines"))+1:], "go_goroutines")
	}
	return u, err
}

func numberAfter(text []byte, name string) (int, error) {
	fields := strings.Fields(string(text))
	return strconv.Atoi(fields[slices.Index(fields, name)+1])
}

// eventually repeats try until it succeeds, or returns its last error.
func eventually(try func() error) error {
	err := try()
	for deadline := time.Now().Add(patience); err != nil && time.Now().Before(deadline); err = try() {
		time.Sleep(10 * time.Millisecond)
	}
	return err
}

func (a *agent) direct() (status.Direct, error) {
	text, err := a.client.Status(context.Background())
	s := status.Status{Direct: &status.Direct{}}
	if err == nil {
		err = json.Unmarshal(text, &s)
	}
	return *s.Direct, err
}
