package main

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

func TestATaskStartsInTheFormOfItsVersion(t *testing.T) {
	url, token := serveTestData(t, secretVariable), taskToken(t, claims{})
	const always = "clear_number conf consumed_asset_events dag_id data_interval_end data_interval_start end_date logical_date run_after run_id run_type start_date "
	const latest = "state triggering_user_name partition_key note partition_date team_name"
	for asked, added := range map[string]string{
		"2025-04-11": "",
		"2025-08-09": "",
		"2025-08-10": "state",
		"2025-11-05": "state triggering_user_name",
		"2026-04-06": "state triggering_user_name partition_key note",
		"2026-06-30": latest,
		"2026-10-30": latest,
		"2099-01-01": latest,
		"":           latest,
	} {
		got := send("PATCH", url+taskA+"/run", token, runner, versionHeader, asked)
		var body struct {
			Run map[string]json.RawMessage `json:"dag_run"`
		}
		require.NoError(t, json.Unmarshal([]byte(got.Body), &body), asked)
		assert.ElementsMatch(t, strings.Fields(always+added), slices.Collect(maps.Keys(body.Run)), asked)
		assert.Equal(t, asked == "" || asked >= "2026-10-30", strings.Contains(got.Body, `"multi_team":false`), asked)
	}
}

func TestAnImpossibleVersionIsRefusedBeforeTheTaskStarts(t *testing.T) {
	url, token := serveTestData(t, secretVariable), taskToken(t, claims{Scope: tiToken.ScopeWorkload})
	for asked, status := range map[string]int{"2025-04-10": 404, "latest": 422, "2026-13-01": 422, "2026-6-30": 422} {
		got := send("PATCH", url+taskA+"/run", token, runner, versionHeader, asked)
		assert.Equal(t, status, got.Status, asked)
		assert.Contains(t, got.Body, "must be a date, 2025-04-11 or later")
		assert.Empty(t, got.Header.Get(refreshed))
	}
	assert.Contains(t, send("PUT", url+taskA+"/heartbeat", taskToken(t, claims{}), runner).Body, "queued")
}

func TestAnOlderVersionWidensNoToken(t *testing.T) {
	url, workload := serveTestData(t, secretVariable), taskToken(t, claims{Scope: tiToken.ScopeWorkload})
	old := []string{versionHeader, string(sinceRunState)} // Airflow 3.0 itself knows no scopes.
	assert.Equal(t, 403, send("GET", url+"/execution/variables/region", workload, "", old...).Status)
	assert.NotEmpty(t, send("PATCH", url+taskA+"/run", workload, runner, old...).Header.Get(refreshed))
}

func TestOlderVersionsLackWhatAirflow34Added(t *testing.T) {
	url, task, callback := serveTestData(t, secretVariable), taskToken(t, claims{}), callbackToken(t, idCallback)
	old := []string{versionHeader, "2026-06-30"}
	assert.Equal(t, 404, send("PATCH", url+taskA+"/dag-run-note", task, `{"note": "n"}`, old...).Status)
	assert.Equal(t, 422, send("PATCH", url+taskA+"/state", task, terminated, old...).Status)

	got := send("PATCH", url+startCallback, callback, "", old...)
	assert.Equal(t, 404, got.Status)
	assert.Empty(t, got.Header.Get(refreshed))
	assert.Equal(t, 204, send("PATCH", url+startCallback, callback, "").Status, "the token is not used up")
}

func TestKeysIsAVariableInOlderVersions(t *testing.T) {
	url, plain := serveTestData(t, secretVariable)+"/execution/variables/keys", taskToken(t, claims{})
	narrow := taskToken(t, claims{Grants: tiToken.Grants{"variables:read": {"region"}}})
	old := []string{versionHeader, string(sincePartitions)}

	assert.Equal(t, 404, send("GET", url, plain, "", old...).Status)
	assert.Equal(t, 201, send("PUT", url, plain, `{"val": "brass"}`, old...).Status)
	assert.JSONEq(t, `{"key": "keys", "value": "brass"}`, send("GET", url, plain, "", old...).Body)
	assert.Equal(t, 403, send("GET", url, narrow, "", old...).Status)
	assert.JSONEq(t, `{"keys": ["region"], "total_entries": 1}`, send("GET", url, narrow, "").Body)
}
