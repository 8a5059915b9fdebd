package worker_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/worker"
)

const executeTask = `{"token": "old", "type": "ExecuteTask", "log_path": null, "big": 12345678901234567890123,
	"ti": {"id": "` + testkit.A + `", "dag_id": "etl", "run_id": "r1", "task_id": "load", "map_index": -1}}`

func TestATokenTravelsInAWorkloadThatKeepsItsOtherMembers(t *testing.T) {
	token := issuedAt(1, "workload")
	data, err := worker.EmbedToken([]byte("\ufeff"+executeTask), token)
	require.NoError(t, err)
	assert.JSONEq(t, strings.Replace(executeTask, "old", token, 1), string(data))
	assert.Contains(t, string(data), "12345678901234567890123")

	w, err := worker.ParseWorkload(data)
	require.NoError(t, err)
	assert.Equal(t, []string{token, "ExecuteTask", testkit.A, "etl", "r1", "load"},
		[]string{w.Token(), w.Type, w.TaskInstanceID.String(), w.DagID, w.RunID, w.TaskID})
	for _, leak := range testkit.Spellings(token) {
		assert.NotContains(t, testkit.Printed(w)+testkit.Printed(&w), leak)
	}
}

func TestWorkWithNoTaskInstanceStillHasItsToken(t *testing.T) {
	w, err := worker.ParseWorkload([]byte(`{"token": "t", "type": "TestConnection"}`))
	require.NoError(t, err)
	assert.Equal(t, "t", w.Token())
	assert.Zero(t, w.TaskInstanceID)
}

func TestACallbacksWorkloadNamesItsCallback(t *testing.T) {
	w, err := worker.ParseWorkload([]byte(`{"token": "t", "type": "ExecuteCallback", "callback": {"id": "` + testkit.B + `", "fetch_method": "import_path"}}`))
	require.NoError(t, err)
	assert.Equal(t, testkit.B, w.CallbackID.String())
	assert.Zero(t, w.TaskInstanceID)
}

func TestABadWorkloadIsNamedAndNotQuoted(t *testing.T) {
	for data, want := range map[string]string{
		``:                                "not valid JSON at byte 0",
		`{"token": hunter2}`:              "not valid JSON at byte 11",
		`["hunter2"]`:                     "not a JSON object",
		`null`:                            "not a JSON object",
		`{"token": ""}`:                   `no "token"`,
		`{"Token": "hunter2"}`:            `no "token"`,
		`{"token": ["hunter2"]}`:          `"token" is of the wrong form`,
		`{"token": "t", "ti": "hunter2"}`: `"ti" is of the wrong form`,
		`{"ti": {"id": "hunter2"}}`:       `"id" is of the wrong form`,
		`{}` + strings.Repeat(" ", 4<<20): "larger than the limit",
	} {
		_, err := worker.ParseWorkload([]byte(data))
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
	_, err := worker.EmbedToken([]byte(executeTask), "")
	assert.ErrorContains(t, err, "empty")
}

func FuzzWorkload(f *testing.F) {
	f.Add([]byte(executeTask))
	f.Add([]byte(`{"token": null, "ti": null}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		before, parseErr := worker.ParseWorkload(data)
		embedded, embedErr := worker.EmbedToken(data, "new")
		if parseErr != nil {
			return
		}
		require.NotEmpty(t, before.Token())
		require.NoError(t, embedErr)
		after, err := worker.ParseWorkload(embedded)
		require.NoError(t, err)
		require.Equal(t, "new", after.Token())
		require.Equal(t, []any{before.Type, before.TaskInstanceID, before.DagID}, []any{after.Type, after.TaskInstanceID, after.DagID})
	})
}
