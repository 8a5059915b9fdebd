//go:build unix

package gateway

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	heartbeatPath = "/execution/task-instances/" + testkit.A + "/heartbeat"
	heartbeatBody = `{"hostname":"worker-1","pid":4242}`
)

// A running is the gateway program, once it is ready.
type running struct {
	*rig.Process
	process           *os.Process
	addr, metricsAddr string
}

// start runs bin, which trusts testkit's RS256 key. env holds more of Airflow's settings.
func start(tb testing.TB, bin string, env []string, flags ...string) *running {
	tb.Helper()
	g, cmd := prepare(tb, bin, env, flags...)
	g.Process, g.process = rig.Start(tb, cmd), cmd.Process
	g.awaitReady(tb, &g.Output)
	return g
}

// startWithPipe is start for a gateway that logs to a pipe.
func startWithPipe(tb testing.TB, bin string, flags ...string) (*running, *rig.LogPipe) {
	tb.Helper()
	g, cmd := prepare(tb, bin, nil, flags...)
	log := rig.NewLogPipe(tb)
	log.Attach(cmd)
	g.Process, g.process = rig.Start(tb, cmd), cmd.Process
	g.awaitReady(tb, &log.Output)
	return g, log
}

func prepare(tb testing.TB, bin string, env []string, flags ...string) (*running, *exec.Cmd) {
	g := &running{addr: rig.FreeAddr(tb), metricsAddr: rig.FreeAddr(tb)}
	cmd := rig.Command(tb, bin, append([]string{"-addr", g.addr, "-metrics-addr", g.metricsAddr}, flags...)...)
	jwks := rig.WriteFile(tb, "jwks.json", testkit.Must(keys.MarshalJWKS(testkit.Key("RS256"))))
	cmd.Env = append(append(cmd.Env, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+jwks), env...)
	return g, cmd
}

func (g *running) awaitReady(tb testing.TB, log *testkit.Log) {
	tb.Helper()
	g.Await(tb, func() bool { return strings.Contains(log.String(), g.addr) })
	g.AwaitHTTP(tb, "http://"+g.metricsAddr+"/readyz")
}

func (g *running) metrics() string {
	return rig.Send(http.MethodGet, "http://"+g.metricsAddr+"/metrics", "", "").Body
}

func (g *running) awaitMetric(tb testing.TB, line string) {
	tb.Helper()
	g.Await(tb, func() bool { return strings.Contains(g.metrics(), "\n"+line+"\n") })
}

// taskToken returns an RS256 token of task A that lasts an hour.
func taskToken() string {
	return testkit.Sign(testkit.Key("RS256"), testkit.Claims(time.Now(), map[string]any{"exp": time.Now().Add(time.Hour).Unix()}))
}

// replace writes the content of from over the file to, in place, as a renewal script might.
func replace(tb testing.TB, to, from string) {
	tb.Helper()
	require.NoError(tb, os.WriteFile(to, testkit.Must(os.ReadFile(from)), 0o600))
}
