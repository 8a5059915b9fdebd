//go:build consumer

package manual

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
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

// versions returns the build list of the module in s's folder.
func (s shell) versions() map[string]string {
	s.t.Helper()
	all := map[string]string{}
	for line := range strings.Lines(s.run("go", "list", "-m", "-f", "{{.Path}} {{.Version}}", "all")) {
		path, version, _ := strings.Cut(strings.TrimSpace(line), " ")
		all[path] = version
	}
	return all
}

func (s shell) write(name, content string) {
	s.t.Helper()
	require.NoError(s.t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
}

func importing(packages ...string) string {
	return "package app\n\nimport _ \"" + strings.Join(packages, "\"\nimport _ \"") + "\"\n"
}

func TestImportingTheLibraryMovesNoPin(t *testing.T) {
	service := shell{t, t.TempDir(), nil}
	service.write("go.mod", `module consumer.test/app

go 1.25

require (
	github.com/go-sql-driver/mysql v1.9.0
	github.com/jackc/pgx/v5 v5.7.1
	github.com/prometheus/client_golang v1.21.1
	golang.org/x/sys v0.28.0
)
`)
	service.write("own.go", importing(
		"github.com/go-sql-driver/mysql", "github.com/jackc/pgx/v5", "github.com/prometheus/client_golang/prometheus", "golang.org/x/sys/cpu"))
	service.run("go", "mod", "tidy")
	before := service.versions()

	library := slices.DeleteFunc(strings.Fields(shell{t, rig.Root(t), nil}.run("go", "list", "./...")),
		func(pkg string) bool { return strings.Contains(pkg, "/internal/") })
	require.Contains(t, library, module+"/middleware/rest/revoke")
	service.write("library.go", importing(library...))
	service.run("go", "mod", "edit", "-replace", module+"="+rig.Root(t))
	service.run("go", "mod", "tidy")
	service.run("go", "vet", ".")

	after := service.versions()
	for path, version := range before {
		assert.Equal(t, version, after[path], path)
	}
	t.Logf("the build list grew from %d to %d modules", len(before), len(after))
	assert.LessOrEqual(t, len(after)-len(before), 10)
	assert.Equal(t, "1.25", service.run("go", "list", "-m", "-f", "{{.GoVersion}}"))
}

func TestEachExamplePassesItsTestsWhenCopiedOut(t *testing.T) {
	examples := filepath.Join(rig.Root(t), "examples")
	programs := testkit.Must(filepath.Glob(filepath.Join(examples, "*", "main.go")))
	require.Len(t, programs, 6)
	for _, program := range programs {
		name := filepath.Base(filepath.Dir(program))
		t.Run(name, func(t *testing.T) {
			user := shell{t, t.TempDir(), nil}
			require.NoError(t, os.CopyFS(user.dir, os.DirFS(filepath.Dir(program))))
			user.run("find", ".", "-name", "*.go", "-exec", "sed", "-i", "s|"+module+"/examples/"+name+"|consumer.test/app|", "{}", "+") // Its own packages move with it.
			user.write("go.mod", read(filepath.Join(examples, "go.mod")))                                                                // For its versions.
			user.run("go", "mod", "edit", "-module", "consumer.test/app", "-replace", module+"="+rig.Root(t))
			user.run("go", "mod", "tidy")
			user.run("go", "vet", "./...")
			assert.Regexp(t, `^ok\s`, user.run("go", "test", "./..."))
		})
	}
}

func TestTheProgramsInstallFromAClone(t *testing.T) {
	const install = "go install ./examples/gateway ./examples/tokentool"
	require.Contains(t, read(root+"/README.md"), install)
	bin := t.TempDir()
	clone := shell{t, rig.Root(t), []string{"GOBIN=" + bin}}
	clone.run("go", strings.Fields(install)[1:]...)
	assert.Contains(t, clone.run(filepath.Join(bin, "gateway"), "-routes"), "/heartbeat")
	assert.Contains(t, clone.run(filepath.Join(bin, "tokentool"), "-h"), "keygen")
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
