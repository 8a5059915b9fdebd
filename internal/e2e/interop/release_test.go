//go:build interop && release

package interop

import (
	"encoding/json"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	archive "github.com/execauth/execauth/internal/e2e/release"
	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// Every key comes from the archive's tokentool, and the worker holds none.
func TestAirflowsWorkerRunsATaskThroughAnUnpackedRelease(t *testing.T) {
	unpacked, dir := archive.Unpack(t), t.TempDir()
	tokentool := func(args ...string) []byte {
		return []byte(rig.Run(t, rig.Command(t, filepath.Join(unpacked, "tokentool"), args...)))
	}
	privateKey, sealKey := filepath.Join(dir, "key.pem"), filepath.Join(dir, "seal.key")
	tokentool("keygen", privateKey)
	tokentool("keygen", "-type", "secret", sealKey)
	jwks := rig.WriteFile(t, "jwks.json", tokentool("jwks", privateKey))

	server := newAirflow(t, slices.Concat(algorithmVariables("EdDSA"), []string{
		"AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH=" + privateKey, "AIRFLOW_VAR_REGION=eu", "AIRFLOW_CONN_PG=postgres://db",
	})...)
	upstream := server.startAPIServer("", "--apps", "execution")
	server.seed()

	addr, probes := rig.FreeAddr(t), rig.FreeAddr(t)
	policy := rig.WriteFile(t, "policy.yaml", []byte(`dags: {etl: {grants: {"connections:read": [pg], "variables:read": [region]}}}`))
	cmd := rig.Command(t, filepath.Join(unpacked, "gateway"),
		"-addr", addr, "-metrics-addr", probes, "-upstream", upstream, "-policy", policy, "-seal-key", sealKey, "-audit")
	cmd.Dir, cmd.Env = unpacked, append(cmd.Env, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+jwks)
	gateway := rig.Start(t, cmd)
	gateway.AwaitHTTP(t, "http://"+probes+"/readyz")

	var workload json.RawMessage
	server.script("workload.py", testkit.A, &workload)
	worker := newAirflow(t, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://"+addr+"/execution/",
		"AIRFLOW__CORE__DAGS_FOLDER="+testkit.Must(filepath.Abs("testdata")), "TASK_SECONDS=0")
	supervisor := worker.command(filepath.Join(worker.bin, "python"),
		"-m", "airflow.sdk.execution_time.execute_workload", "--json-path", rig.WriteFile(t, "workload.json", workload))
	require.NoError(t, rig.Start(t, supervisor).Wait(4*time.Minute))

	var state string
	require.NoError(t, server.openDatabase().QueryRow("SELECT state FROM task_instance WHERE task_id = 'load'").Scan(&state))
	assert.Equal(t, "success", state)
	reader := strings.TrimSpace(rig.Run(t, server.command(filepath.Join(unpacked, "tokentool"), "mint", "-sub", testkit.A)))
	result := rig.Send(http.MethodGet, upstream+"/execution/xcoms/etl/r1/load/return_value", reader, "").Body
	assert.JSONEq(t, `{"key": "return_value", "value": {"region": "eu", "host": "db"}}`, result)
	assert.Regexp(t, `outcome=allowed .* resource=pg`, gateway.Output.String())
	assert.NotContains(t, gateway.Output.String(), "outcome=refused")
}
