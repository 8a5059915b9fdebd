package main

import (
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const noToken = "Accept: */*"

func TestOnlyHealthIsPublic(t *testing.T) {
	r := newTwinRig(t)
	r.expect(http.StatusOK, noToken, "GET /execution/health", "GET /execution/health/ping")
	r.expect(http.StatusUnauthorized, noToken,
		"POST /execution/health", "HEAD /execution/health", "GET /execution/health/more", "OPTIONS /execution/variables/region",
		"GET /execution/openapi.json", "GET /execution/docs", "GET /execution/variables/region", "GET /execution/new-route")
}

func TestBadTokensDoNotReachAirflow(t *testing.T) {
	r := newTwinRig(t)
	expired := r.bearer(tiToken.Claims{})
	r.tokens.Advance(time.Hour)
	forged := tokentest.New(t).Token(tiToken.Claims{Subject: idA})
	for _, header := range []string{expired, "Authorization: Bearer " + forged, "Authorization: Bearer x"} {
		r.expect(http.StatusForbidden, header, "PUT /execution/task-instances/{A}/heartbeat", "GET /execution/new-route")
	}
	assert.Contains(t, r.log.String(), "bad_signature")
	assert.NotContains(t, r.log.String(), signature(forged))
}

func TestTokenTypes(t *testing.T) {
	r := newTwinRig(t)
	execution, workload := r.bearer(tiToken.Claims{}), r.bearer(tiToken.Claims{Scope: tiToken.ScopeWorkload})
	workloadOnly := []string{"GET /execution/connection-tests/{A}/connection", "PATCH /execution/connection-tests/{A}"}
	executionOnly := []string{
		"PUT /execution/task-instances/{A}/heartbeat", "GET /execution/connections/pg", "PUT /execution/task-instances/{A}/run",
		"GET /execution/new-route", "BREW /execution/assets/by-name", "GET /execution/task-instances/new-route",
		"GET /execution/connection-tests/{A}/new-route",
	}
	r.expect(http.StatusOK, execution, append(executionOnly, "PATCH /execution/task-instances/{A}/run")...)
	r.expect(http.StatusOK, workload, append(workloadOnly, "PATCH /execution/task-instances/{A}/run")...)
	r.expect(http.StatusForbidden, workload, executionOnly...)
	r.expect(http.StatusForbidden, execution, workloadOnly...)

	callback := r.bearer(tiToken.Claims{Scope: tiToken.ScopeCallback})
	r.expect(http.StatusOK, callback, "PATCH /execution/callbacks/{A}/run")
	r.expect(http.StatusForbidden, callback, slices.Concat(executionOnly, workloadOnly, []string{"PATCH /execution/callbacks/{B}/run", "PATCH /execution/task-instances/{A}/run"})...)
	r.expect(http.StatusForbidden, execution, "PATCH /execution/callbacks/{A}/run", "GET /execution/callbacks/{B}/new-route")
	r.expect(http.StatusForbidden, workload, "PATCH /execution/callbacks/{A}/run")

	got := r.send("PATCH /execution/connection-tests/{B}", workload)
	assert.JSONEq(t, `{"detail": "Token subject does not match connection test ID"}`, got.body)
}

func TestATaskReachesOnlyItselfByAnyMethodOrRoute(t *testing.T) {
	r := newTwinRig(t)
	token := r.bearer(tiToken.Claims{})
	for _, path := range []string{
		"task-instances/ID/run", "task-instances/ID/state", "task-instances/ID/dag-run-note", "task-instances/ID/heartbeat", "task-instances/ID/new/route",
		"task-instances%2FID%2Fheartbeat", "task-%69nstances/ID/rtif", "task-reschedules/ID/start_date", "task-reschedules/ID",
		"hitlDetails/ID", "hitlDetails/ID/new-route", "store/ti/ID", "store/ti/ID/a%2F%2Fb", "connection-tests/ID/new-route",
	} {
		for _, method := range []string{"GET", "HEAD", "PUT", "PATCH", "POST", "DELETE", "OPTIONS", "put"} {
			to := func(id string) string { return method + " /execution/" + strings.Replace(path, "ID", id, 1) }
			r.expect(http.StatusOK, token, to(idA))
			r.expect(http.StatusForbidden, token, to(idB), to(strings.ReplaceAll(idB, "-", "")), to(idA+"%20"))
		}
	}
	r.expect(http.StatusOK, token,
		"GET /execution/task-instances/count", "GET /execution/task-instances/states", "GET /execution/task-instances/previous/etl/run")
}

func TestThePolicyDeniesEverySpellingAndMethod(t *testing.T) {
	r := newTwinRig(t)
	granted := tiToken.Grants{"connections:read": {"*"}, "variables:read": {"*"}, "variables:write": {"*"}}
	for _, token := range []string{r.bearer(tiToken.Claims{}), r.bearer(tiToken.Claims{Grants: granted})} {
		for _, method := range []string{"GET", "HEAD", "PUT", "DELETE", "POST", "get"} {
			for _, path := range []string{
				"connections/airflow_db", "connections/AIRFLOW_db", "connections/%61irflow_db", "connections%2Fairflow_db",
				"connections/airflow_db?x=/y", "connections/prod_", "connections/prod_a/b", "connections/airflow_db%20",
				"connections/%2561irflow_db", "connections/airflow_db%3F", "connections/airflow_db#", "connections/a%C4%B1rflow_db",
				"connections//airflow_db", "connections/airflow_db/", "connections/airflow_db%2F", "connections/%2FProd_a%2F%2Fb",
				"variables/root_password", "variables/root_pa%C3%9Fword", "variables/secret/a", "variables/secret%2Fa", "variables/secret%5Ca",
				"variables//root_password", "variables/root_password/", "variables/%2F%2FRoot_password%2F", "variables//secret/a", "variables/secret//a",
			} {
				r.expect(http.StatusForbidden, token, method+" /execution/"+path)
			}
			for _, path := range []string{
				"connections/airflow_db2", "connections/root_password", "variables/airflow_db", "variables/a%20b/c",
				"connections/team%2Fdb", "connections/%2Fprod%2Fdb", "variables//prod/db/url", "variables/s3://b/k", "variables/folder/",
			} {
				r.expect(http.StatusOK, token, method+" /execution/"+path)
			}
		}
	}
}

func TestAKindWithNoPatternsTakesAnyName(t *testing.T) {
	r := newTwinRig(t, withPolicy(`{"deny": {"connections": ["*"]}}`))
	token := r.bearer(tiToken.Claims{})
	r.expect(http.StatusOK, token, "GET /execution/variables/r%C3%A9gion")
	r.expect(http.StatusForbidden, token, "GET /execution/connections/pg")
}

func TestListingVariablesCountsAsReadingTheOneNamedKeys(t *testing.T) {
	const list = "GET /execution/variables/keys?prefix=a"
	r := newTwinRig(t)
	r.expect(http.StatusOK, r.bearer(tiToken.Claims{}), list)
	r.expect(http.StatusOK, r.bearer(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {"*"}}}), list)
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {"a*", "keys"}}}), list)

	r = newTwinRig(t, withPolicy(`{"deny": {"variables": ["key*"]}}`))
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{}), list)
}

