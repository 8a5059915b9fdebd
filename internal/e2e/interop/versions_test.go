//go:build interop

package interop

import (
	"encoding/json"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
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

// apiVersionsOf reads the dates in a release's source, which takes no Python.
func apiVersionsOf(a *airflow) (versions []string) {
	files := testkit.Must(filepath.Glob(filepath.Join(a.bin, "../lib/*/site-packages/airflow/api_fastapi/execution_api/versions/__init__.py")))
	require.Len(a.t, files, 1)
	for _, found := range regexp.MustCompile(`Version\(\s*"([\d-]+)"`).FindAllSubmatch(testkit.Must(os.ReadFile(files[0])), -1) {
		versions = append(versions, string(found[1]))
	}
	return versions
}

// The latest release serves every API version, so it stands for the workers that are not installed too.
func TestTheServerAnswersInTheFormOfEachAPIVersion(t *testing.T) {
	af := newAirflowOf(t, "3.4.0", "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret,
		"AIRFLOW_CONN_PG=postgres://db", "AIRFLOW_CONN_TEAM/DB=postgres://team", "AIRFLOW_CONN_/PROD/DB=postgres://prod")
	versions := apiVersionsOf(af)
	require.Len(t, versions, 10)
	theirs := af.startAPIServer("", "--apps", "execution")
	af.seed()
	_, ours := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", serverData))

	const task, xcom = "/task-instances/" + testkit.A, "/xcoms/etl/r1/load/rows"
	token := testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), map[string]any{"exp": time.Now().Add(time.Hour).Unix()}))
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
		assert.Equal(t, want.Header.Get("Refreshed-API-Token") != "", got.Header.Get("Refreshed-API-Token") != "", name)
		assert.Equal(t, want.Header.Get("Content-Range"), got.Header.Get("Content-Range"), name)
		// For another date, Airflow 3.4 names the version that it chose. Ours repeats the date, as 3.3 does.
		if version == "" || slices.Contains(versions, version) {
			assert.Equal(t, want.Header.Get("Airflow-API-Version"), got.Header.Get("Airflow-API-Version"), name)
		}
		return want.Status
	}

	for _, version := range append(versions, "", "2025-12-24", "2099-01-01") {
		require.Equal(t, http.StatusOK, compare(version, "PATCH", task+"/run", startTaskBody))
		for _, call := range [][3]string{
			{"GET", "/health"},
			{"PUT", task + "/heartbeat", `{"hostname": "h", "pid": 1}`},
			{"PUT", task + "/rtif", `{"op_args": []}`},
			{"PATCH", task + "/rendered-map-index", `"eu"`},
			{"PATCH", task + "/skip-downstream", `{"tasks": ["none", ["mapped", 0]]}`},
			{"PATCH", task + "/dag-run-note", `{"note": "n"}`},
			{"GET", task + "/validate-inlets-and-outlets"},
			{"GET", task + "/previous-successful-dagrun"},
			{"GET", "/connections/pg"},
			{"GET", "/connections/missing"},
			{"GET", "/connections/team%2Fdb"},
			{"GET", "/connections/%2Fprod%2Fdb"},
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

	const ended = `"end_date": "2026-01-01T00:00:01Z"}`
	const terminated = `{"state": "server_terminated", "hostname": "h", "pid": 1, ` + ended
	assert.Equal(t, http.StatusConflict, compare("2026-10-30", "PATCH", task+"/state", terminated))
	assert.Equal(t, http.StatusNoContent, compare("2025-04-11", "PATCH", task+"/state", `{"state": "failed", `+ended))
	assert.Equal(t, http.StatusNoContent, compare("2026-10-30", "PATCH", task+"/state", terminated))
	assert.Equal(t, http.StatusConflict, compare("2026-10-30", "PATCH", task+"/state", strings.Replace(terminated, `"h"`, `"other"`, 1)))

	token = testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), map[string]any{"sub": queuedCallback, "scope": "callback"}))
	assert.Equal(t, http.StatusNotFound, compare("2026-06-30", "PATCH", probedCallback.path, ""))
	assert.Equal(t, http.StatusNoContent, compare("2026-10-30", "PATCH", probedCallback.path, ""))
	assert.Equal(t, http.StatusConflict, compare("2026-10-30", "PATCH", probedCallback.path, ""))
}
