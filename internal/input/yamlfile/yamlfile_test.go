package yamlfile

import (
	"reflect"
	"strings"
	"testing"
	"time"
)

type inner struct {
	N int `yaml:"n"`
}

type outer struct {
	Name  string             `yaml:"name"`
	Wait  time.Duration      `yaml:"wait"`
	On    bool               `yaml:"on"`
	List  []inner            `yaml:"list"`
	Sizes []int64            `yaml:"sizes" holds:"sizes"`
	Map   map[string]float64 `yaml:"map"`
	Inner inner              `yaml:"inner"`
}

const sample = "name: 007\nwait: 5ms\non: yes\nlist:\n  - n: 010\n  - n: 2\nmap: {a: 1.5}\n"

func TestParse(t *testing.T) {
	want := outer{"007", 5 * time.Millisecond, true, []inner{{10}, {2}}, nil, map[string]float64{"a": 1.5}, inner{4}}
	for _, text := range []string{sample, "\ufeff" + strings.ReplaceAll(sample, "\n", "\r\n"), "---\n" + sample + "---\n"} {
		got := outer{Inner: inner{4}}
		f, err := Parse("f", []byte(text), &got)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%q: %+v, %v", text, got, err)
		}
		if err := f.Locate(Errorf("list.1.other", "bad")); text == sample && err.Error() != "f: line 6: list.1.other: bad" {
			t.Error(err)
		}
	}
}

func TestMistakesNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"nome: x":                "line 2: nome: unknown key; the keys here are name, wait",
		"wait: 5":                `line 2: wait: expected a time with its unit`,
		"inner:\n  n: 1.5":       `line 3: inner.n: expected a whole number, not "1.5"`,
		"on: false":              "line 2: on: was already set on line 1",
		"name:":                  "line 2: name: has no value",
		"inner:\n\tn: 1":         "line 3: it is indented with a tab",
		"sizes: [1, 2XB]":        `line 2: sizes.1: "2XB" is not a size`,
		"sizes: 5":               "line 2: sizes: expected a list",
		"---\nname: x":           "line 3: a second document",
		"\n# caf\xe9 x\nname: x": "line 3: invalid trailing UTF-8 octet: save the file as UTF-8",
		"name: *a\nwait: 1s":     "line 2: unknown anchor",
		"\tname: x":              "line 2: found a tab",
	} {
		if _, err := Parse("f", []byte("on: true\n"+text), &outer{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", text, err, want)
		}
	}
}

func TestSet(t *testing.T) {
	var got outer
	for key, value := range map[string]string{"name": "[::1]:5", "sizes": "1,2", "map.a": "3", "inner.n": "7"} {
		if err := Set(&got, key, value); err != nil {
			t.Fatal(err)
		}
	}
	if want := (outer{Name: "[::1]:5", Sizes: []int64{1, 2}, Map: map[string]float64{"a": 3}, Inner: inner{7}}); !reflect.DeepEqual(got, want) {
		t.Errorf("%+v", got)
	}
	if Set(&got, "inner.n.x", "1") == nil || Set(&got, "nope", "1") == nil || Set(&got, "wait", "") == nil {
		t.Error("a bad setting was accepted")
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample + "sizes: [20KB, 1MB]\n"))
	f.Add([]byte("inner:\n\tn: 1"))
	f.Fuzz(func(t *testing.T, data []byte) {
		var got outer
		if _, err := Parse("fuzzed", data, &got); err != nil && !strings.HasPrefix(err.Error(), "fuzzed") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
