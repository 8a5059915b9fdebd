package main

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

const startA = "PATCH /task-instances/{A}/run"

func (r *sealedRig) queued(scope tiToken.Scope) string {
	return r.tokens.Token(tiToken.Claims{Subject: idA, Scope: scope})
}

func TestACallbackHasItsSectionAndNoTaskHas(t *testing.T) {
	r := newSealedRig(t, options{}, `{callbacks: {"connections:read": [pager]}, shared: {"variables:read": [x]}, dags: {"*": {grants: {"connections:read": [pg]}}}}`)
	answer, _ := r.call(r.queued(tiToken.ScopeCallback), "PATCH /callbacks/{A}/run")
	require.Equal(t, http.StatusNoContent, answer.Code)
	callback := answer.Header().Get(refreshedHeader)

	r.expect(true, callback, "GET /connections/pager", "GET /variables/x")
	r.expect(false, callback, "PUT /task-instances/{A}/heartbeat", "GET /store/ti/{A}/k", "PATCH /callbacks/{A}/run", "GET /connections/pg")
	assert.Equal(t, true, r.lastLine()["callback"])
	assert.Contains(t, r.lastLine()["error"], `the section "callbacks" lacks the grant {"connections:read": ["pg"]}`)
	for _, other := range []string{r.start(), r.queued(tiToken.ScopeExecution), r.queued(tiToken.ScopeCallback)} {
		r.expect(false, other, "GET /connections/pager")
	}
}

func TestAConnectionWithSlashesIsGrantedAndDeniedLikeAnyOther(t *testing.T) {
	r := newSealedRig(t, options{}, `{deny: {connections: [team/admin]}, dags: {etl: {grants: {"connections:read": ["team/*", /prod/db, "/team/*"]}}}}`)
	envelope := r.start()
	r.expect(true, envelope, "GET /connections/team%2Fdb", "GET /connections/team/db", "GET /connections/%2Fprod%2Fdb", "GET /connections//prod/db")
	r.expect(false, envelope, "GET /connections/prod/db", "GET /connections/team%2F", "GET /connections/team/../prod", "GET /connections/team%2Fadmin",
		"GET /connections/team//admin", "GET /connections/%2Fteam%2Fadmin", "GET /connections/team/Admin/", "GET /connections/team/%2561dmin")
}

func TestANewDagIsOnReportWhileOthersAreEnforced(t *testing.T) {
	const text = `{deny: {connections: [denied]}, dags: {%s: {report_only_until: %s}, past: {report_only_until: 2020-01-01}}}`
	r := newSealedRig(t, options{}, fmt.Sprintf(text, "etl", "2999-01-31"))
	envelope := r.start()
	r.expect(true, envelope, "GET /connections/pg")
	assert.Contains(t, r.log.String(), `"outcome":"would_refuse"`)
	r.expect(false, envelope, "GET /connections/denied", "GET /added-later", "GET /dag-runs/count?dag_id=a&dag_id=b", setState+"{")
	r.expect(false, r.queued(tiToken.ScopeExecution), "GET /connections/pg")

	metrics := (&rig{gateway: r.gateway, t: t}).page("/metrics").Body.String()
	assert.Contains(t, metrics, `execauth_report_only_until_timestamp_seconds{bundle="",dag="etl"} 3.24748224e+10`)
	assert.NotContains(t, metrics, "past")

	for _, later := range []string{fmt.Sprintf(text, "other", "2999-01-31"), fmt.Sprintf(text, "etl", "2020-01-31")} {
		r.setPolicy(later)
		r.expect(false, envelope, "GET /connections/pg")
	}
}

func TestARefusalTellsTheMissingGrantsAndNothingOfDeny(t *testing.T) {
	r := newSealedRig(t, options{}, `{deny: {connections: [denied]}, dags: {etl: {grants: {"assets:write": [b]}}}}`)
	envelope := r.start()
	const refused = "Token does not have access to this resource"
	for request, want := range map[string]string{
		"GET /connections/pg":     refused + `: the Dag "etl" lacks the grant {"connections:read": ["pg"]}`,
		"GET /connections/denied": refused,
		setState + `{"task_outlets": [{"name": "a"}, {"name": "b"}, {"name": "c"}]}`: refused +
			`: the Dag "etl" lacks the grant {"assets:write": ["a"]}; the Dag "etl" lacks the grant {"assets:write": ["c"]}`,
	} {
		answer, _ := r.call(envelope, request)
		assert.JSONEq(t, string(must(json.Marshal(map[string]string{"detail": want}))), answer.Body.String())
	}
}

func TestADagStartsAndRunsOnlyOnItsWorkers(t *testing.T) {
	for _, o := range []options{{}, {reportOnly: true}} {
		r := newSealedRig(t, o, `dags: {etl: {workers: ["finance-*"], report_only_until: 2999-01-01}}`)
		for _, r.worker = range []*tls.ConnectionState{workerNamed("web-1"), nil} {
			answer, _ := r.call(r.queued(tiToken.ScopeWorkload), startA)
			assert.Equal(t, []any{http.StatusForbidden, ""}, []any{answer.Code, answer.Header().Get(refreshedHeader)})
			assert.JSONEq(t, `{"detail": "The task may not run on this worker"}`, answer.Body.String())
			assert.Equal(t, "wrong_worker", r.lastLine()["reason"])
		}

		r.worker = workerNamed("finance-1")
		envelope := r.start()
		r.expect(true, envelope, "PUT /task-instances/{A}/heartbeat")
		r.setPolicy(`dags: {etl: {workers: [finance-2]}}`)
		r.expect(false, envelope, "PUT /task-instances/{A}/heartbeat", startA, "GET /dags/etl")
	}
}

func TestAFailedLookUpOfTheBundleCostsNoGrant(t *testing.T) {
	r := newSealedRig(t, options{}, `dags: {etl: {bundle: main, grants: {"connections:read": [pg]}}}`)
	r.twin = nil
	r.failedLookUps.Store(1)
	r.expect(true, r.start(), "GET /connections/pg")

	r.failedLookUps.Store(2)
	answer, _ := r.call(r.queued(tiToken.ScopeWorkload), startA)
	assert.Equal(t, []any{http.StatusServiceUnavailable, ""}, []any{answer.Code, answer.Header().Get(refreshedHeader)})
	assert.Contains(t, r.lastLine()["error"], "the look-up of the Dag's bundle failed")
	r.expect(true, r.start(), "GET /connections/pg")

	r.setPolicy(`dags: {etl: {grants: {"connections:read": [pg]}}}`)
	r.failedLookUps.Store(2)
	r.expect(true, r.start(), "GET /connections/pg") // No grant depends on the bundle, so the task need not wait.
}
