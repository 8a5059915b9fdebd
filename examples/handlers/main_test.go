package main

import (
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

func TestATaskRunsFromTheQueueToItsEnd(t *testing.T) {
	tokens := tokentest.New(t)
	router := newRouter(tokens.Validator, tokens.Generator, newStore())

	queued := tokens.Token(tiToken.Claims{Subject: demoTaskID, Scope: tiToken.ScopeWorkload})
	ageing := tokens.Token(tiToken.Claims{Subject: demoTaskID})
	tokens.Advance(9 * time.Minute)
	running, stranger := tokens.Token(tiToken.Claims{Subject: demoTaskID}), tokens.Token(tiToken.Claims{})

	const task, runner, rival = "/task-instances/" + demoTaskID, `{"hostname": "h", "pid": 1}`, `{"hostname": "h", "pid": 2}`
	for _, step := range []struct {
		name, call, token, body string
		status                  int
		has                     string
		newToken                bool
	}{
		{"no token", "GET /variables/region", "", "", 401, "Missing auth token", false},
		{"a queued task reads no variable", "GET /variables/region", queued, "", 403, "workload", false},
		{"nor a connection", "GET /connections/pg", queued, "", 403, "workload", false},
		{"a stranger cannot start it", "PATCH " + task + "/run", stranger, runner, 403, "does not match", false},
		{"a broken start", "PATCH " + task + "/run", queued, "{", 422, "invalid_request", false},
		{"the start", "PATCH " + task + "/run", queued, runner, 200, `"dag_id":"etl"`, true},
		{"the start again", "PATCH " + task + "/run", queued, runner, 200, `"dag_id":"etl"`, true},
		{"another process's start", "PATCH " + task + "/run", queued, rival, 409, "invalid_state", false},
		{"a heartbeat", "PUT " + task + "/heartbeat", running, runner, 204, "", false},
		{"a token near its end", "PUT " + task + "/heartbeat", ageing, runner, 204, "", true},
		{"another process's heartbeat", "PUT " + task + "/heartbeat", running, rival, 409, "not_running", false},
		{"a stranger's heartbeat", "PUT " + task + "/heartbeat", stranger, runner, 403, "does not match", false},
		{"its rendered fields", "PUT " + task + "/rtif", running, "{}", 201, "", false},
		{"a variable", "GET /variables/region", running, "", 200, `"value":"eu"`, false},
		{"no such variable", "GET /variables/a//b", running, "", 404, "not_found", false},
		{"a connection", "GET /connections/pg", running, "", 200, `"host":"db"`, false},
		{"no such connection", "GET /connections/team%2Fdb", running, "", 404, "not_found", false},
		{"a stranger cannot end it", "PATCH " + task + "/state", stranger, `{"state": "failed"}`, 403, "does not match", false},
		{"it cannot queue itself", "PATCH " + task + "/state", running, `{"state": "queued"}`, 409, "invalid_state", false},
		{"the end", "PATCH " + task + "/state", running, `{"state": "success"}`, 204, "", false},
		{"another end", "PATCH " + task + "/state", running, `{"state": "failed"}`, 409, "invalid_state", false},
		{"a second life", "PATCH " + task + "/run", queued, runner, 409, "invalid_state", false},
	} {
		method, path, _ := strings.Cut(step.call, " ")
		req, got := httptest.NewRequest(method, "/execution"+path, strings.NewReader(step.body)), httptest.NewRecorder()
		req.Header.Set("Authorization", "Bearer "+step.token)
		router.ServeHTTP(got, req)

		assert.Equal(t, step.status, got.Code, step.name)
		assert.Contains(t, got.Body.String(), step.has, step.name)
		assert.Equal(t, step.newToken, got.Header().Get("Refreshed-API-Token") != "", step.name)
	}
}
