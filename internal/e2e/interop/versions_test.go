//go:build interop

package interop

import (
	"encoding/json"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// members names the members of a JSON object, at every depth.
func members(prefix string, text json.RawMessage) (names []string) {
	var object map[string]json.RawMessage
	_ = json.Unmarshal(text, &object) // Any other value has none.
	for _, name := range slices.Sorted(maps.Keys(object)) {
		names = append(append(names, prefix+name), members(prefix+name+".", object[name])...)
	}
	return names
}

// The latest release serves every API version, so it stands for the workers that are not installed too.
func TestTheServerAnswersInTheFormOfEachAPIVersion(t *testing.T) {
	af := newAirflowOf(t, "3.3.2", "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret, "AIRFLOW_CONN_PG=postgres://db")
	var versions map[string]json.RawMessage
	af.script("routes.py", nil, &versions)
	require.Len(t, versions, 9)
	theirs := af.startAPIServer("", "--apps", "execution")
	af.seed()
	_, ours := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", serverData))

	const task, xcom = "/task-instances/" + testkit.A, "/xcoms/etl/r1/load/rows"
	token := testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), nil))
	compare := func(version, method, path, body string) (status int) {
		var headers []string
		if version != "" {
			headers = []string{"Airflow-API-Version", version}
		}
		want := rig.Send(method, theirs+"/execution"+path, token, body, headers...)
		got := rig.Send(method, ours+"/execution"+path, token, body, headers...)
		name := strings.Join([]string{version, method, path}, " ")
		assert.Equal(t, want.Status, got.Status, "%s: %s", name, want.Body)
		assert.Equal(t, members("", []byte(want.Body)), members("", []byte(got.Body)), name)
		assert.Equal(t, want.Header.Get("Content-Range"), got.Header.Get("Content-Range"), name)
		if want.Status != http.StatusUnprocessableEntity { // Airflow repeats even a value that is no date.
			assert.Equal(t, want.Header.Get("Airflow-API-Version"), got.Header.Get("Airflow-API-Version"), name)
		}
		return want.Status
	}

	for _, version := range append(slices.Sorted(maps.Keys(versions)), "", "2025-12-24", "2099-01-01") {
		require.Equal(t, http.StatusOK, compare(version, "PATCH", task+"/run", startTaskBody))
		for _, call := range [][3]string{
			{"GET", "/health"},
			{"PUT", task + "/heartbeat", `{"hostname": "h", "pid": 1}`},
			{"PUT", task + "/rtif", `{"op_args": []}`},
			{"PATCH", task + "/rendered-map-index", `"eu"`},
			{"PATCH", task + "/skip-downstream", `{"tasks": ["none", ["mapped", 0]]}`},
			{"GET", task + "/validate-inlets-and-outlets"},
			{"GET", task + "/previous-successful-dagrun"},
			{"GET", "/connections/pg"},
			{"GET", "/connections/missing"},
			{"PUT", "/variables/keys", `{"val": "brass"}`},
			{"GET", "/variables/keys"},
			{"DELETE", "/variables/keys"},
			{"GET", "/variables/missing"},
			{"POST", xcom, `{"n": 1}`},
			{"GET", xcom},
			{"HEAD", xcom},
			{"GET", xcom + "?offset=-1"},
			{"GET", xcom + "/item/0"},
			{"GET", xcom + "/slice"},
			{"DELETE", xcom},
			{"GET", xcom},
		} {
			compare(version, call[0], call[1], call[2])
		}
	}
	assert.Equal(t, http.StatusNotFound, compare("2025-04-10", "PATCH", task+"/run", startTaskBody))
	assert.Equal(t, http.StatusUnprocessableEntity, compare("latest", "PATCH", task+"/run", startTaskBody))
	assert.Equal(t, http.StatusNoContent, compare("2025-04-11", "PATCH", task+"/state", `{"state": "failed", "end_date": "2026-01-01T00:00:01Z"}`))
}
