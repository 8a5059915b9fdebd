//go:build interop

package interop

import (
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

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// From 3.3, TLS is mutual on both sides. Older releases get as much of it as they have settings for.
func TestAirflowRunsDagsThroughTheGateway(t *testing.T) {
	key, variable := keyFor(t, "EdDSA")
	addr, workers, servers := rig.FreeAddr(t), rig.NewAuthority(t), rig.NewAuthority(t)
	front, back, worker := workers.Issue("gateway"), servers.Issue("gateway"), workers.Issue("worker")
	a := newAirflow(t, append(algorithmVariables("EdDSA"), variable,
		"AIRFLOW__CORE__EXECUTION_API_SERVER_URL=https://"+addr+"/execution/",
		"AIRFLOW__CORE__EXECUTOR=LocalExecutor", "AIRFLOW__CORE__PARALLELISM=2",
		"AIRFLOW__CORE__DAGS_FOLDER="+filepath.Dir(rig.WriteFile(t, "dags.py", testkit.Must(os.ReadFile("testdata/gateway_dags.py")))),
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=15", "AIRFLOW__API_AUTH__JWT_LEEWAY=5",
		"AIRFLOW__SCHEDULER__ENABLE_HEALTH_CHECK=False",
	)...)
	flags := []string{"-audit", "-tls-cert", front.CertFile, "-tls-key", front.KeyFile, "-policy", denyingPolicy(t)}
	workerEnv := []string{"AIRFLOW__API__SSL_CERT=" + workers.File}
	var serverEnv []string
	if a.atLeast("3.3") {
		workerEnv = []string{"AIRFLOW__API__SSL_CA_FILE=" + workers.File}
		serverEnv = []string{"AIRFLOW__API__SSL_CA_FILE=" + servers.File, "AIRFLOW__API__SSL_CERT_REQS=required"}
	}
	if a.atLeast("3.2") {
		workerEnv = append(workerEnv, "AIRFLOW__API__CLIENT_SSL_CERT="+worker.CertFile, "AIRFLOW__API__CLIENT_SSL_KEY="+worker.KeyFile)
		flags = append(flags, "-client-ca", workers.File)
	}
	upstream := a.startAPIServerTLS("", servers, serverEnv...)
	// In the database: a worker would read AIRFLOW_CONN_* from its own environment.
	rig.Run(t, a.cli("connections", "import", rig.WriteFile(t, "connections.json",
		[]byte(`{"warehouse": "generic://warehouse.invalid", "prod_db": "generic://prod.invalid"}`))))
	gateway := runGateway(t, addr, []string{
		publicKeysOnly(t, key), "AIRFLOW__API__SSL_CA_FILE=" + servers.File,
		"AIRFLOW__API__CLIENT_SSL_CERT=" + back.CertFile, "AIRFLOW__API__CLIENT_SSL_KEY=" + back.KeyFile,
	}, append(flags, "-upstream", upstream)...)
	if a.atLeast("3.3") {
		assert.Zero(t, rig.SendWith(servers.Client(worker), http.MethodGet, upstream+"/execution/health", "", "").Status, "a worker went round the gateway")
		assert.Zero(t, rig.SendWith(workers.Client(), http.MethodGet, "https://"+addr+"/execution/health", "", "").Status, "a stranger got in")
	}

	a.env = append(a.env, workerEnv...)
	rig.Start(t, a.cli("dag-processor"))
	scheduler := rig.Start(t, a.cli("scheduler", "--skip-serve-logs")) // The log server would listen on every interface.
	db := a.openDatabase()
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
	assert.Equal(t, "failed", query(`SELECT state FROM task_instance WHERE task_id = 'read_denied_connection'`))
	refused := "failed"
	if strings.HasPrefix(a.release, "3.1.") { // Its SDK takes every error to mean that there is no such variable.
		refused = "success"
	}
	assert.Equal(t, refused, query(`SELECT state FROM task_instance WHERE task_id = 'read_denied_variable'`))
	assert.Equal(t, refused, query(`SELECT state FROM task_instance WHERE task_id = 'read_ambiguous_variable'`))
	assert.Equal(t, 1, strings.Count(gateway.Output.String(), "Ambiguous path"))
	assert.Equal(t, 1, strings.Count(gateway.Output.String(), "reason=forbidden method=GET route=/execution/variables/"))
	assert.Regexp(t, `outcome=allowed .* resource=warehouse`, gateway.Output.String())
	assert.Regexp(t, `outcome=refused reason=forbidden .* resource=prod_db`, gateway.Output.String())

	if !a.atLeast("3.2") { // There is no exchange.
		return
	}
	// docs/gateway.md warns of this.
	t.Run("Airflow keeps grants at a reissue and drops them at the exchange", func(t *testing.T) {
		id := query(`UPDATE task_instance SET state = 'queued' WHERE task_id = 'read_denied_connection' RETURNING id`)
		id = testkit.Must(uuid.Parse(id)).String()
		successor := func(scope, method, path, body string) map[string]any {
			claims := map[string]any{"sub": id, "scope": scope, "exp": time.Now().Unix() + 25, "grants": map[string]any{}}
			token := testkit.Sign(key, testkit.Claims(time.Now(), claims))
			header := rig.SendWith(workers.Client(worker), method, "https://"+addr+"/execution"+path, token, body).Header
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
	env := append(algorithmVariables("EdDSA"), variable, "AIRFLOW_CONN_PROD_DB=generic://"+value, "AIRFLOW_CONN_/PROD/DB=generic://"+value, "AIRFLOW_VAR_REGION=eu",
		"AIRFLOW__SECRETS__BACKEND=gateway_backend.FolderBackend", "PYTHONPATH="+testkit.Must(filepath.Abs("testdata")),
		"SECRETS_FOLDER="+filepath.Dir(rig.WriteFile(t, "in_folder", []byte(value))))
	for _, name := range []string{"PASSWORD", "KEYS", "/PROD/DB/URL", "S3://B/K", "SECRET_%"} {
		env = append(env, "AIRFLOW_VAR_"+name+"="+value)
	}
	a := newAirflow(t, env...)
	upstream := a.startAPIServer(base)
	addr := rig.FreeAddr(t)
	startGatewayProgram(t, addr, upstream, base, publicKeysOnly(t, key))
	token := testkit.Sign(key, testkit.Claims(time.Now(), nil))
	get := func(server, path string) string {
		return getVerbatim(t, server, base+"/execution"+path, token)
	}

	assert.JSONEq(t, `{"key": "region", "value": "eu"}`, get("http://"+addr, "/variables/region"))
	paths := []string{
		"/connections/prod_db", "/connections/PROD_db", "/connections/%70rod_db", "/connections%2Fprod_db",
		"/variables/password", "/variables/pa%C3%9Fword", "/variables/pa%C5%BFsword", "/variables/keys",
		"/variables/secret_%", "/variables/secret_%25", "/variables/%73ecret_%", "/variables/in_folder",
	}
	if a.atLeast("3.1") { // 3.0 routes no key that has a slash.
		paths = append(paths, "//variables/password%0A",
			"/variables//prod/db/url", "/variables/%2FPROD%2Fdb/url", "/variables/s3://b/k", "/variables/S3:%2F%2Fb/k",
			"/variables//in_folder", "/variables/in_folder/", "/variables///in_folder//", "/variables/%2e/in_folder")
	}
	if a.atLeast("3.4") { // A connection's id is the rest of the path.
		paths = append(paths, "/connections//prod/db", "/connections/%2FPROD%2Fdb", "/connections/in_folder/", "/connections/%2Fin_folder")
	} else {
		paths = append(paths, "/connections/prod_db/")
	}
	for _, path := range paths {
		assert.Contains(t, get(upstream, path), value, "Airflow itself does not accept %s, so the case proves nothing", path)
		assert.Regexp(t, "Ambiguous path|does not have access", get("http://"+addr, path), path)
	}
}

// publicKeysOnly returns the variable that trusts key and cannot sign with it.
func publicKeysOnly(tb testing.TB, key *keys.Key) string {
	tb.Helper()
	return "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL=" + rig.WriteFile(tb, "jwks.json", testkit.Must(keys.MarshalJWKS(key)))
}

func denyingPolicy(tb testing.TB) string {
	tb.Helper()
	return rig.WriteFile(tb, "policy.json", []byte(`{"deny": {
		"connections": ["prod_*", "/prod/db", "in_folder"],
		"variables": ["password", "keys", "secret_*", "in_folder", "/prod/db/url", "s3://b/*"]
	}}`))
}

// startGatewayProgram runs a gateway over plain HTTP, under denyingPolicy.
func startGatewayProgram(tb testing.TB, addr, upstream, basePath, keyVariable string) {
	tb.Helper()
	env := []string{keyVariable, "AIRFLOW__API__BASE_URL=" + upstream + basePath}
	runGateway(tb, addr, env, "-upstream", upstream, "-policy", denyingPolicy(tb))
}

// runGateway gives the gateway a home of its own, so that env is all that it knows of Airflow's settings.
func runGateway(tb testing.TB, addr string, env []string, flags ...string) *rig.Process {
	tb.Helper()
	probes := rig.FreeAddr(tb)
	cmd := rig.Command(tb, rig.Build(tb, "examples/gateway"), append(flags, "-addr", addr, "-metrics-addr", probes)...)
	cmd.Env = append(cmd.Env, env...)
	gateway := rig.Start(tb, cmd)
	gateway.Await(tb, func() bool { return strings.Contains(gateway.Output.String(), addr) })
	gateway.AwaitHTTP(tb, "http://"+probes+"/readyz")
	return gateway
}

// getVerbatim sends path byte for byte, follows any redirect, and returns the body of the answer.
func getVerbatim(t *testing.T, server, path, token string) string {
	t.Helper()
	req := testkit.Must(http.NewRequest(http.MethodGet, server, nil))
	req.URL.Opaque = path
	req.Header.Set("Authorization", "Bearer "+token)
	req.Header.Set("Airflow-API-Version", "2025-04-11")
	resp, err := (&http.Client{Timeout: time.Minute}).Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	return string(testkit.Must(io.ReadAll(resp.Body)))
}
