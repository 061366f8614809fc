package main

import (
	"bufio"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func simulate(t *testing.T, message string, args ...string) (*process, []*result.Run) {
	t.Helper()
	out := filepath.Join(t.TempDir(), "out.json")
	p := phost(t, append([]string{"sim", "--topology", "lab", "--out", out}, args...)...)
	p.expect(t, 0, message)
	runs, err := result.Load(out)
	testkit.Check(t, err)
	return p, runs
}

func TestSweepRunsEachLoadAndSeedAsItWouldAlone(t *testing.T) {
	plots := t.TempDir()
	common := []string{"--workload", "detail", "--flows", "1e2", "--link-rate", "10Gbps"}
	p, runs := simulate(t, `read "10Gbps" as 10gbit/s`, append(common, "--load", "30%,0.6", "--seed", "1-2", "--plots", plots)...)
	_, alone := simulate(t, "the mean flow has 12400 bytes", append(common, "--load", "60%", "--seed", "2")...)
	if len(runs) != 4 || len(runs[3].Flows) != 100 || !slices.Equal(runs[3].Flows, alone[0].Flows) {
		t.Fatalf("%d runs, of which the last should equal the one alone", len(runs))
	}
	if r := runs[0]; r.Version == "" || !strings.Contains(r.Command, "--load 30%,0.6") || r.Settings["load"] != "0.3" {
		t.Errorf("version %q, command %q, settings %v", r.Version, r.Command, r.Settings)
	}
	if files, _ := filepath.Glob(plots + "/mean-slowdown.*"); len(files) != 3 || !strings.Contains(p.stdout.String(), "±") {
		t.Errorf("the files are %q, and the table\n%s", files, &p.stdout)
	}
}

func TestOwnFlowsAreATrace(t *testing.T) {
	flows := filepath.Join(t.TempDir(), "flows.csv")
	simulate(t, "", "--flows", "5", "--name", "n=4; fast", "--flows-out", flows)
	if _, runs := simulate(t, `ignored: "fct_us"`, "--trace", flows); len(runs[0].Flows) != 5 || runs[0].Input == nil {
		t.Errorf("%d flows, read as %q", len(runs[0].Flows), runs[0].Input)
	}
}

func TestEveryCommandWarnsOfAnImplausibleUnit(t *testing.T) {
	sizes := filepath.Join(t.TempDir(), "sizes.tcl")
	testkit.Check(t, os.WriteFile(sizes, []byte("100 1 0\n300 1 1\n"), 0o600))
	simulate(t, "give --unit 1,", "--workload", sizes, "--flows", "2")
	phost(t, "thresholds", sizes).expect(t, 0, "give --unit 1,")
}

func TestMistakesAreNamedBeforeAnyRun(t *testing.T) {
	for line, message := range map[string]string{
		"sim --load 60": "write 0.6", "sim --flows 2.5": "a whole number", "sim --drain 5": "a time with its unit", "sim --seed 1,1": "twice",
		"sim --out x --flows-out ./x": "its own file", "sim --profile phost,DCTCP,pFabric,Homa": `"Homa" is not a profile`,
	} {
		phost(t, strings.Fields(line)...).expect(t, 2, message)
	}
	phost(t, "sim", "--hosts", "2", "--flows", "1", "--load", "100").expect(t, 0, "1 flows")
	phost(t, "report", "/dev/zero").expect(t, 1, "limit of 1GiB")
}

func TestLongSimulationsShowProgressAndStopPromptly(t *testing.T) {
	p := phost(t, "sim", "--topology", "lab", "--workload", "99GB", "--flows", "1")
	p.Stderr = nil
	log, err := p.StderrPipe()
	testkit.Check(t, err)
	testkit.Check(t, p.Start())
	for lines := bufio.NewScanner(log); lines.Scan() && !strings.HasSuffix(lines.Text(), "% done"); {
		t.Log(lines.Text())
	}
	testkit.Check(t, p.Process.Signal(syscall.SIGTERM))
	rest, _ := io.ReadAll(log)
	if p.expect(t, 1, ""); !strings.Contains(string(rest), "interrupted") {
		t.Errorf("it ended with %q", rest)
	}
}

func TestDisableDirectIsObeyedAndRecorded(t *testing.T) {
	common := []string{"--host", "agent", "--workload", "1KB", "--flows", "5", "--load", "0.1"}
	_, on := simulate(t, "", common...)
	_, off := simulate(t, "", append(common, "--disable-direct")...)
	if r := on[0]; r.Counters["direct_flows"] != 5 || r.Settings["disable_direct"] != "" {
		t.Errorf("by default: %v, %v", r.Counters, r.Settings)
	}
	if r := off[0]; r.Counters["direct_flows"] != 0 || r.Settings["disable_direct"] != "true" {
		t.Errorf("with the flag: %v, %v", r.Counters, r.Settings)
	}
}
