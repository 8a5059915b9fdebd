//go:build release && linux

package release

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// An image is the file system and the settings that a Dockerfile describes.
type image struct {
	t           *testing.T
	root        string
	user, group int
	entrypoint  []string
}

// buildImage follows the archive's Dockerfile with no Docker engine, and fails on a line that it cannot follow.
// This machine's file system stands in for an earlier stage, whose image cannot be pulled.
func buildImage(t *testing.T, unpacked string) *image {
	t.Helper()
	im, stages := &image{t: t}, map[string]bool{}
	for line := range strings.Lines(read(unpacked, "deploy", "Dockerfile")) {
		switch words := strings.Fields(line); {
		case len(words) == 0 || words[0] == "#":
		case words[0] == "FROM" && len(words) == 4 && words[2] == "AS":
			stages["--from="+words[3]] = true
		case words[0] == "FROM" && words[1] == "scratch":
			im.root = t.TempDir()
			require.NoError(t, os.Chmod(im.root, 0o755))
		case words[0] == "COPY" && len(words) == 4 && stages[words[1]]:
			im.copyFile(words[2], words[3])
		case words[0] == "COPY" && len(words) == 3:
			im.copyFile(filepath.Join(unpacked, words[1]), words[2])
		case words[0] == "USER":
			testkit.Must(fmt.Sscanf(words[1], "%d:%d", &im.user, &im.group))
		case words[0] == "ENTRYPOINT":
			require.NoError(t, json.Unmarshal([]byte(strings.TrimPrefix(line, words[0])), &im.entrypoint))
		default:
			require.FailNow(t, "the test cannot follow this line of the Dockerfile", line)
		}
	}
	require.NotZero(t, im.user, "the image runs as root")
	return im
}

// copyFile copies a folder too, as COPY does.
func (im *image) copyFile(from, to string) {
	if info := testkit.Must(os.Stat(from)); info.IsDir() {
		require.NoError(im.t, os.CopyFS(filepath.Join(im.root, to), os.DirFS(from)))
	} else {
		im.write(to, read(from), info.Mode())
	}
}

func (im *image) write(path, content string, mode os.FileMode) {
	require.NotEmpty(im.t, im.root, "no FROM scratch came first")
	path = filepath.Join(im.root, path)
	require.NoError(im.t, os.MkdirAll(filepath.Dir(path), 0o755))
	require.NoError(im.t, os.WriteFile(path, []byte(content), mode))
}

// command runs a program of the image under chroot, as the image's user, with only the given variables.
func (im *image) command(env []string, args ...string) *exec.Cmd {
	confined := &syscall.SysProcAttr{Chroot: im.root, Credential: &syscall.Credential{Uid: uint32(im.user), Gid: uint32(im.group)}}
	if os.Geteuid() != 0 { // Others may chroot only in a user namespace of their own.
		confined.Cloneflags, confined.Credential.NoSetGroups = syscall.CLONE_NEWUSER, true
		confined.UidMappings = []syscall.SysProcIDMap{{ContainerID: im.user, HostID: os.Geteuid(), Size: 1}}
		confined.GidMappings = []syscall.SysProcIDMap{{ContainerID: im.group, HostID: os.Getegid(), Size: 1}}
	}
	return &exec.Cmd{Path: args[0], Args: args, Dir: "/", Env: append([]string{"PATH=/usr/bin:/bin"}, env...), SysProcAttr: confined}
}
