package hostagent

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/quick"

	"github.com/phost-transport/phost/internal/input/yamlfile"
	"github.com/phost-transport/phost/internal/test/testkit"
)

func writeConfig(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "agent.yaml")
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestMistakeIsRefusedWithItsLine(t *testing.T) {
	for line, want := range map[string]string{
		"linkrate: 1gbit":             "linkrate",
		"link_rate: fast":             "link_rate",
		"link_rate: 1bit":             "link_rate",
		"port: 70000":                 "port",
		"port: 0":                     "port",
		"listen: 10.0.0.1:7470":       "listen",
		"mtu: 100":                    "mtu",
		"policy: fifo":                "one of edf, fair, priority, srpt",
		"thresholds: [200, 100]":      "must rise",
		"code_points: [1, 2]":         "8 queues need 8 code points",
		"tenants: {a: 0}":             "tenants.a",
		"peers: [10.0.0.0/33]":        "peers.0",
		"limits: {peer_buffer: 1KiB}": "limits.peer_buffer",
		"carry_to: [10.0.0.0/33]":     "carry_to.0",
		"carry_to: [10.0.0.0/8]":      "needs carry_ports",
		`carry_to: [" 10.0.0.0/8"]`:   "needs carry_ports",
		"carry_ports: [80]":           "needs carry_to",
		"carry_ports: [80, 90-85]":    "carry_ports.1",
		"carry_ports: [0]":            "carry_ports.0",
		"carry_ports: [65536]":        "carry_ports.0",
		"idle_reset: 10":              "idle_reset",
		"version: 2":                  "reads version 1",
	} {
		_, err := ReadConfig(writeConfig(t, "# a comment\npprof: true\n"+line+"\n"))
		if err == nil || !strings.Contains(err.Error(), want) || !regexp.MustCompile(`(line |:)3\b`).MatchString(err.Error()) {
			t.Errorf("%s: got %v, want line 3 and %q", line, err, want)
		}
	}
}

func TestOverrideBeatsTheFile(t *testing.T) {
	c, err := ReadConfig(writeConfig(t, "port: 1\ntenants: {a: 2}\npolicy: nonsense\n"), "policy=fair", "tenants.b=3", "thresholds=10,20")
	testkit.Check(t, err)
	if c.Port != 1 || c.Policy != "fair" || c.Tenants["a"] != 2 || c.Tenants["b"] != 3 || len(c.Thresholds) != 2 {
		t.Fatalf("got %+v", c)
	}
}

func TestSampleAndManualCoverEveryKey(t *testing.T) {
	sample, err := os.ReadFile("../deploy/agent.yaml")
	testkit.Check(t, err)
	manual, err := os.ReadFile("../docs/configuration.md")
	testkit.Check(t, err)
	for field := range reflect.TypeFor[Config]().Fields() {
		key := field.Tag.Get("yaml")
		if key != "-" && (!strings.Contains(string(sample), key+": ") || !strings.Contains(string(manual), "`"+key+"`")) {
			t.Errorf("%s is not in both the sample and the manual", key)
		}
	}
	// These two name things that this machine need not have.
	sample = regexp.MustCompile(`(?m)^# (key_file|socket_group):.*`).ReplaceAll(sample, nil)
	c, err := ReadConfig(writeConfig(t, string(regexp.MustCompile(`(?m)^# (\w+: )`).ReplaceAll(sample, []byte("$1")))))
	if err != nil || c.Listen == "" || c.Limits != (Config{}).withDefaults().Limits {
		t.Fatalf("with its comments turned on, the sample gives %+v, %v", c, err)
	}
}

func TestEveryFieldReachesTheSettings(t *testing.T) {
	for field := range reflect.TypeFor[Config]().Fields() {
		if field.Name == "Logger" {
			continue
		}
		var c Config
		value, ok := quick.Value(field.Type, rand.New(rand.NewSource(1)))
		for seed := int64(2); ok && value.IsZero(); seed++ {
			value, ok = quick.Value(field.Type, rand.New(rand.NewSource(seed)))
		}
		reflect.ValueOf(&c).Elem().FieldByName(field.Name).Set(value)
		want, err1 := json.Marshal(value.Interface())
		got, err2 := json.Marshal(reflect.ValueOf(c.input()).FieldByName(field.Name).Interface())
		if testkit.Check(t, errors.Join(err1, err2)); !bytes.Equal(got, want) {
			t.Errorf("Config.input does not copy %s", field.Name)
		}
	}
}

func TestSizesAndCodePointsMayBeSpelledOut(t *testing.T) {
	var c Config
	_, err := yamlfile.Parse("agent.yaml", []byte("thresholds: [20KB, 1MB]\ncode_points: [CS7, af41, 0]\n"), &c)
	if err != nil || !slices.Equal(c.Thresholds, []int64{20e3, 1e6}) || !slices.Equal(c.CodePoints, []int{56, 34, 0}) {
		t.Errorf("got %v and %v, %v", c.Thresholds, c.CodePoints, err)
	}
}
