//go:build interop

package interop

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// release names the file in requirements/ that the tests run against.
var release = cmp.Or(os.Getenv("EXECAUTH_AIRFLOW"), "3.3.2")

var installing sync.Mutex

// virtualenv installs a file of requirements/, unless an earlier run has, and returns where.
func virtualenv(name string) (string, error) {
	installing.Lock()
	defer installing.Unlock()
	file := filepath.Join("requirements", name+".txt")
	requirements, err := os.ReadFile(file)
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "execauth", fmt.Sprintf("airflow-%.6x", sha256.Sum256(requirements)))
	complete := filepath.Join(dir, "complete")
	if _, err := os.Stat(complete); err == nil {
		return dir, nil
	}
	for _, step := range [][]string{
		{cmp.Or(os.Getenv("EXECAUTH_PYTHON"), "python3"), "-m", "venv", "--clear", dir},
		{filepath.Join(dir, "bin", "pip"), "install", "--quiet", "--no-deps", "-r", file},
	} {
		if out, err := exec.Command(step[0], step[1:]...).CombinedOutput(); err != nil {
			return "", fmt.Errorf("%q: %w\n%s", step, err, out)
		}
	}
	return dir, os.WriteFile(complete, nil, 0o600)
}

const adasPassword = "correct horse"

// An airflow is one deployment: a home folder, and variables that our programs get too.
type airflow struct {
	t    testing.TB
	bin  string
	home string
	env  []string
}

func newAirflow(t testing.TB, env ...string) *airflow {
	t.Helper()
	return newAirflowOf(t, release, env...)
}

// newAirflowOf is newAirflow for a named file of requirements/.
func newAirflowOf(t testing.TB, requirements string, env ...string) *airflow {
	t.Helper()
	dir, err := virtualenv(requirements)
	require.NoError(t, err, "Airflow could not be installed")
	a := &airflow{t: t, bin: filepath.Join(dir, "bin"), home: t.TempDir()}
	a.env = append([]string{
		"AIRFLOW_HOME=" + a.home,
		"PATH=" + a.bin + string(os.PathListSeparator) + os.Getenv("PATH"),
		"PYTHONDONTWRITEBYTECODE=1",
		"AIRFLOW__CORE__LOAD_EXAMPLES=False",
		// Otherwise Airflow makes up a password, and logs it.
		"AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS=ada:admin",
		"AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE=" + rig.WriteFile(t, "passwords.json", []byte(`{"ada": "`+adasPassword+`"}`)),
	}, env...)
	return a
}

// command runs any program under the deployment's variables.
func (a *airflow) command(program string, args ...string) *exec.Cmd {
	cmd := rig.Command(a.t, program, args...)
	cmd.Env = append(cmd.Env, a.env...)
	return cmd
}

func (a *airflow) cli(args ...string) *exec.Cmd {
	return a.command(filepath.Join(a.bin, "airflow"), args...)
}

// script runs a helper from testdata. It gets in as JSON on standard input, and
// writes out as JSON to the file named by its argument, since Airflow logs to standard output.
func (a *airflow) script(name string, in, out any) {
	a.t.Helper()
	input, err := json.Marshal(in)
	require.NoError(a.t, err)
	result := filepath.Join(a.t.TempDir(), "result.json")
	cmd := a.command(filepath.Join(a.bin, "python"), filepath.Join("testdata", name), result)
	cmd.Stdin = bytes.NewReader(input)
	rig.Run(a.t, cmd)

	output, err := os.ReadFile(result)
	require.NoError(a.t, err)
	require.NoError(a.t, json.Unmarshal(output, out))
}

// startAPIServer migrates the database, starts Airflow's API server and returns its URL.
func (a *airflow) startAPIServer(basePath string) string {
	a.t.Helper()
	rig.Run(a.t, a.cli("db", "migrate"))
	addr := rig.FreeAddr(a.t)
	host, port, err := net.SplitHostPort(addr)
	require.NoError(a.t, err)
	cmd := a.cli("api-server", "--host", host, "--port", port, "--workers", "1")
	cmd.Env = append(cmd.Env, "AIRFLOW__API__BASE_URL=http://"+addr+basePath)
	rig.Start(a.t, cmd).AwaitHTTP(a.t, "http://"+addr+basePath+"/execution/health")
	return "http://" + addr
}
