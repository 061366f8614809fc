package doctor

import (
	"testing"

	"github.com/phost-transport/phost/internal/direct"
	"github.com/phost-transport/phost/internal/status"
)

func judgeDirect(opened, bytes uint64, fallbacks map[string]uint64) *Report {
	r := &Report{}
	r.checkDirect(&status.Direct{Enabled: true, Opened: opened, SentBytes: bytes, Fallbacks: fallbacks})
	return r
}

func TestEachFallbackHasItsRemedy(t *testing.T) {
	remedies := map[string]string{
		"blocked": "ip_local_port_range", "socket": "--network host", "limit": "ulimit -n", "peer": "upgrade", "loss": "lossy link", "off": "here too",
		"of_a_later_version": "the agent's version",
	}
	for why := range direct.Reasons {
		if why.Fallback() && why != direct.Drain && remedies[why.String()] == "" {
			t.Errorf("%v has no remedy", why)
		}
	}
	all := map[string]uint64{}
	for reason, remedy := range remedies {
		want(t, judgeDirect(5, 0, map[string]uint64{reason: 5}), "direct", Warning, remedy)
		all[reason] = 1e6
	}
	if r := judgeDirect(0, 0, all); len(r.Findings) != len(all) || r.Failed() {
		t.Errorf("with every reason, got %+v", r.Findings)
	}
}

func TestOnlyCommonFallbacksWarn(t *testing.T) {
	for name, c := range map[string]struct {
		opened, bytes, fallbacks uint64
		reason, level, text      string
	}{
		"unused":                {0, 0, 0, "loss", OK, "not yet tried"},
		"two by chance":         {3, 5000, 2, "loss", OK, "2 fallbacks"},
		"few beside the paths":  {1000, 1e6, 50, "loss", OK, "50 fallbacks"},
		"few beside the bytes":  {51, 1e9, 50, "loss", OK, "50 fallbacks"},
		"far agents that stop":  {50, 0, 50, "shutdown", OK, "50 fallbacks"},
		"the only attempt":      {1, 0, 1, "blocked", Warning, "1 fallback to"},
		"none that could open":  {0, 0, 4, "socket", Warning, "(socket)"},
		"common beside the two": {100, 1e6, 50, "loss", Warning, "(loss)"},
	} {
		t.Run(name, func(t *testing.T) {
			r := judgeDirect(c.opened, c.bytes, map[string]uint64{c.reason: c.fallbacks, "limit": 0})
			want(t, r, "direct", c.level, c.text)
			if len(r.Findings) != 1 {
				t.Errorf("got %+v", r.Findings)
			}
		})
	}
}

func TestAgentWithoutDirectPaths(t *testing.T) {
	r := &Report{}
	r.checkDirect(nil)
	if len(r.Findings) != 0 {
		t.Errorf("of an older agent, got %+v", r.Findings)
	}
	r.checkDirect(&status.Direct{Fallbacks: map[string]uint64{"blocked": 100, "off": 100}})
	want(t, r, "direct", OK, "disable_direct")
	if len(r.Findings) != 1 {
		t.Errorf("once it is turned off, got %+v", r.Findings)
	}
}
