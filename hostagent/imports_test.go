package hostagent

import (
	"go/build"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/phost-transport/phost/internal/test/testkit"
)

const module = "github.com/phost-transport/phost/"

// dependencies returns the project's packages that one imports, directly or not, as paths in the module.
func dependencies(t *testing.T, pkg string) []string {
	found := []string{pkg}
	for i := 0; i < len(found); i++ {
		p, err := build.ImportDir(filepath.Join("..", found[i]), 0)
		testkit.Check(t, err)
		for _, path := range p.Imports {
			if path, ours := strings.CutPrefix(path, module); ours && !slices.Contains(found, path) {
				found = append(found, path)
			}
		}
	}
	return found[1:]
}

// No part may import hostagent, so none can hold an Agent. docs/architecture.md has the reasons for the rest.
func TestPartsImportOnlyWhatTheyMayKnow(t *testing.T) {
	const parts = "hostagent/internal/"
	programs := []string{parts + "local", parts + "relay", parts + "shm", "hostagent/client"}
	network := []string{parts + "datapath", parts + "controllerlink", parts + "device", "internal/linux/udp", "internal/seal"}
	everything := slices.Concat(programs, network, []string{"internal/engine"})
	forbidden := map[string][]string{
		"datapath":       append([]string{parts + "controllerlink", parts + "device"}, programs...),
		"controllerlink": append([]string{parts + "datapath", parts + "device"}, programs...),
		"local":          network,
		"carrying":       append([]string{parts + "local", "internal/engine"}, network...),
		"relay":          append([]string{parts + "local", parts + "carrying", "internal/engine"}, network...),
		"device":         everything,
		"shm":            everything,
		"sched":          everything,
		"spin":           everything,
		"directudp":      everything,
		"clock":          everything,
		"ratelog":        everything,
		"settings":       {parts + "monitor"},
		"monitor":        nil,
	}
	folders, err := os.ReadDir("internal")
	testkit.Check(t, err)
	for _, folder := range folders {
		banned, listed := forbidden[folder.Name()]
		if !listed {
			t.Errorf("say here what %s may not import", folder.Name())
		}
		for _, path := range dependencies(t, parts+folder.Name()) {
			if path == "hostagent" || strings.HasPrefix(path, "internal/tool/") || slices.Contains(banned, path) {
				t.Errorf("%s depends on %s", folder.Name(), path)
			}
		}
	}
	for _, path := range everything {
		if !slices.Contains(dependencies(t, "hostagent"), path) {
			t.Errorf("the rules name %s, which the agent does not use", path)
		}
	}
}
