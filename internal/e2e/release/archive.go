//go:build release && unix

package release

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

const (
	prefix      = "execauth-"
	extension   = ".tar.gz"
	thisMachine = "-" + runtime.GOOS + "-" + runtime.GOARCH
)

// Unpack unpacks this machine's archive outside the checkout, and returns the folder that it holds.
func Unpack(tb testing.TB) string {
	tb.Helper()
	return unpack(tb, ownArchive(tb, folder(tb)))
}

// folder returns where the archives are.
func folder(tb testing.TB) string {
	tb.Helper()
	if built := os.Getenv("EXECAUTH_RELEASE"); built != "" {
		return built
	}
	return build(tb)
}

func build(tb testing.TB, env ...string) string {
	tb.Helper()
	dir := filepath.Join(tb.TempDir(), "a new folder")
	cmd := rig.Command(tb, filepath.Join(rig.Root(tb), ".ci", "release"), dir, runtime.GOOS+"/"+runtime.GOARCH)
	cmd.Env = append(cmd.Env, env...)
	rig.Run(tb, cmd)
	return dir
}

func ownArchive(tb testing.TB, dir string) string {
	tb.Helper()
	found, err := filepath.Glob(filepath.Join(dir, prefix+"*"+thisMachine+extension))
	require.NoError(tb, err)
	require.Len(tb, found, 1, "archives for this machine in %s", dir)
	return found[0]
}

func unpack(tb testing.TB, archive string) string {
	tb.Helper()
	dir := tb.TempDir()
	rig.Run(tb, rig.Command(tb, "tar", "-xzf", archive, "-C", dir))
	return filepath.Join(dir, strings.TrimSuffix(filepath.Base(archive), extension))
}
