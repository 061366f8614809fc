package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/experiment/result"
	"github.com/phost-transport/phost/internal/test/testkit"
)

var (
	commentedKey = regexp.MustCompile(`(?m)^# (\w+: )`)
	keyFileLine  = regexp.MustCompile(`(?m)^key_file: .*`)
	groupLine    = regexp.MustCompile(`(?m)^socket_group: .*`)
)

// The release's sample shows every key in a comment.
func TestConfigurationFiles(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		sample := readFile(t, filepath.Join(old.source, "deploy/agent.yaml"))
		everyKey := keyFileLine.ReplaceAllLiteralString(commentedKey.ReplaceAllString(sample, "$1"),
			"key_file: "+writeFile(t, run(t, old.phost, "keygen")))
		everyKey = groupLine.ReplaceAllLiteralString(everyKey, "socket_group: root") // which every machine has
		everyKey = strings.ReplaceAll(everyKey, ": false", ": true")                 // false is also what a lost key gives
		for name, text := range map[string]string{"every key": everyKey, "thresholds": run(t, old.phost, "thresholds", "websearch")} {
			t.Run(name, func(t *testing.T) {
				file := writeFile(t, text)
				// A key that the file leaves out may get another default.
				defaults := jsonValues(t, "Config", run(t, old.program, "config", writeFile(t, "version: 1\n")))
				set := slices.DeleteFunc(jsonValues(t, "Config", run(t, old.program, "config", file)), func(item string) bool {
					return slices.Contains(defaults, item)
				})
				expectKept(t, set, jsonValues(t, "Config", run(t, current.program, "config", file)))
			})
		}
	})
}

func TestKeyFiles(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		file := writeFile(t, "# in use\n"+run(t, old.phost, "keygen")+"\n# next\n"+run(t, old.phost, "keygen"))
		near, far := startAgents(t, old, current, "--key-file", file)
		fingerprints := func(a agent) []string { return a.await(t, "answer", func(agentStatus) bool { return true }).Keys }
		if want, got := fingerprints(near), fingerprints(far); len(want) != 2 || !slices.Equal(got, want) {
			t.Errorf("the keys' fingerprints are %v, and in the release %v", got, want)
		}
	})
}

// figure matches addresses, rates and counts, and leaves the words between them free to change.
var figure = regexp.MustCompile(`[\w.:]*\d\w*`)

func TestTopologyFiles(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		understood := func(v *version) []string {
			return figure.FindAllString(run(t, v.phost, "controller", "--check", "--topology", "testdata/topology.yaml"), -1)
		}
		expectKept(t, understood(old), understood(current))
	})
}

func TestResultFiles(t *testing.T) {
	forEachRelease(t, func(t *testing.T, old, current *version) {
		jsonFile, csvFile := simulate(t, old)
		run(t, current.phost, "report", "--out", filepath.Join(t.TempDir(), "report.html"), jsonFile)

		runs, err := result.Load(jsonFile)
		testkit.Check(t, err)
		var rewritten strings.Builder
		testkit.Check(t, result.WriteJSON(&rewritten, runs...))
		expectKept(t, jsonValues(t, "result", readFile(t, jsonFile)), jsonValues(t, "result", rewritten.String()))

		// The CSV file is a trace too. A replay has the same flows, with other outcomes.
		replay := filepath.Join(t.TempDir(), "replay.json")
		run(t, current.phost, "sim", "--topology", "lab", "--trace", csvFile, "--out", replay)
		flows := slices.DeleteFunc(jsonValues(t, "result", readFile(t, jsonFile)), func(item string) bool { return !flowInput.MatchString(item) })
		expectKept(t, flows, jsonValues(t, "result", readFile(t, replay)))
	})
}

var flowInput = regexp.MustCompile(`\.flows\[\d+\]\.(src|dst|bytes|start_us|tenant|priority|deadline_us) `)