func TestEachGrantOpensItsOwnRoutesOnly(t *testing.T) {
	const xcom = " /execution/xcoms/NAME/run/task/a/key"
	opens := map[string][]string{
		"connections:read": {"GET /execution/connections/NAME"},
		"variables:read":   {"GET /execution/variables/NAME"},
		"variables:write":  {"PUT /execution/variables/NAME", "DELETE /execution/variables/NAME"},
		"xcoms:read":       {"GET" + xcom, "HEAD" + xcom, "GET" + xcom + "/slice", "GET" + xcom + "/item/3"},
		"xcoms:write":      {"POST" + xcom, "DELETE" + xcom, "POST" + xcom + "/slice"},
		"none of them":     {"PATCH /execution/variables/NAME", "PUT" + xcom, "GET /execution/xcoms/NAME"},
	}
	r := newTwinRig(t)
	for _, held := range []string{"connections:read", "variables:read", "variables:write", "xcoms:read", "xcoms:write"} {
		token := r.bearer(tiToken.Claims{Grants: tiToken.Grants{held: {"etl"}}})
		for needed, requests := range opens {
			status := http.StatusForbidden
			if held == needed {
				status = http.StatusOK
			}
			for _, request := range requests {
				r.expect(status, token, strings.Replace(request, "NAME", "etl", 1))
				r.expect(http.StatusForbidden, token, strings.Replace(request, "NAME", "other", 1))
			}
		}
	}
}

func TestRoutesArePrintedWithoutSettings(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), parseFlags([]string{"-routes"}), &out, slog.New(slog.DiscardHandler)))
	assert.Contains(t, out.String(), "\nPATCH /execution/task-instances/{task_instance_id}/run token:execution token:workload ti:self\n")
	assert.True(t, strings.HasSuffix(out.String(), "\n* /execution/{rest:.+} token:execution\n"), "the fallback comes last")
}

func TestThePolicyIsPrintedAfterTheRoutes(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), parseFlags([]string{"-routes", "-policy", "testdata/policy-v1.json"}), &out, slog.New(slog.DiscardHandler)))
	_, printed, _ := strings.Cut(out.String(), "token:execution\n\n")
	assert.Contains(t, printed, "testdata/policy-v1.json")
	assert.YAMLEq(t, `{deny: {connections: [airflow_db, prod_*], variables: [root_password, secret/*]}}`, printed)
}

func TestAPatternWithEmptySegmentsDeniesEachSuchSpelling(t *testing.T) {
	r := newTwinRig(t, withPolicy(`{"deny": {"variables": ["/prod/db/url", "s3://b/*"]}}`))
	token := r.bearer(tiToken.Claims{})
	for key, status := range map[string]int{
		"/prod/db/url": 403, "//prod/db/url": 403, "/prod//db/url/": 403, "prod/db/url/": 403, "%2FPROD/db/url": 403,
		"s3://b/k": 403, "s3:///b//k": 403, "/s3:/b/k": 403,
		"/prod/db/user": 200, "s3://c/k": 200, "prod/db/url": 200,
	} {
		r.expect(status, token, "GET /execution/variables/"+key)
	}

	r = newTwinRig(t, withPolicy(`{"deny": {"variables": ["/*"]}}`))
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{}), "GET /execution/variables//a")
	r.expect(http.StatusOK, r.bearer(tiToken.Claims{}), "GET /execution/variables/s3://b/k")
}

func TestSlashesDoNotWidenAGrant(t *testing.T) {
	r := newTwinRig(t)
	token := r.bearer(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {"etl/*", "/prod/db/url", "region"}}})
	for key, status := range map[string]int{
		"etl/a": 200, "etl//a": 200, "etl/a/": 200, "/prod/db/url": 200,
		"etl/": 403, "etl//": 403, "/etl/a": 403, "etl/../other": 403, "/region": 403, "region/": 403, "prod/db/url": 403, "/": 403,
	} {
		r.expect(status, token, "GET /execution/variables/"+key)
	}
}
