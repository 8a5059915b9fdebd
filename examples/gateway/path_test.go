package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

func TestNothingOutsideTheExecutionAPIIsReachable(t *testing.T) {
	r := newTwinRig(t)
	r.expect(http.StatusNotFound, r.bearer(tiToken.Claims{}),
		"GET /", "GET /api/v2/connections", "POST /auth/token", "GET /execution", "GET /executions/x", "GET /Execution/health",
		"GET //execution/health", "GET /api/../execution/health", "GET /metrics", "GET http:execution/health")
}

func TestAmbiguousPathsAreRefused(t *testing.T) {
	r := newTwinRig(t)
	token := r.bearer(tiToken.Claims{})
	for _, path := range []string{
		"", "../api/v2/connections", "%2e%2e/api/v2/connections", "health/..%2F..%2Fui", "./connections/airflow_db",
		"/connections/airflow_db", "connections/", "connections/a/../airflow_db", "dags//etl", "dags/etl%2F",
		"variables/x/../root_password", "variables/", "variables/root_password%0A",
		"variables/root_password%00", "variables/%FF", "variables/%C0%AE", "variables/a%C2%85", "health%0A",
		"task-instances/{B}/heartbeat/", "task-instances/{B}/heartbeat%0A", "task-instances/{A}/../{B}/heartbeat",
		"xcoms//etl/run/task/key", "xcoms/etl/run/task/", "xcoms/etl/run/task/../../../other/run/task/key", "store/ti//{B}/key",
	} {
		got := r.send("GET /execution/"+path, token)
		assert.Equal(t, http.StatusForbidden, got.status, path)
		assert.JSONEq(t, `{"detail": "Ambiguous path"}`, got.body, path)
		assert.Nil(t, got.forwarded, path)
	}
}

func TestAirflowGetsThePathThatWasChecked(t *testing.T) {
	r := newTwinRig(t)
	token := r.bearer(tiToken.Claims{})
	for sent, want := range map[string]string{
		"/execution/variables/a%2Fb":                      "/execution/variables/a/b",
		"/execution/variables//prod/db/url":               "/execution/variables//prod/db/url",
		"/execution/variables/s3://b/k":                   "/execution/variables/s3://b/k",
		"/%65xecution/variables/%61":                      "/execution/variables/a",
		"/execution/dags/a%252Fb":                         "/execution/dags/a%252Fb",
		"/execution/dags/a%3Fb#c":                         "/execution/dags/a%3Fb%23c",
		"/execution/dags/é":                               "/execution/dags/%C3%A9",
		"/execution/xcoms/d/manual__1+00:00/t/s3://b/":    "/execution/xcoms/d/manual__1+00:00/t/s3://b/",
		"/execution/assets/by-uri?uri=s3%3A%2F%2Fb&z=1&a": "/execution/assets/by-uri?uri=s3%3A%2F%2Fb&z=1&a",
		"http://gateway.test/execution/dags/a":            "/execution/dags/a",
	} {
		got := r.send("GET "+sent, token)
		require.NotNil(t, got.forwarded, sent)
		assert.Equal(t, want, got.forwarded.RequestURI)
	}
}

func TestABasePathMovesEveryRoute(t *testing.T) {
	r := newRig(t, func(g *gateway) { g.baseURL = "/team/airflow" })
	token := r.bearer(tiToken.Claims{})
	got := r.send("GET /team/airflow/execution/connections/pg", token)
	require.NotNil(t, got.forwarded)
	assert.Equal(t, "/team/airflow/execution/connections/pg", got.forwarded.RequestURI)
	r.expect(http.StatusForbidden, token, "GET /team/airflow/execution/connections/airflow_db")
	r.expect(http.StatusNotFound, token, "GET /execution/connections/airflow_db", "GET /team/airflow/api/v2/dags")
}
