package report

import (
	"cmp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/phost-transport/phost/internal/experiment/result"
)

var transportNames = map[string]string{
	"pfabric": "pFabric", "dctcp": "DCTCP", "pias": "PIAS", "newreno": "TCP NewReno",
	"tcp": "TCP", "cubic": "TCP Cubic", "bbr": "TCP BBR", "reno": "TCP Reno",
}

var profileNames = map[string]string{"default": "phost", "paper": "phost (paper profile)"}

// transportName is what plots and pages call a run.
func transportName(r *result.Run) string {
	if name, ok := profileNames[r.Name]; ok && r.Fabric == "simulation" {
		return name
	}
	base, _, _ := strings.Cut(r.Name, "+")
	return cmp.Or(transportNames[base], base) + r.Name[len(base):]
}

var workloadNames = map[string]string{"imc10": "IMC10", "websearch": "Web Search", "datamining": "Data Mining"}

// panelName is the title of the chart for one value of a setting.
func panelName(key, value string) string {
	switch key {
	case "":
		return ""
	case "workload":
		return cmp.Or(workloadNames[value], value)
	}
	return capitalized(plainName(key)) + " " + value
}

// plainNames holds the settings, counters and hops whose keys are not plain words.
var plainNames = map[string]string{
	"1_host": "the source", "2_leaf_up": "leaf uplinks", "3_spine": "spines", "4_leaf_down": "leaf downlinks",
	"3_spine_up": "spine uplinks", "3_core": "core switches",
	"ecn": "ECN threshold", "ecn_marks": "ECN marks", "pauses": "pause frames", "cpu_percent": "CPU busy (%)",
	"start_late_p99_us": "lateness of starts, p99 (µs)", "cold_connections": "connections opened during the run",
	"host0_frames": "frames to host 0", "host0_frame_bytes": "bytes in frames to host 0", "path_strikes": "paths found late",
	"backlog_midway_bytes": "backlog midway (bytes)", "backlog_final_bytes": "backlog at the last arrival (bytes)",
	"offered_second_half_bytes": "bytes offered in the second half", "sent_bytes": "bytes sent", "resent_bytes": "bytes sent again",
	"fabric": "run on", "balance": "load balancing", "host": "host model", "fanout": "fan-out", "min_rto": "least timeout",
}

func plainName(key string) string {
	if hop, ok := strings.CutPrefix(key, result.DropsPrefix); ok {
		return "drops at " + plainName(hop)
	}
	return cmp.Or(plainNames[key], strings.ReplaceAll(key, "_", " "))
}

func capitalized(s string) string {
	first, size := utf8.DecodeRuneInString(s)
	if size == 0 {
		return s
	}
	return string(unicode.ToUpper(first)) + s[size:]
}
