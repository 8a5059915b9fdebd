//go:build unix

package reload

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
)

// parseNames stands for a policy. It reads the names in "deny: {variables: [a, b]}".
func parseNames(files []File) (*[]string, error) {
	var names []string
	for _, f := range files {
		if bytes.Contains(f.Data, []byte("*")) {
			return nil, fmt.Errorf("%s:1: a bad pattern", f.Name)
		}
		_, list, _ := strings.Cut(strings.TrimRight(string(f.Data), "]}"), "[")
		names = append(names, strings.Split(list, ", ")...)
	}
	return &names, nil
}

// A logBuffer is safe for concurrent use.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// A followRig follows policy files under a fake clock.
type followRig struct {
	policies *Followed[[]string]
	hangups  chan os.Signal
	log      logBuffer
	results  logBuffer
}

func followPolicy(t *testing.T, names ...string) *followRig {
	policies, err := NewListed("policy", func() ([]string, error) { return listed(names...) }, parseNames)
	require.NoError(t, err)
	r := &followRig{policies: policies, hangups: make(chan os.Signal)}
	go Follow(t.Context(), r.hangups, []Source{r.policies}, slog.New(slog.NewTextHandler(&r.log, nil)), func(what string, err error) {
		fmt.Fprintf(&r.results, "%s:%t ", what, err == nil)
	})
	return r
}

// deniedAfter lets some polls pass, and returns the denied variables.
func (r *followRig) deniedAfter(polls time.Duration) []string {
	time.Sleep(polls * pollInterval)
	synctest.Wait()
	return *r.policies.Current()
}

func writeDenying(t *testing.T, name, variables string) string {
	t.Helper()
	require.NoError(t, os.WriteFile(name, []byte("deny: {variables: ["+variables+"]}"), 0o600))
	return name
}

func TestAChangedFileIsLoadedOnceItIsStill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		name := writeDenying(t, filepath.Join(t.TempDir(), "p.yaml"), "a")
		r := followPolicy(t, name)
		assert.Equal(t, []string{"a"}, r.deniedAfter(5))
		writeDenying(t, name, "half")
		assert.Equal(t, []string{"a"}, r.deniedAfter(1))
		writeDenying(t, name, "half, whole")
		assert.Equal(t, []string{"a"}, r.deniedAfter(1))
		assert.Equal(t, []string{"half", "whole"}, r.deniedAfter(1))
		r.deniedAfter(5)
		assert.Equal(t, "policy:true ", r.results.String())
	})
}

func TestABrokenOrMissingFileKeepsTheWholeLastPolicy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		first, second := writeDenying(t, filepath.Join(dir, "1.yaml"), "a"), writeDenying(t, filepath.Join(dir, "2.yaml"), "b")
		r := followPolicy(t, first, second)
		writeDenying(t, first, "changed")
		writeDenying(t, second, "*_key")
		assert.Equal(t, []string{"a", "b"}, r.deniedAfter(10))
		assert.Contains(t, r.log.String(), second+":1: ")
		require.NoError(t, os.Remove(second))
		assert.Equal(t, []string{"a", "b"}, r.deniedAfter(10))
		writeDenying(t, second, "mended")
		assert.Equal(t, []string{"changed", "mended"}, r.deniedAfter(10))
		assert.Equal(t, "policy:false policy:false policy:true ", r.results.String())
	})
}

func TestASwappedLinkIsFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		link, next := filepath.Join(dir, "p.yaml"), filepath.Join(dir, "next")
		require.NoError(t, os.Symlink(writeDenying(t, filepath.Join(dir, "old"), "a"), link))
		require.NoError(t, os.Symlink(writeDenying(t, filepath.Join(dir, "new"), "b"), next))
		r := followPolicy(t, link)
		require.NoError(t, os.Rename(next, link))
		assert.Equal(t, []string{"b"}, r.deniedAfter(2))
	})
}

func TestAHangupReloadsAtOnceAndKeepsWhatCameFromAPipe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out, in, err := os.Pipe()
		require.NoError(t, err)
		defer out.Close()
		fmt.Fprint(in, "deny: {variables: [piped]}")
		require.NoError(t, in.Close())

		name := writeDenying(t, filepath.Join(t.TempDir(), "p.yaml"), "a")
		r := followPolicy(t, fmt.Sprintf("/dev/fd/%d", out.Fd()), name)
		writeDenying(t, name, "b")
		r.hangups <- syscall.SIGHUP
		assert.Equal(t, []string{"piped", "b"}, r.deniedAfter(0))
	})
}

