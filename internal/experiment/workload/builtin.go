package workload

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/phost-transport/phost/internal/input/units"
)

// Names lists what Load accepts, for help texts and errors.
const Names = "websearch, datamining, imc10, googlerpc, detail, retrieval, bimodal[:SHORT_SHARE], one size such as 1MB, or a flow-size file"

const viaPHost = "; points as in the pHost authors' simulator (github.com/NetSys/simulator)"

var builtins = map[string]Dist{
	"websearch": {
		Credit: "Alizadeh et al., Data Center TCP, SIGCOMM 2010" + viaPHost,
		Unit:   PacketBytes, Sampling: Linear,
		Points: []Point{
			{6, .15}, {13, .2}, {19, .3}, {33, .4}, {53, .53}, {133, .6},
			{667, .7}, {1333, .8}, {3333, .9}, {6667, .97}, {20000, 1},
		},
	},
	"datamining": {
		Credit: "Greenberg et al., VL2, SIGCOMM 2009" + viaPHost,
		Unit:   PacketBytes, Sampling: Linear,
		Points: []Point{{1, .5}, {2, .6}, {3, .7}, {7, .8}, {267, .9}, {2107, .95}, {66667, .99}, {666667, 1}},
	},
	"imc10": {
		Credit: "Benson et al., Network Traffic Characteristics of Data Centers in the Wild, IMC 2010" + viaPHost,
		Unit:   PacketBytes, Sampling: Linear,
		Points: []Point{
			{1, .5}, {2, .6}, {3, .7}, {5, .75}, {7, .8}, {40, .8125},
			{72, .825}, {137, .85}, {267, .9}, {1187, .95}, {2107, 1},
		},
	},
	"googlerpc": {
		Credit: "Montazeri et al., Homa, SIGCOMM 2018: all RPCs of a Google datacenter, reduced to the mean size in each of 25 ranges",
		Unit:   1, Sampling: Step,
		Points: []Point{
			{3, .05}, {24, .1}, {47, .15}, {71, .2}, {82, .25}, {99, .3}, {120, .35}, {140, .4}, {180, .45}, {230, .5},
			{280, .55}, {300, .6}, {340, .65}, {380, .7}, {440, .75}, {520, .8}, {720, .85}, {1200, .9}, {3300, .95},
			{8700, .98}, {19000, .99}, {55000, .995}, {160000, .999}, {690000, .9999}, {5300000, 1},
		},
	},
	"retrieval": {
		Credit: "Zats et al., DeTail, SIGCOMM 2012: the retrievals of its microbenchmarks",
		Unit:   1, Sampling: Step,
		Points: []Point{{2000, 1.0 / 3}, {8000, 2.0 / 3}, {32000, 1}},
	},
	"detail": {
		Credit: "Zats et al., DeTail, SIGCOMM 2012: the retrievals of a sequential workflow",
		Unit:   1, Sampling: Step,
		Points: []Point{{2000, .2}, {4000, .4}, {8000, .6}, {16000, .8}, {32000, 1}},
	},
}

// Bimodal returns the pHost paper's synthetic mix: a share of flows (0 to 1)
// has 3 packets and the rest 700.
func Bimodal(shortShare float64) *Dist {
	return &Dist{
		Name:   "bimodal:" + strconv.FormatFloat(shortShare, 'f', -1, 64),
		Credit: "Gao et al., pHost, CoNEXT 2015",
		Unit:   PacketBytes, Sampling: Step,
		Points: []Point{{3, shortShare}, {700, 1}},
	}
}

// Load returns the distribution that a user named: one of Names. The format
// applies only to files.
func Load(name string, format Format) (*Dist, error) {
	d, err := lookup(name)
	switch {
	case err != nil:
		return nil, err
	case d != nil && format != Format{}:
		return nil, fmt.Errorf("%s is not a file, so it takes no unit or sampling", name)
	case d != nil:
		return d, nil
	}
	data, err := readFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("no workload or file is named %q: give %s", name, Names)
	} else if err != nil {
		return nil, err
	}
	if d, err = ParseDist(data, format); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	d.Name = name
	return d, nil
}

// lookup returns nil for a name that can only be a file's.
func lookup(name string) (*Dist, error) {
	key := strings.ToLower(name)
	if d, ok := builtins[strings.NewReplacer("-", "", "_", "", " ", "").Replace(key)]; ok {
		d.Name = key
		return &d, nil
	}
	if key == "bimodal" {
		return Bimodal(0.5), nil
	}
	if text, ok := strings.CutPrefix(key, "bimodal:"); ok {
		share, err := strconv.ParseFloat(text, 64)
		if err != nil || !(share >= 0 && share <= 1) {
			return nil, fmt.Errorf("%s: the share of short flows must be from 0 to 1, as in bimodal:0.9", name)
		}
		return Bimodal(share), nil
	}
	if _, err := os.Stat(name); err == nil && strings.TrimRight(key, "kmgi") != key {
		return nil, nil // a file such as "10k" holds 10,000 flows
	}
	if size, err := units.ParseSize(name); err == nil {
		if size < 1 || size > MaxFlowBytes {
			return nil, fmt.Errorf("%s: a flow has from 1 byte to %v", name, units.Size(MaxFlowBytes))
		}
		return Fixed(name, int64(size)), nil
	}
	return nil, nil
}
