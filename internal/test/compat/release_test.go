package compat

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/phost-transport/phost/internal/test/testkit"
)

// The commit of each release.
const (
	first  = "102769e5ae94ba75b21befdced0e2947e4986b8a"
	second = "902da8ddd97b5a7a1361f1ccd463c48fa1169396"
)

// releases holds them oldest first.
var releases = []string{first, second}

// timeout bounds each program that a test runs, and each wait.
const timeout = time.Minute

// A version is phost's source at one commit, and what was built from it.
type version struct {
	name    string
	commit  string // empty for the checkout
	source  string
	phost   string
	program string // testdata/program, linked with this version's packages
}

// has reports whether the version is that release or a later one.
func (v *version) has(release string) bool {
	return v.commit == "" || slices.Index(releases, v.commit) >= slices.Index(releases, release)
}

// since returns values that a release added, or none if the version is older.
func (v *version) since(release string, values ...string) []string {
	if !v.has(release) {
		return nil
	}
	return values
}

var (
	binaries string // the folder of all that is built
	checkout = sync.OnceValues(buildCheckout)
	released = map[string]func() (*version, error){}
)

var errNoHistory = errors.New("the release is not in git's history here, as in an archive or a shallow clone")

func TestMain(m *testing.M) {
	var err error
	if binaries, err = os.MkdirTemp("", "phost-compat"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaries)
	for _, commit := range releases {
		released[commit] = sync.OnceValues(func() (*version, error) { return buildRelease(commit) })
	}
	m.Run()
}

// forEachRelease runs a subtest for each release.
func forEachRelease(t *testing.T, test func(t *testing.T, old, current *version)) {
	t.Parallel()
	for _, commit := range releases {
		t.Run(commit[:7], func(t *testing.T) {
			old, err := released[commit]()
			if errors.Is(err, errNoHistory) {
				testkit.Skip(t, "%v", err)
			}
			testkit.Check(t, err)
			current, err := checkout()
			testkit.Check(t, err)
			test(t, old, current)
		})
	}
}

// bothWays runs a subtest with the release as a, and another with it as b.
func bothWays(t *testing.T, format string, test func(t *testing.T, a, b *version), old, current *version) {
	for _, pair := range [][2]*version{{old, current}, {current, old}} {
		t.Run(fmt.Sprintf(format, pair[0].name, pair[1].name), func(t *testing.T) { test(t, pair[0], pair[1]) })
	}
}

func buildCheckout() (*version, error) {
	root, err := filepath.Abs("../../..")
	if err != nil {
		return nil, err
	}
	// "go test" reuses a result until a file that the test itself touched
	// changes, and it does not see what the compiler reads.
	if _, err := sourceFiles(root); err != nil {
		return nil, err
	}
	return build("new", "", root)
}

// buildRelease keeps the source in the user's cache, since Go's build cache
// only helps with a folder that it has seen before.
func buildRelease(commit string) (*version, error) {
	if _, err := output("", "git", "cat-file", "-e", commit+"^{commit}"); err != nil {
		return nil, fmt.Errorf("%w: %w", errNoHistory, err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = binaries
	}
	source := filepath.Join(cache, "phost-compat", commit)
	if !exists(source) {
		if err := extract(commit, source); err != nil {
			return nil, err
		}
	}
	return build("old", commit, source)
}

// extract makes the folder appear whole or not at all.
func extract(commit, folder string) error {
	if err := os.MkdirAll(filepath.Dir(folder), 0o755); err != nil {
		return err
	}
	partial, err := os.MkdirTemp(filepath.Dir(folder), "partial")
	if err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	archive := filepath.Join(binaries, commit+".tar")
	if _, err := output("../../..", "git", "archive", "--output", archive, commit); err != nil {
		return err
	}
	if _, err := output(partial, "tar", "-xf", archive); err != nil {
		return err
	}
	if err := os.Rename(partial, folder); !errors.Is(err, fs.ErrExist) { // another run may have been first
		return err
	}
	return nil
}

func build(name, commit, source string) (*version, error) {
	folder, err := os.MkdirTemp(binaries, name)
	if err != nil {
		return nil, err
	}
	program, err := filepath.Abs("testdata/program")
	if err != nil {
		return nil, err
	}
	v := &version{name, commit, source, filepath.Join(folder, "phost"), filepath.Join(folder, "program")}
	// A file that is named by its path takes its imports from the working folder's module.
	files := append(v.since(second, filepath.Join(program, "calls.go")), filepath.Join(program, "main.go"))
	for binary, targets := range map[string][]string{v.phost: {"./cmd/phost"}, v.program: files} {
		args := []string{"build", "-C", source, "-buildvcs=false", "-ldflags=-s -w", "-o", binary}
		out, err := exec.Command("go", append(args, targets...)...).CombinedOutput()
		if err != nil {
			return nil, fmt.Errorf("build %s in %s: %w\n%s", targets, source, err, out)
		}
	}
	return v, nil
}

// sourceFiles lists the files under root, less hidden folders and build products.
func sourceFiles(root string) (paths []string, err error) {
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name() == "dist" || strings.HasPrefix(entry.Name(), ".")):
			return filepath.SkipDir
		case !entry.IsDir() && exists(path):
			paths = append(paths, path)
		}
		return nil
	})
	return paths, err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// output runs a program in a folder and returns its standard output.
func output(folder string, argv ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr, cmd.WaitDelay = folder, &stderr, time.Second
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, &stderr)
	}
	return string(out), err
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := output("", argv...)
	testkit.Check(t, err)
	return out
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	testkit.Check(t, err)
	return string(data)
}

// writeFile makes a private file that lasts as long as the test.
func writeFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	testkit.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// expectKept fails for each item of the release that the checkout lacks.
func expectKept(t *testing.T, old, current []string) {
	t.Helper()
	if len(old) == 0 {
		t.Fatal("found nothing in the release to compare")
	}
	for _, item := range slices.Compact(slices.Sorted(slices.Values(old))) {
		if !slices.Contains(current, item) {
			t.Errorf("released, and now missing: %s", item)
		}
	}
}