func TestAFileThatCannotBeOpenedIsTriedAgainAndLoggedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		name := writeDenying(t, filepath.Join(t.TempDir(), "p.yaml"), "a")
		r := followPolicy(t, name)
		writeDenying(t, name, "a, b")

		var limit syscall.Rlimit
		require.NoError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Max: limit.Max}))
		during := r.deniedAfter(10)
		require.NoError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))

		assert.Equal(t, []string{"a"}, during)
		assert.Equal(t, []string{"a", "b"}, r.deniedAfter(1))
		r.deniedAfter(5)
		assert.Equal(t, "policy:false policy:true ", r.results.String())
		assert.Equal(t, 1, strings.Count(r.log.String(), "too many open files"))
	})
}

func TestAFileThatIsNoRegularFileForAWhileIsFollowedAgain(t *testing.T) {
	for _, replace := range []func(name string) error{
		func(name string) error { return os.Symlink(os.DevNull, name) },
		func(name string) error { return syscall.Mkfifo(name, 0o600) },
	} {
		synctest.Test(t, func(t *testing.T) {
			name := writeDenying(t, filepath.Join(t.TempDir(), "p.yaml"), "a")
			r := followPolicy(t, name)
			require.NoError(t, os.Remove(name))
			require.NoError(t, replace(name))
			assert.Equal(t, []string{"a"}, r.deniedAfter(5))
			require.Contains(t, r.log.String(), "not a regular file")
			require.NoError(t, os.Remove(name))
			writeDenying(t, name, "b")
			assert.Equal(t, []string{"b"}, r.deniedAfter(5))
		})
	}
}

func TestABadFileIsNeverTakenAsEmpty(t *testing.T) {
	dir := t.TempDir()
	huge := filepath.Join(dir, "huge.yaml")
	require.NoError(t, os.WriteFile(huge, make([]byte, maxFileSize+1), 0o600))
	for _, path := range []string{huge, dir, filepath.Join(dir, "missing.yaml")} {
		_, err := New("policy", []string{path}, parseNames)
		assert.ErrorContains(t, err, path)
	}
}

func TestAFolderIsFollowedAsItsFilesComeAndGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		first := writeDenying(t, filepath.Join(dir, "1.yaml"), "a")
		r := followPolicy(t, dir)
		writeDenying(t, filepath.Join(dir, "notes.txt"), "x")
		second := writeDenying(t, filepath.Join(dir, "2.json"), "b")
		assert.Equal(t, []string{"a", "b"}, r.deniedAfter(2))
		require.NoError(t, os.Remove(first))
		assert.Equal(t, []string{"b"}, r.deniedAfter(2))
		require.NoError(t, os.Remove(second))
		assert.Equal(t, []string{"b"}, r.deniedAfter(5), "an empty folder is an error")
		writeDenying(t, first, "c")
		assert.Equal(t, []string{"c"}, r.deniedAfter(2))
		assert.Equal(t, "policy:true policy:true policy:false policy:true ", r.results.String())
	})
}

// Kubernetes links each file through "..data", swaps that link, and then adds and removes the files' own links.
func TestAMountedFolderIsNeverReadAsHalfOldAndHalfNew(t *testing.T) {
	dir := t.TempDir()
	mount := func(version, first, second string) {
		require.NoError(t, os.Mkdir(filepath.Join(dir, version), 0o750))
		writeDenying(t, filepath.Join(dir, version, "1.yaml"), first)
		writeDenying(t, filepath.Join(dir, version, "2.yaml"), second)
		require.NoError(t, os.Symlink(version, filepath.Join(dir, "..data_tmp")))
		require.NoError(t, os.Rename(filepath.Join(dir, "..data_tmp"), filepath.Join(dir, "..data")))
	}
	mount("..old", "a", "b")
	for _, name := range []string{"1.yaml", "2.yaml"} {
		require.NoError(t, os.Symlink("..data/"+name, filepath.Join(dir, name)))
	}
	listings := 0
	followed, err := NewListed("policy", func() ([]string, error) {
		if listings++; listings == 3 { // just after the first reading
			mount("..new", "c", "d")
		}
		return listed(dir)
	}, parseNames)
	require.NoError(t, err)
	assert.Equal(t, []string{"c", "d"}, *followed.Current())
}

func TestFilesThatKeptChangingAreLoadedOnceTheyAreStill(t *testing.T) {
	name, changes := writeDenying(t, filepath.Join(t.TempDir(), "p.yaml"), "old"), 0
	followed, err := NewListed("policy", func() ([]string, error) {
		if changes > 0 {
			changes--
			writeDenying(t, name, "new"+strings.Repeat("_", changes))
		}
		return []string{name}, nil
	}, parseNames)
	require.NoError(t, err)
	changes = 3 * maxReadings
	require.ErrorContains(t, followed.Reload(), "keep changing")
	assert.Equal(t, []bool{false, true}, []bool{followed.changed(), followed.changed()})
}

func listed(paths ...string) ([]string, error) {
	files, _, err := policy.Expand(paths...)
	return files, err
}
