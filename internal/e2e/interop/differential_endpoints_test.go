//go:build interop

package interop

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

// A probedEndpoint is a request without its token.
type probedEndpoint struct {
	method, path, body string
	served             int    // the status of its handler
	self               string // the id in the path, which only a token for that id may use
}

const startTaskBody = `{"state": "running", "hostname": "h", "unixname": "u", "pid": 1, "start_date": "2026-01-01T00:00:00Z"}`

var (
	probedVariable = probedEndpoint{method: http.MethodGet, path: "/variables/region", served: http.StatusOK}
	// Airflow lets the process that started a task start it again, so every such request can succeed.
	probedStart      = startOf(testkit.A, http.StatusOK)
	probedReschedule = probedEndpoint{http.MethodGet, "/task-reschedules/" + testkit.A + "/start_date", "", http.StatusOK, testkit.A}
	probedCallback   = startOfCallback(queuedCallback, http.StatusNoContent)
)

func startOf(id string, served int) probedEndpoint {
	return probedEndpoint{http.MethodPatch, "/task-instances/" + id + "/run", startTaskBody, served, id}
}

func startOfCallback(id string, served int) probedEndpoint {
	return probedEndpoint{http.MethodPatch, "/callbacks/" + id + "/run", "", served, id}
}

func probedHeartbeat(id string) probedEndpoint {
	return probedEndpoint{http.MethodPut, "/task-instances/" + id + "/heartbeat", `{"hostname": "h", "pid": 1}`, http.StatusNoContent, id}
}

// probedEndpoints cover each policy that Airflow has, with handlers that succeed and handlers that fail.
func probedEndpoints() []probedEndpoint {
	const own = "/task-instances/" + testkit.A
	endpoints := []probedEndpoint{
		probedStart, startOf(testkit.B, http.StatusNotFound), startOf(endedTask, http.StatusConflict),
		probedHeartbeat(testkit.A), probedReschedule, probedVariable,
		{http.MethodGet, own + "/previous-successful-dagrun", "", http.StatusOK, testkit.A},
		{http.MethodPatch, own + "/skip-downstream", `{"tasks": ["none"]}`, http.StatusNoContent, testkit.A},
		{http.MethodGet, "/task-instances/count?dag_id=etl", "", http.StatusOK, ""},
		{http.MethodGet, "/dag-runs/etl/r1/state", "", http.StatusOK, ""},
		{http.MethodGet, "/connections/pg", "", http.StatusOK, ""},
		{http.MethodGet, "/xcoms/etl/r1/load/missing", "", http.StatusNotFound, ""},
	}
	if releaseAtLeast(release, "3.1") {
		endpoints = append(endpoints, probedEndpoint{http.MethodGet, "/hitlDetails/" + testkit.A, "", http.StatusNotFound, testkit.A})
	}
	if releaseAtLeast(release, "3.3") {
		endpoints = append(endpoints, probedEndpoint{http.MethodGet, "/connection-tests/" + testkit.A + "/connection", "", http.StatusNotFound, testkit.A})
	}
	if releaseAtLeast(release, "3.4") {
		endpoints = append(endpoints, probedCallback, startOfCallback(runningCallback, http.StatusConflict), startOfCallback(testkit.B, http.StatusNotFound),
			probedEndpoint{http.MethodPatch, own + "/dag-run-note", `{"note": "n"}`, http.StatusNoContent, testkit.A})
	}
	return endpoints
}

// A handlerStatus answers as Airflow's handlers do: an error has a reason, which a router's own has not.
type handlerStatus int

func (s handlerStatus) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(int(s))
	if s >= http.StatusBadRequest {
		_, _ = io.WriteString(w, `{"detail": {"reason": "the handler ran"}}`)
	}
}

// notFound answers 404 with this JSON as the detail.
type notFound string

const noSuchTask notFound = `{"reason": "not_found", "message": "Task Instance not found"}`

func (detail notFound) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusNotFound)
	_, _ = io.WriteString(w, `{"detail": `+string(detail)+`}`)
}

// startLookalike serves the probed routes from this library, under Airflow's
// settings. Its handlers answer as Airflow's do on a seeded database.
func startLookalike(t *testing.T, env []string) (url string, val *tiToken.Validator) {
	t.Helper()
	settings, err := config.Load(t.Context(), config.Options{Environ: env, Logger: testkit.Quiet})
	require.NoError(t, err)
	t.Cleanup(settings.Close)
	val = testkit.Must(tiToken.NewValidator(settings.Execution))
	gen := testkit.Must(tiToken.NewGenerator(settings.Execution))

	router := mux.NewRouter()
	ctSelf := middleware.SelfCheck{Scope: "ct:self", Variable: "connection_test_id", Noun: "connection test ID"}
	api := route.New(router, middleware.JWTBearer(val, middleware.WithLogger(testkit.Quiet)), reissue.ReissueMiddleware(gen)).
		Define(middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{ctSelf}}).Group("/execution")
	const found, done, missing, conflict handlerStatus = http.StatusOK, http.StatusNoContent, http.StatusNotFound, http.StatusConflict
	start := func(variable string, byID map[string]http.Handler) http.Handler {
		return reissue.Exchange(gen)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { byID[mux.Vars(r)[variable]].ServeHTTP(w, r) }))
	}
	startTask := start("task_instance_id", map[string]http.Handler{testkit.A: found, testkit.B: noSuchTask, endedTask: conflict})
	startCallback := start("callback_id", map[string]http.Handler{queuedCallback: done, testkit.B: missing, runningCallback: conflict})

	api.Public(http.MethodGet, "/health", found)
	api.Handle(http.MethodPatch, "/task-instances/{task_instance_id}/run", startTask, "token:workload")
	api.Handle(http.MethodPatch, "/callbacks/{callback_id}/run", startCallback, "only:callback")
	api.Handle(http.MethodPatch, "/task-instances/{task_instance_id}/dag-run-note", done)
	api.Handle(http.MethodPut, "/task-instances/{task_instance_id}/heartbeat", done)
	api.Handle(http.MethodPatch, "/task-instances/{task_instance_id}/skip-downstream", done)
	api.Handle(http.MethodGet, "/task-instances/{task_instance_id}/previous-successful-dagrun", found)
	api.Handle(http.MethodGet, "/task-instances/count", found)
	api.Handle(http.MethodGet, "/task-reschedules/{task_instance_id}/start_date", found)
	api.Handle(http.MethodGet, "/dag-runs/{dag_id}/{run_id}/state", found)
	api.Handle(http.MethodGet, "/variables/{key:.+}", found)
	api.Handle(http.MethodGet, "/connections/{conn_id}", found)
	api.Handle(http.MethodGet, "/xcoms/{dag_id}/{run_id}/{task_id}/{key:.+}", missing)
	api.Handle(http.MethodGet, "/hitlDetails/{task_instance_id}", missing)
	api.Handle(http.MethodGet, "/connection-tests/{connection_test_id}/connection", missing, "only:workload")

	server := httptest.NewServer(router)
	t.Cleanup(server.Close)
	return server.URL, val
}
