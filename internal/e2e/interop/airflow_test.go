//go:build interop

package interop

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// release names the file in requirements/ that the tests run against.
var release = cmp.Or(os.Getenv("EXECAUTH_AIRFLOW"), "3.3.2")

const adasPassword = "correct horse"

// An airflow is one deployment: a home folder, and variables that our programs get too.
type airflow struct {
	t       testing.TB
	release string // such as "3.2.2"
	bin     string
	home    string
	env     []string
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
	a := &airflow{t: t, release: installedRelease(t, dir), bin: filepath.Join(dir, "bin"), home: t.TempDir()}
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

// atLeast reports whether the deployment's release is oldest, such as "3.2", or a later one.
func (a *airflow) atLeast(oldest string) bool { return releaseAtLeast(a.release, oldest) }

// releaseAtLeast counts a pre-release, such as 3.4.0b2, as the release that it leads to.
func releaseAtLeast(release, oldest string) bool {
	numbers := func(text string) (parts []int) {
		for part := range strings.SplitSeq(regexp.MustCompile(`^\d+(\.\d+)*`).FindString(text), ".") {
			parts = append(parts, testkit.Must(strconv.Atoi(part)))
		}
		return parts
	}
	return slices.Compare(numbers(release), numbers(oldest)) >= 0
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
// The flags are those of "airflow api-server", such as "--apps", "execution".
func (a *airflow) startAPIServer(basePath string, flags ...string) string {
	a.t.Helper()
	return a.serve("http", &http.Client{Timeout: time.Minute}, basePath, flags)
}

// startAPIServerTLS is startAPIServer with a certificate from ca. The variables
// are the API server's alone, since the Task SDK reads some of the same names.
func (a *airflow) startAPIServerTLS(basePath string, ca *rig.Authority, env ...string) string {
	a.t.Helper()
	cert := ca.Issue("api-server")
	env = append([]string{"AIRFLOW__API__SSL_CERT=" + cert.CertFile, "AIRFLOW__API__SSL_KEY=" + cert.KeyFile}, env...)
	return a.serve("https", ca.Client(ca.Issue("health check")), basePath, nil, env...)
}

func (a *airflow) serve(scheme string, client *http.Client, basePath string, flags []string, env ...string) string {
	a.t.Helper()
	a.migrate()
	addr := rig.FreeAddr(a.t)
	host, port, err := net.SplitHostPort(addr)
	require.NoError(a.t, err)
	url := scheme + "://" + addr
	cmd := a.cli(append([]string{"api-server", "--host", host, "--port", port, "--workers", "1"}, flags...)...)
	cmd.Env = append(append(cmd.Env, "AIRFLOW__API__BASE_URL="+url+basePath), env...)
	rig.Start(a.t, cmd).Await(a.t, func() bool {
		return rig.SendWith(client, http.MethodGet, url+basePath+"/execution/health", "", "").Status == http.StatusOK
	})
	return url
}
