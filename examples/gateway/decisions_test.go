package main

import (
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/examples/gateway/internal/throttle"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

func TestEachRefusalIsOneLineAndFailsTheTask(t *testing.T) {
	for name, adjust := range map[string]func(*gateway){
		"plain":  func(*gateway) {},
		"-audit": func(g *gateway) { g.decisions.audit = true },
	} {
		r := newRig(t, adjust)
		token := r.bearer(tiToken.Claims{})
		for _, c := range []struct{ request, header, reason string }{
			{readRegion, noToken, "missing_token"},
			{readRegion, "Authorization: Bearer x", "malformed"},
			{readRegion, r.bearer(tiToken.Claims{Scope: tiToken.ScopeWorkload}), "wrong_token_type"},
			{readRegion, r.bearer(tiToken.Claims{Grants: tiToken.Grants{}}), "not_granted"},
			{"PUT /execution/task-instances/{B}/heartbeat", token, "wrong_subject"},
			{"GET /execution/variables/root_password", token, "forbidden"},
			{"GET /execution/variables/a%0Alevel=INFO", token, "bad_request"},
			{"GET /variables/region", token, "bad_request"},
		} {
			before := len(r.log.String())
			got := r.send(c.request, c.header, "Airflow-API-Version: 2026-06-30")
			// The Task SDK raises only for these two statuses, and only under exactly this type.
			assert.Contains(t, []int{http.StatusUnauthorized, http.StatusForbidden}, got.status, c.request)
			assert.Equal(t, "application/json", got.header.Get("Content-Type"), c.request)

			logged := r.log.String()[before:]
			assert.Equal(t, 1, strings.Count(logged, "\n")-strings.Count(logged, "outcome=allowed"), "%s: %s", name, logged)
			assert.Regexp(t, `level=WARN msg="auth refused" .*reason=`+c.reason+` .*remote=127.0.0.1:`, logged)
		}
		assert.Equal(t, name == "-audit", strings.Contains(r.log.String(), "outcome=allowed"))
	}
}

func TestAFloodOfBadTokensIsCountedAndHidesNoOtherRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		observe := newDecisionLog(slog.New(slog.NewTextHandler(&log, nil)), false).observe
		for range 1000 {
			observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.BadSignature})
			observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.Forbidden, Subject: idA})
		}
		observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.Expired})
		time.Sleep(throttle.Window)
		synctest.Wait()
		observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.BadSignature})

		for text, lines := range map[string]int{
			"reason=bad_signature": strangerBurst + 1, "reason=forbidden": 10, "reason=expired": 1,
			"withheld": 2, "count=990": 1, "kind=bad_signature count=900": 1,
		} {
			assert.Equal(t, lines, strings.Count(log.String(), text), text)
		}
	})
}

func TestATaskThatRepeatsOrInventsRefusalsHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log logBuffer
		refuse := func(observe audit.Observer, task, resource string) {
			observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.NotGranted, Subject: task, Resource: resource})
		}
		observe := newDecisionLog(slog.New(slog.NewTextHandler(&log, nil)), false).observe
		for range 1000 {
			refuse(observe, idA, "repeated")
		}
		refuse(observe, idA, "after_the_repeats")
		for task := range 120 {
			for name := range 150 {
				refuse(observe, fmt.Sprint("inventor", task), fmt.Sprint("invented", name))
			}
		}
		refuse(observe, idB, "of_a_quiet_task")
		time.Sleep(throttle.Window)
		synctest.Wait()

		for text, lines := range map[string]int{
			"resource=repeated": 10, `repeated" count=990`: 1, "resource=after_the_repeats": 1, "resource=of_a_quiet_task": 1,
			"subject=inventor0 ": 100, `kind="task inventor0" count=50`: 1, "resource=invented": 120 + 10_000 - 1, `kind="all tasks"`: 1,
		} {
			assert.Equal(t, lines, strings.Count(log.String(), text), text)
		}
	})
}

func TestANewerAPIVersionIsLoggedOnceAndCounted(t *testing.T) {
	r := newRig(t)
	token := r.bearer(tiToken.Claims{})
	r.send(readRegion, "Airflow-API-Version: 2098-01-01") // A stranger cannot raise the alarm.
	for _, version := range []string{execution.Version, "2025-04-11", "latest", "2099-01-01", "2099-01-02"} {
		assert.Equal(t, http.StatusOK, r.send(readRegion, token, "Airflow-API-Version: "+version).status)
	}
	assert.Equal(t, 1, strings.Count(r.log.String(), "newer API version"))
	assert.Contains(t, r.log.String(), "version=2099-01-01")
	assert.Contains(t, r.page("/metrics").Body.String(), "\nexecauth_newer_api_version_total 2\n")
}
