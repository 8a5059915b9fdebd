//go:build release && linux

package release

import (
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

var programs = []string{"gateway", "tokentool"}

func read(path ...string) string { return string(testkit.Must(os.ReadFile(filepath.Join(path...)))) }

func TestTheArchives(t *testing.T) {
	dir := folder(t)
	own := ownArchive(t, dir)
	version := strings.TrimSuffix(strings.TrimPrefix(filepath.Base(own), prefix), thisMachine+extension)

	for _, archive := range testkit.Must(filepath.Glob(filepath.Join(dir, "*"+extension))) {
		name := filepath.Base(archive)
		t.Run(name+" has its checksum, static programs for the system in its name, and their licences", func(t *testing.T) {
			assert.Contains(t, read(dir, "SHA256SUMS"), fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(read(archive))), name))
			system, architecture, _ := strings.Cut(strings.TrimSuffix(strings.TrimPrefix(name, prefix+version+"-"), extension), "-")
			unpacked := unpack(t, archive)
			assert.Contains(t, read(unpacked, "licenses/go/LICENSE"), "The Go Authors")
			assert.FileExists(t, filepath.Join(unpacked, "licenses/github.com/prometheus/client_golang/NOTICE"))
			assert.FileExists(t, filepath.Join(unpacked, "licenses/github.com/go-jose/go-jose/v4/json/LICENSE"), "a package's own")
			for _, program := range programs {
				path := filepath.Join(unpacked, program)
				assert.Subset(t, testkit.Must(buildinfo.ReadFile(path)).Settings, []debug.BuildSetting{
					{Key: "GOOS", Value: system}, {Key: "GOARCH", Value: architecture}, {Key: "CGO_ENABLED", Value: "0"}, {Key: "-trimpath", Value: "true"},
				})
				for _, module := range testkit.Must(buildinfo.ReadFile(path)).Deps {
					if !strings.HasPrefix(module.Path, "github.com/execauth/") {
						assert.NotEmpty(t, testkit.Must(filepath.Glob(filepath.Join(unpacked, "licenses", module.Path, "LICEN[CS]E*"))), module.Path)
						assert.Contains(t, read(unpacked, "licenses/MODULES"), "\n"+module.Path+"@"+module.Version+"\n")
					}
				}
				if system == "linux" {
					file := testkit.Must(elf.Open(path))
					assert.False(t, slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }), "it needs a loader")
					require.NoError(t, file.Close())
				}
			}
		})
	}

	t.Run("the programs tell the version in the archive's name", func(t *testing.T) {
		if git, err := os.Stat(filepath.Join(rig.Root(t), ".git")); err == nil && git.IsDir() {
			assert.Regexp(t, `^v\d+\.\d+\.\d+`, version, "a clone has a version")
		}
		unpacked := unpack(t, own)
		for _, program := range programs {
			words := strings.Fields(rig.Run(t, rig.Command(t, filepath.Join(unpacked, program), "-version")))
			assert.Equal(t, []string{program, version}, []string{words[0], strings.Trim(words[1], "()")})
		}
	})

	t.Run("another build gives the same bytes", func(t *testing.T) {
		again := ownArchive(t, build(t, "TZ=Asia/Tokyo"))
		assert.Equal(t, sha256.Sum256([]byte(read(own))), sha256.Sum256([]byte(read(again))))
	})
}

func TestABadTargetIsNamedAndLeavesNoFile(t *testing.T) {
	for target, want := range map[string]string{"linux-amd64": "not a target", "linux/z80": "linux/z80"} {
		dir := t.TempDir()
		output, err := rig.Command(t, filepath.Join(rig.Root(t), ".ci", "release"), dir, target).CombinedOutput()
		assert.Error(t, err)
		assert.Contains(t, string(output), want)
		assert.Empty(t, testkit.Must(os.ReadDir(dir)))
	}
}
