//go:build consumer

package manual

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
)

const module = "github.com/execauth/execauth"

// A shell runs commands in one folder, with more variables.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func (s shell) run(program string, args ...string) string {
	s.t.Helper()
	cmd := rig.Command(s.t, program, args...)
	cmd.Dir, cmd.Env = s.dir, append(cmd.Env, s.env...)
	return strings.TrimSpace(rig.Run(s.t, cmd))
}

func consume(t *testing.T, env []string, depend ...string) {
	t.Helper()
	user := shell{t, filepath.Dir(rig.WriteFile(t, "main.go", []byte(read("testdata/main.go")))), env}
	user.run("go", "mod", "init", "consumer.test/app")
	user.run("go", depend...)
	user.run("go", "mod", "tidy")
	assert.Equal(t, `200 VERSION_7 true
403 {"detail":"Token type 'workload' not allowed for this endpoint. Allowed types: execution"}`, user.run("go", "run", "."))
	assert.NotRegexp(t, "sqlite|pgx|prometheus|chromedp", read(filepath.Join(user.dir, "go.mod")))
}

func TestAnotherModuleUsesAClone(t *testing.T) {
	consume(t, nil, "mod", "edit", "-replace", module+"="+rig.Root(t))
}

func TestAnotherModuleUsesAGitURL(t *testing.T) {
	// A new repository, so that what is tested is the files as they are now.
	repo := t.TempDir()
	here := shell{t, rig.Root(t), nil}
	here.run("git", "init", "--quiet", "--bare", "--initial-branch", "main", repo)
	here.env = []string{"GIT_DIR=" + repo, "GIT_WORK_TREE=" + here.dir}
	here.run("git", "add", "--all")
	here.run("git", "-c", "user.name=test", "-c", "user.email=test@consumer.test", "-c", "commit.gpgsign=false", "commit", "--quiet", "--message", "Snapshot")

	consume(t, []string{
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module, "GIT_ALLOW_PROTOCOL=file",
		"GOPRIVATE=" + module,
		// A module cache of its own, filled from the real one, which thus never holds the snapshot.
		"GOMODCACHE=" + t.TempDir(), "GOFLAGS=-modcacherw -buildvcs=false -trimpath", "GOSUMDB=off",
		"GOPROXY=file://" + here.run("go", "env", "GOMODCACHE") + "/cache/download," + here.run("go", "env", "GOPROXY"),
	}, "get", module+"@main")
}
