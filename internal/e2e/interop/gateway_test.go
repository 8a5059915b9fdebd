//go:build interop

package interop

import (
	"database/sql"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestAirflowRunsDagsThroughTheGateway(t *testing.T) {
	key, variable := keyFor(t, "EdDSA")
	addr := rig.FreeAddr(t)
	a := newAirflow(t, variable,
		"AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://"+addr+"/execution/",
		"AIRFLOW__CORE__EXECUTOR=LocalExecutor", "AIRFLOW__CORE__PARALLELISM=2",
		"AIRFLOW__CORE__DAGS_FOLDER="+filepath.Dir(rig.WriteFile(t, "dags.py", testkit.Must(os.ReadFile("testdata/gateway_dags.py")))),
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=15", "AIRFLOW__API_AUTH__JWT_LEEWAY=5",
		"AIRFLOW__SCHEDULER__ENABLE_HEALTH_CHECK=False",
	)
	upstream := a.startAPIServer("")
	// In the database: a worker would read AIRFLOW_CONN_* from its own environment.
	rig.Run(t, a.cli("connections", "import", rig.WriteFile(t, "connections.json",
		[]byte(`{"warehouse": "generic://warehouse.invalid", "prod_db": "generic://prod.invalid"}`))))
	gateway := startGatewayProgram(t, addr, upstream, "", publicKeysOnly(t, key), "-audit")

	rig.Start(t, a.cli("dag-processor"))
	scheduler := rig.Start(t, a.cli("scheduler", "--skip-serve-logs")) // The log server would listen on every interface.
	db := testkit.Must(sql.Open("sqlite", filepath.Join(a.home, "airflow.db")+"?_pragma=busy_timeout(30000)"))
	defer db.Close()
	query := func(statement string) (value string) {
		require.NoError(t, db.QueryRow(statement).Scan(&value))
		return value
	}
	scheduler.Await(t, func() bool {
		time.Sleep(time.Second)
		return query(`SELECT count(*) FROM dag_run WHERE state IN ('success', 'failed')`) == "2"
	})
	_ = scheduler.Stop() // Its exit status is not at issue.

	assert.Equal(t, "success", query(`SELECT state FROM dag_run WHERE dag_id = 'allowed'`))
	assert.Equal(t, "failed", query(`SELECT state FROM task_instance WHERE dag_id = 'denied'`))
	assert.Regexp(t, `outcome=allowed .* resource=warehouse`, gateway.Output.String())
	assert.Regexp(t, `outcome=refused reason=forbidden .* resource=prod_db`, gateway.Output.String())

	// docs/gateway.md warns of this.
	t.Run("Airflow keeps grants at a reissue and drops them at the exchange", func(t *testing.T) {
		id := query(`UPDATE task_instance SET state = 'queued' WHERE dag_id = 'denied' RETURNING id`)
		id = testkit.Must(uuid.Parse(id)).String()
		successor := func(scope, method, path, body string) map[string]any {
			claims := map[string]any{"sub": id, "scope": scope, "exp": time.Now().Unix() + 25, "grants": map[string]any{}}
			token := testkit.Sign(key, testkit.Claims(time.Now(), claims))
			header, _ := callExecutionAPI(t, method, "http://"+addr+"/execution"+path, body, token, "2026-06-30")
			require.NotEmpty(t, header.Get("Refreshed-API-Token"), path)
			assert.Equal(t, "no-store", header.Get("Cache-Control"))
			_, claims = testkit.Peek(header.Get("Refreshed-API-Token"))
			return claims
		}
		assert.Contains(t, successor("execution", http.MethodGet, "/dags/denied", ""), "grants")
		assert.NotContains(t, successor("workload", http.MethodPatch, "/task-instances/"+id+"/run", startTaskBody), "grants")
	})
}

func TestNoSpellingThatAirflowAcceptsGetsPastThePolicy(t *testing.T) {
	const base, value = "/airflow", "the-denied-value"
	key, variable := keyFor(t, "EdDSA")
	upstream := newAirflow(t, variable, "AIRFLOW_CONN_PROD_DB=generic://"+value,
		"AIRFLOW_VAR_PASSWORD="+value, "AIRFLOW_VAR_KEYS="+value, "AIRFLOW_VAR_REGION=eu").startAPIServer(base)
	addr := rig.FreeAddr(t)
	startGatewayProgram(t, addr, upstream, base, publicKeysOnly(t, key))
	token := testkit.Sign(key, testkit.Claims(time.Now(), nil))
	get := func(server, path string) string {
		_, body := callExecutionAPI(t, http.MethodGet, server+base+"/execution"+path, "", token, "2025-04-11")
		return body
	}

	assert.JSONEq(t, `{"key": "region", "value": "eu"}`, get("http://"+addr, "/variables/region"))
	for _, path := range []string{
		"/connections/prod_db", "/connections/PROD_db", "/connections/%70rod_db", "/connections%2Fprod_db", "/connections/prod_db/",
		"/variables/password", "//variables/password%0A", "/variables/pa%C3%9Fword", "/variables/pa%C5%BFsword", "/variables/keys",
	} {
		assert.Contains(t, get(upstream, path), value, "Airflow itself does not accept %s, so the case proves nothing", path)
		assert.Regexp(t, "Ambiguous path|does not have access", get("http://"+addr, path), path)
	}
}

// publicKeysOnly returns the variable that trusts key and cannot sign with it.
func publicKeysOnly(tb testing.TB, key *keys.Key) string {
	tb.Helper()
	return "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL=" + rig.WriteFile(tb, "jwks.json", testkit.Must(keys.MarshalJWKS(key)))
}

// startGatewayProgram gives the gateway a home of its own, so that keyVariable is all that it knows of keys.
func startGatewayProgram(tb testing.TB, addr, upstream, basePath, keyVariable string, flags ...string) *rig.Process {
	tb.Helper()
	policy := rig.WriteFile(tb, "policy.json", []byte(`{"deny": {"connections": ["prod_*"], "variables": ["password", "keys"]}}`))
	cmd := rig.Command(tb, rig.Build(tb, "examples/gateway"), append(flags, "-addr", addr, "-upstream", upstream, "-policy", policy)...)
	cmd.Env = append(cmd.Env, keyVariable, "AIRFLOW__API__BASE_URL="+upstream+basePath)
	gateway := rig.Start(tb, cmd)
	gateway.AwaitHTTP(tb, "http://"+addr+basePath+"/execution/health")
	return gateway
}

// callExecutionAPI returns the headers and body of the answer.
func callExecutionAPI(t *testing.T, method, url, body, token, apiVersion string) (http.Header, string) {
	t.Helper()
	req := testkit.Must(http.NewRequest(method, url, strings.NewReader(body)))
	req.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
	req.Header.Set("Airflow-API-Version", apiVersion)
	resp, err := (&http.Client{Timeout: time.Minute}).Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	return resp.Header, string(testkit.Must(io.ReadAll(resp.Body)))
}
