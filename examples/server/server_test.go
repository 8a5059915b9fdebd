package main

import (
	"cmp"
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const (
	secretVariable = "AIRFLOW__API_AUTH__JWT_SECRET=" + testSecret
	password       = "correct horse"
	taskA          = "/execution/task-instances/" + idA
	runner         = `{"hostname": "h", "pid": 1}`
	refreshed      = "Refreshed-API-Token"
)

type claims = tiToken.Claims

// taskToken returns a token for task A, unless c names another.
func taskToken(t *testing.T, c claims) string {
	t.Helper()
	c.Subject = cmp.Or(c.Subject, idA)
	return tokentest.New(t, tokentest.WithSecret(testSecret)).Token(c)
}

func serveTestData(t *testing.T, env ...string) string {
	t.Helper()
	return serveWith(t, options{}, env...)
}

func serveWith(t *testing.T, opts options, env ...string) string {
	t.Helper()
	settings, err := config.Load(t.Context(), config.Options{Environ: append(env, "AIRFLOW_HOME="+t.TempDir()), Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(settings.Close)
	handler, stop, err := newHandler(settings, must(loadData("testdata/data.json")), nil, opts)
	require.NoError(t, err)
	t.Cleanup(stop)
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

type step struct {
	method, path, token, body string
	status                    int
	has                       string // in the body
	newToken                  bool
}

func play(t *testing.T, url string, steps []step) {
	t.Helper()
	for i, s := range steps {
		reply := send(s.method, url+s.path, s.token, s.body)
		assert.Equal(t, s.status, reply.Status, "step %d: %s %s: %s", i, s.method, s.path, reply.Body)
		assert.Contains(t, reply.Body, s.has, "step %d", i)
		assert.Equal(t, s.newToken, reply.Header.Get(refreshed) != "", "step %d", i)
	}
}

func TestATaskRunsEndsAndIsThenNotRenewed(t *testing.T) {
	workload, young, old := taskToken(t, claims{Scope: tiToken.ScopeWorkload}), taskToken(t, claims{}), taskToken(t, claims{NotAfter: time.Now().Add(25 * time.Second)})
	play(t, serveTestData(t, secretVariable), []step{
		{"GET", "/execution/health", "", "", 200, "healthy", false},
		{"GET", "/execution/health/ping", "", "", 200, `"failing":{}`, false},
		{"PUT", taskA + "/heartbeat", young, runner, 409, "not_running", false},
		{"PATCH", taskA + "/run", workload, "{", 422, "invalid_request", false},
		{"PATCH", "/execution/task-instances/" + idUnknown + "/run", taskToken(t, claims{Scope: tiToken.ScopeWorkload, Subject: idUnknown}), runner, 404, "not_found", false},
		{"PATCH", taskA + "/run", workload, runner, 200, `"dag_id":"etl"`, true},
		{"PATCH", taskA + "/run", workload, runner, 200, "dag_run", true},
		{"PATCH", taskA + "/run", workload, `{"hostname": "h", "pid": 2}`, 409, `"previous_state":"running"`, false},
		{"PUT", taskA + "/heartbeat", workload, runner, 403, "Token type 'workload'", false},
		{"PUT", "/execution/task-instances/" + idB + "/heartbeat", young, runner, 403, "does not match", false},
		{"PUT", taskA + "/heartbeat", young, `{"hostname": "other", "pid": 1}`, 409, "running_elsewhere", false},
		{"PUT", taskA + "/heartbeat", old, runner, 204, "", true},
		{"PUT", taskA + "/rtif", young, `{"op_args": []}`, 201, "", false},
		{"POST", taskA + "/heartbeat", young, runner, 405, "Method Not Allowed", false},
		{"GET", "/execution/unknown", young, "", 404, "Not Found", false},
		{"PATCH", taskA + "/state", young, `{"state": "queued"}`, 422, "success", false},
		{"PATCH", taskA + "/state", old, `{"state": "success"}`, 204, "", false},
		{"PATCH", taskA + "/state", young, `{"state": "success"}`, 200, "", false},
		{"PATCH", taskA + "/state", young, `{"state": "failed"}`, 409, `"previous_state":"success"`, false},
		{"PATCH", taskA + "/run", workload, runner, 409, "invalid_state", false},
		{"GET", "/execution/variables/region", old, "", 200, "eu", false},
	})
}

func TestResourcesObeyGrantsAndTeams(t *testing.T) {
	plain, teamB := taskToken(t, claims{}), taskToken(t, claims{Team: "b"})
	narrow := taskToken(t, claims{Grants: tiToken.Grants{"variables:read": {"re*"}, "connections:read": {"pg"}, "xcoms:read": {"etl"}}})
	const v, c, x = "/execution/variables/", "/execution/connections/", "/execution/xcoms/"
	play(t, serveTestData(t, secretVariable), []step{
		{"GET", v + "region", "", "", 401, "Missing auth token", false},
		{"PUT", v + "a//b", plain, `{"val": "new"}`, 201, "", false},
		{"PUT", v + "a//b", plain, `{"value": "lost"}`, 422, "val", false},
		{"GET", v + "a//b", plain, "", 200, `{"key":"a//b","value":"new"}`, false},
		{"GET", v + "keys", plain, "", 200, `["a//b","region"]`, false},
		{"GET", v + "keys?offset=1&limit=5", teamB, "", 200, `["region","salary"],"total_entries":3`, false},
		{"GET", v + "keys", narrow, "", 200, `["region"]`, false},
		{"GET", v + "a//b", narrow, "", 403, "", false},
		{"GET", v + "missing", narrow, "", 403, "", false},
		{"GET", v + "remote", narrow, "", 404, "not_found", false},
		{"PUT", v + "region", narrow, `{"val": "us"}`, 403, "", false},
		{"DELETE", v + "region", narrow, "", 403, "", false},
		{"GET", v + "region", narrow, "", 200, "eu", false},
		{"GET", v + "salary", plain, "", 403, "", false},
		{"DELETE", v + "salary", plain, "", 403, "", false},
		{"DELETE", v + "salary", teamB, "", 204, "", false},
		{"PUT", v + "salary", plain, `{"val": "low"}`, 403, "", false},

		{"GET", c + "pg", narrow, "", 200, `"conn_id":"pg","conn_type":"postgres","host":"db"`, false},
		{"GET", c + "team%2Fdb", plain, "", 200, `"conn_id":"team/db"`, false},
		{"GET", c + "%2Fprod%2Fdb", plain, "", 200, `"conn_id":"/prod/db"`, false},
		{"GET", c + "team%2Fdb", narrow, "", 403, "", false},
		{"GET", c + "missing", plain, "", 404, "", false},
		{"GET", c + "missing", narrow, "", 403, "", false},
		{"GET", c + "bank", plain, "", 403, "", false},
		{"GET", c + "bank", teamB, "", 200, `"extra":null}`, false},

		{"POST", x + "etl/r1/load/k", narrow, "1", 403, "", false},
		{"POST", x + "etl/r1/load/k", plain, `{"rows": 3}`, 201, "", false},
		{"GET", x + "etl/r1/load/k", narrow, "", 200, `{"key":"k","value":{"rows":3}}`, false},
		{"GET", x + "etl/r1/load/k/slice", narrow, "", 200, `[{"rows":3}]`, false},
		{"GET", x + "etl/r1/load/k?map_index=0", narrow, "", 404, "", false},
		{"GET", x + "other/r1/load/k", narrow, "", 403, "", false},
		{"POST", x + "payroll/r1/pay/k", teamB, "", 201, "", false},
		{"GET", x + "payroll/r1/pay/k", plain, "", 403, "", false},
		{"GET", x + "payroll/r1/pay/k/slice", plain, "", 403, "", false},
		{"DELETE", x + "payroll/r1/pay/k", plain, "", 403, "", false},
		{"DELETE", x + "payroll/r1/pay/k", teamB, "", 200, "", false},
		{"GET", x + "payroll/r1/pay/k", teamB, "", 404, "", false},
	})
}

func TestAPlainTokenUsesOnlyItsOwnTeamsXComs(t *testing.T) {
	const xcom = "/execution/xcoms/payroll/r1/pay/k"
	play(t, serveTestData(t, secretVariable), []step{
		{"POST", xcom, taskToken(t, claims{Subject: idB}), "1", 201, "", false},
		{"GET", xcom, taskToken(t, claims{Subject: idB, Team: "a"}), "", 403, "", false},
		{"GET", xcom, taskToken(t, claims{}), "", 403, "", false},
		{"GET", "/execution/connections/bank", taskToken(t, claims{Subject: idB}), "", 403, "", false},
	})
}

func TestAMappedTasksXComsReadAsASequence(t *testing.T) {
	url, token := serveTestData(t, secretVariable)+"/execution/xcoms/etl/r1/load/k", taskToken(t, claims{})
	for _, i := range []string{"2", "0", "1"} {
		send("POST", url+"?map_index="+i, token, i)
	}
	assert.Equal(t, "map_indexes 3", send("HEAD", url, token, "").Header.Get("Content-Range"))
	for path, want := range map[string]string{
		"?offset=-1": `{"key":"k","value":2}`, "?offset=3": "not_found",
		"/item/0": "0", "/item/-1": "2", "/item/3": "not_found", "/item/-4": "not_found",
		"/slice": "[0,1,2]", "/slice?start=1": "[1,2]", "/slice?stop=-1": "[0,1]", "/slice?step=-1": "[2,1,0]", "/slice?start=-9&stop=9&step=2": "[0,2]",
		"/slice?start=9&stop=0&step=-1": "[2,1]", "/slice?start=2&stop=1": "[]", "/slice?start=1&step=9223372036854775807": "[1]",
		"/slice?step=0": "invalid_request", "/slice?start=x&stop=1": "invalid_request",
	} {
		assert.Contains(t, send("GET", url+path, token, "").Body, want, path)
	}
}

func TestABranchSkipsOnlyTasksOfItsOwnRun(t *testing.T) {
	start := func(id string, status int, has string) step {
		return step{"PATCH", "/execution/task-instances/" + id + "/run", taskToken(t, claims{Subject: id}), runner, status, has, false}
	}
	play(t, serveTestData(t, secretVariable), []step{
		{"PATCH", taskA + "/skip-downstream", taskToken(t, claims{}), `{"tasks": ["report", "pay", ["load", 0]]}`, 204, "", false},
		{"PATCH", taskA + "/skip-downstream", taskToken(t, claims{}), `{"tasks": [["load", "x"]]}`, 422, "", false},
		start(idA, 200, "etl"),
		{"PATCH", taskA + "/rendered-map-index", taskToken(t, claims{}), `"eu"`, 204, "", false},
		start(idReport, 409, "skipped"),
		start(idB, 200, "payroll"),
	})
}

func TestUsersLogInUnderTheBasePath(t *testing.T) {
	url := serveTestData(t, secretVariable, "AIRFLOW__API__BASE_URL=http://127.0.0.1/a")
	user := login(t, url+"/a", "ada")
	play(t, url, []step{
		{"POST", "/auth/token", "", `{"username": "ada", "password": "x"}`, 401, "Invalid credentials", false},
		{"POST", "/auth/token/cli", "", `{"username": "nobody", "password": "x"}`, 401, "Invalid credentials", false},
		{"GET", "/a/api/v2/me", user, "", 200, `"role":"ADMIN","sub":"ada"`, false},
		{"GET", "/api/v2/me", taskToken(t, claims{}), "", 403, "Invalid JWT token", false},
		{"GET", "/a/execution/variables/region", user, "", 403, "Invalid auth token", false},
		{"GET", "/a/?next=%22%3E%3Cscript%3E", "", "", 200, `action="/a/?next=%22%3e%3cscript%3e"`, false},
		{"GET", "/a/", login(t, url, "<img src=x onerror=alert(1)>"), "", 200, "&lt;img src=x", false},
		{"GET", "/a/api/v2/auth/logout", user, "", 307, `"/a/"`, false},
		{"GET", "/a/api/v2/me", user, "", 403, "Invalid JWT token", false},
		{"GET", "/.well-known/jwks.json", "", "", 404, "", false},
	})
	assert.Equal(t, "id", send("GET", url+"/execution/health", "", "", "correlation-id", "id").Header.Get("Correlation-Id"))
}

func TestASecondServerNeedsOnlyTheFirstOnesJWKS(t *testing.T) {
	path, key := tokentest.KeyFile(t)
	first := serveTestData(t, "AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH="+path)
	token := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key = key }).Token(claims{Subject: idA})
	play(t, serveTestData(t, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+first+"/.well-known/jwks.json"), []step{
		{"GET", "/execution/variables/region", token, "", 200, "eu", false},
		{"GET", "/api/v2/me", login(t, first, "ada"), "", 200, "ada", false},
		{"POST", "/auth/token", "", "{}", 404, "", false},
	})
	play(t, serveTestData(t, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+first+"/missing"), []step{
		{"GET", "/execution/variables/region", token, "", 503, "", false},
		{"GET", "/execution/health/ping", "", "", 500, "not loaded", false},
	})
}

func TestABadDataFileIsNamed(t *testing.T) {
	for content, want := range map[string]string{
		`{"connections": {"pg": {"teem": "a"}}}`:                                                `unknown field "teem"`,
		`{"variables": {"v": {"teem": "a"}}}`:                                                   `unknown field "teem"`,
		`{"task_instances": [{"id": "7"}]}`:                                                     "not a UUID",
		`{"users": {"ada": {"role": "ADMIN"}}}`:                                                 "needs a name and a password",
		"{\n\"users\": {\"ada\": {\"password\": x}}":                                            "line 2",
		"{\n\"variables\": {\"v\": \"caf\xe9\"}}":                                               "line 2 is not UTF-8",
		`{"users": {"a": {"password": "x", "fab_id": 1}, "b": {"password": "x", "fab_id": 1}}}`: "used twice",
		`{"task_instances": [{"id": "` + idA + `"}], "callbacks": [{"id": "` + idA + `"}]}`:     "callbacks[0]: the id",
		`{} {}`:              "more text",
		"":                   "empty",
		"\xff\xfe{\x00}\x00": "UTF-16",
	} {
		_, err := loadData(writeFile(t, "data.json", []byte(content)))
		assert.ErrorContains(t, err, want)
	}
	d, err := loadData(writeFile(t, "data.json", []byte("\ufeff"+`{"task_instances": [{"id": "`+strings.ToUpper(idA)+`"}]}`)))
	require.NoError(t, err)
	assert.Equal(t, idA, d.TaskInstances[0].ID)
}

func TestTheDemoUserExistsOnlyUnderAThrowawayKey(t *testing.T) {
	assert.Len(t, demoData(true).Users, 1)
	assert.Empty(t, demoData(false).Users)
}

func TestAnEmptyJWKSDoesNotListTheSigningKey(t *testing.T) {
	path, _ := tokentest.KeyFile(t)
	url := serveTestData(t, "AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH="+path,
		"AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+writeFile(t, "jwks.json", []byte(`{"keys": []}`)))
	play(t, url, []step{
		{"GET", "/execution/health/ping", "", "", 500, "JWKS", false}, // It waits for the first fetch.
		{"GET", "/execution/health", "", "", 503, "does not list the signing key", false},
	})
}
