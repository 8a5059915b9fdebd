package main

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

const readRegion = "GET /execution/variables/region"

func TestAirflowGetsOnlyTheTokenThatWasChecked(t *testing.T) {
	r := newTwinRig(t)
	checked, other := r.bearer(tiToken.Claims{}), "Authorization: Bearer other"
	for name, extra := range map[string]string{"a second token": other, "named as hop-by-hop": "Connection: Authorization"} {
		got := r.send(readRegion, checked, extra)
		require.NotNil(t, got.forwarded, name)
		assert.Equal(t, []string{checked[len("Authorization: "):]}, got.forwarded.Header.Values("Authorization"), name)
	}
	assert.Nil(t, r.send(readRegion, other, checked).forwarded, "a good token behind a bad one")
	assert.NotContains(t, r.send("GET /execution/health", other).forwarded.Header, "Authorization")
}

func TestHeadersOnTheWayIn(t *testing.T) {
	r := newTwinRig(t)
	got := r.send(readRegion, r.bearer(tiToken.Claims{}),
		"Connection: Upgrade", "Upgrade: websocket", "Cookie: _token=x", "X-Forwarded-For: 192.0.2.1",
		"Airflow-API-Version: 2025-04-11", "Correlation-Id: c1")
	require.NotNil(t, got.forwarded)
	got.forwarded.Header.Del("Authorization")
	assert.Equal(t, http.Header{
		"Airflow-Api-Version": {"2025-04-11"}, "Correlation-Id": {"c1"},
		"X-Forwarded-For": {"127.0.0.1"}, "X-Forwarded-Host": {"gateway.test"}, "X-Forwarded-Proto": {"http"},
	}, got.forwarded.Header)
	assert.Equal(t, r.airflow.Listener.Addr().String(), got.forwarded.Host)
}

func TestARefreshedTokenGoesBackUncached(t *testing.T) {
	r := newRig(t)
	r.answer = http.Header{"Refreshed-Api-Token": {"fresh"}, "Cache-Control": {"max-age=60"}}
	got := r.send(readRegion, r.bearer(tiToken.Claims{}))
	assert.Equal(t, "fresh", got.header.Get("Refreshed-API-Token"))
	assert.Equal(t, []string{"no-store"}, got.header.Values("Cache-Control"))
}

func TestAWorkerIsNeverRedirectedToAirflow(t *testing.T) {
	r := newRig(t)
	r.answer = http.Header{"Location": {r.airflow.URL + "/execution/variables/"}}
	got := r.send("GET /execution/variables", r.bearer(tiToken.Claims{}))
	require.NotNil(t, got.forwarded)
	assert.NotContains(t, got.header, "Location")
}

func TestAnAirflowThatIsDownGivesAStatusThatWorkersRetry(t *testing.T) {
	r := newRig(t)
	r.airflow.Close()
	token := r.bearer(tiToken.Claims{})
	got := r.send(readRegion, token)
	assert.Equal(t, http.StatusBadGateway, got.status)
	assert.JSONEq(t, `{"detail": "No answer from Airflow"}`, got.body)
	assert.Contains(t, r.log.String(), "no answer from Airflow")
	assert.NotContains(t, r.log.String(), signature(token))
}
