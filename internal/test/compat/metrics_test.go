package compat

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/lab"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func get(address, route string) (string, error) {
	client := http.Client{Timeout: timeout, Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + address + route)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", route, response.Status)
	}
	return string(body), err
}

func TestMetricsRoutesAndStatus(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		released := observeDaemons(t, old)
		expectKept(t, released, observeDaemons(t, current))
		expectDocumented(t, old, released, func(name string) bool {
			return !strings.HasPrefix(name, "phost_tag_") && !isOfCarrying(name)
		})
	})
}

// scrapeAgent runs on a host of the lab.
const scrapeAgent = `exec 3<>/dev/tcp/127.0.0.1/17470
printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3
cat <&3`

func isOfCarrying(metric string) bool { return strings.HasPrefix(metric, "phost_carried_") }

// An agent that carries TCP changes its host's firewall, so it runs in the lab.
func TestMetricsAndStatusOfCarrying(t *testing.T) {
	if !lab.Privileged() {
		testkit.Skip(t, "needs root")
	}
	forEachRelease(t, func(t *testing.T, old, current *version) {
		if !old.has(second) {
			return
		}
		inLab := append(strings.Fields("lab run --hosts 2"),
			each("--agent-arg=%s", "--carry-to=198.18.0.0/15", "--carry-ports=8000", "--metrics=127.0.0.1:17470")...)
		observe := func(v *version) []string {
			page := run(t, slices.Concat([]string{v.phost}, inLab, []string{"bash", "-ec", scrapeAgent})...)
			status := run(t, slices.Concat([]string{v.phost}, inLab, []string{v.phost, "status", "--json"})...)
			return append(metrics(page), jsonFields(t, "status", status)...)
		}
		released := observe(old)
		expectKept(t, released, observe(current))
		expectDocumented(t, old, released, isOfCarrying)
	})
}

// expectDocumented fails for each chosen metric that the release documents and a run did not bring out, since it would go unguarded.
func expectDocumented(t *testing.T, old *version, observed []string, chosen func(name string) bool) {
	t.Helper()
	for _, match := range documentedMetric.FindAllStringSubmatch(readFile(t, filepath.Join(old.source, "docs/monitoring.md")), -1) {
		if name := match[1]; chosen(name) && !slices.Contains(observed, "the metric "+name) {
			t.Errorf("the release documents %s, but this test did not make it appear", name)
		}
	}
}

var documentedMetric = regexp.MustCompile("`(phost_\\w+)`")

// observeDaemons lists what an agent and a controller show of themselves while they carry traffic.
func observeDaemons(t *testing.T, v *version) (items []string) {
	t.Run(v.name, func(t *testing.T) {
		flag, controller := startController(t, v, "--solve-every", "1s")
		near, far := startAgents(t, v, v, flag, "--set", "pprof=true")
		goClient(t, v).exchange(t, near, far)
		start(t, v.program, "load", near.socket, service)
		eventually(t, func() error {
			page, err := get(controller, "/metrics")
			if err == nil && !strings.Contains(page, "step=") {
				err = errors.New("the controller has no metric of thresholds by step")
			}
			return err
		})
		near.await(t, "reach the controller", func(s agentStatus) bool { return s.Controller.State == "up" })
		// The exit status depends on the findings. Only a bad one has a remedy, and a missing agent is sure to give one.
		doctor, _ := output("", v.phost, "doctor", "--json", "--socket", near.socket, farIP)
		noAgent, _ := output("", v.phost, "doctor", "--json", "--socket", testkit.SocketPath(t), "--dev", "lo")
		items = slices.Concat(
			observeHTTP(t, "agent", near.metrics), observeHTTP(t, "controller", controller),
			jsonFields(t, "status", run(t, v.phost, "status", "--json", "--socket", near.socket)),
			jsonFields(t, "doctor", doctor), jsonFields(t, "doctor", noAgent), doctorChecks(doctor),
		)
	})
	if t.Failed() {
		t.FailNow()
	}
	return items
}

var checkName = regexp.MustCompile(`"check": *"([^"]+)"`)

func doctorChecks(report string) (items []string) {
	for _, match := range checkName.FindAllStringSubmatch(report, -1) {
		items = append(items, "the doctor's check "+match[1])
	}
	return items
}

// routes are tried on every daemon. Those that the release answers must stay.
var routes = []string{"/metrics", "/healthz", "/readyz", "/debug/pprof/heap"}

func observeHTTP(t *testing.T, daemon, address string) (items []string) {
	for _, route := range routes {
		if page, err := get(address, route); err == nil {
			items = append(append(items, "the "+daemon+"'s route "+route), metrics(page)...)
		}
	}
	if len(items) == 0 {
		t.Errorf("the %s answers on no route", daemon)
	}
	return items
}

var (
	typeLine = regexp.MustCompile(`(?m)^# TYPE (phost_\w+) (\w+)$`)
	series   = regexp.MustCompile(`(?m)^(phost_\w+)\{(.*)\}`)
	label    = regexp.MustCompile(`(\w+)="([^"]*)"`)
	// The values of these labels depend on the build or on the traffic.
	openLabels = []string{"version", "goversion", "le", "step"}
)

// metrics lists the names, types, labels and label values on a page of Prometheus text.
func metrics(page string) (items []string) {
	for _, match := range typeLine.FindAllStringSubmatch(page, -1) {
		items = append(items, "the metric "+match[1], "the metric "+match[1]+" as a "+match[2])
	}
	for _, match := range series.FindAllStringSubmatch(page, -1) {
		for _, pair := range label.FindAllStringSubmatch(match[2], -1) {
			if slices.Contains(openLabels, pair[1]) {
				pair[0] = pair[1]
			}
			items = append(items, "the series "+match[1]+"{"+pair[0]+"}")
		}
	}
	return items
}
