package main

import (
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

func TestEachRefusalIsOneLineAndFailsTheTask(t *testing.T) {
	for name, adjust := range map[string]func(*gateway){
		"plain":  func(*gateway) {},
		"-audit": func(g *gateway) { g.observers = append(g.observers, logAllowed(g.log)) },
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
		observe := logRefusals(slog.New(slog.NewTextHandler(&log, nil)))
		for range 1000 {
			observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.BadSignature})
			observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.Forbidden, Subject: idA})
		}
		observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.Expired})
		time.Sleep(throttleWindow)
		synctest.Wait()
		observe(t.Context(), audit.Decision{Outcome: audit.Refused, Reason: audit.BadSignature})

		for text, lines := range map[string]int{
			"reason=bad_signature": strangerBurst + 1, "reason=forbidden": 1000, "reason=expired": 1,
			"withheld": 1, "kind=bad_signature count=900": 1,
		} {
			assert.Equal(t, lines, strings.Count(log.String(), text), text)
		}
	})
}
