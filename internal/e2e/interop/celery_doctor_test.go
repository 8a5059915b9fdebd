//go:build interop

package interop

import (
	"net"
	"regexp"
	"slices"
	"strings"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// asInAContainer runs a command where the folder $0 is read-only, and where /run is empty.
// The machine that runs the tests may have a service account or a Docker socket of its own.
const asInAContainer = `mount -t tmpfs none /run && mount --bind -o ro "$0" "$0" && exec "$@"`

// checkAWorker runs "doctor -worker -strict" with the settings under which the workers have run their tasks.
func (c *celeryCluster) checkAWorker() {
	tokentool := rig.Build(c.t, "examples/tokentool")
	doctor := func(host *airflow, airflowURL string, want ...string) {
		c.t.Helper()
		output, err := host.command("unshare", "--map-root-user", "--mount", "sh", "-c", asInAContainer, c.dags,
			tokentool, "doctor", "-worker", "-strict", "-airflow-url", airflowURL).CombinedOutput()

		var found []string // without their sources
		for _, finding := range regexp.MustCompile(`(?m)^(?:warning|cannot tell): [^(\n]*`).FindAllString(string(output), -1) {
			found = append(found, strings.TrimSpace(finding))
		}
		assert.Equal(c.t, want, slices.Compact(found), "%s", output)
		assert.Equal(c.t, len(want) == 0, err == nil, "%v: %s", err, output)
	}

	ui := rig.FreeAddr(c.t)
	host, port, _ := net.SplitHostPort(ui)
	rig.Start(c.t, c.cli("api-server", "--apps", "core", "--host", host, "--port", port, "--workers", "1")).AwaitHTTP(c.t, "http://"+ui+"/api/v2/version")
	workerWith := func(env ...string) *airflow { return c.newWorker(append(c.variablesOf(c.general), env...)...) }
	doctor(workerWith(), "http://"+ui)

	const apiIs = "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="
	doctor(workerWith(), c.api, "warning: -airflow-url")
	doctor(workerWith(apiIs+c.api+"/execution/"), "http://"+ui, "warning: [core] execution_api_server_url")
	unsealed := rig.FreeAddr(c.t)
	c.gatewayAt(unsealed)
	doctor(workerWith(apiIs+"http://"+unsealed+"/execution/"), "http://"+ui, "warning: the gateway's -seal-key")

	// The scheduler has the secrets of a stock worker, and does not trust the gateway's authority.
	doctor(c.airflow, "http://"+ui, "warning: [api_auth] jwt_secret", "warning: [core] fernet_key", "warning: [database] sql_alchemy_conn",
		"cannot tell: [core] execution_api_server_url")
}
