//go:build interop

package interop

import (
	"database/sql"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

const (
	// endedTask is the id of a task instance that seed records as a success.
	endedTask = "0190a1b2-0000-7000-8000-00000000000e"

	// From 3.4, seed records two callbacks. The first is in serverData too.
	queuedCallback  = "0190a1b2-0000-7000-8000-0000000000c1"
	runningCallback = "0190a1b2-0000-7000-8000-0000000000c2"
)

// seed fills a migrated database as a scheduler would have: the Dag run etl/r1,
// with the queued task testkit.A and with endedTask. No task has the id testkit.B.
func (a *airflow) seed() {
	a.t.Helper()
	db := a.openDatabase()
	insert := func(table string, row map[string]any) {
		var names []string
		var values []any
		for name, value := range row {
			var exists bool // Releases add columns.
			require.NoError(a.t, db.QueryRow("SELECT count(*) FROM pragma_table_info(?) WHERE name = ?", table, name).Scan(&exists))
			if exists {
				names, values = append(names, name), append(values, value)
			}
		}
		_, err := db.Exec("INSERT INTO "+table+" ("+strings.Join(names, ", ")+") VALUES (?"+strings.Repeat(", ?", len(values)-1)+")", values...)
		require.NoError(a.t, err)
	}

	const when = "2026-01-01 00:00:00.000000"
	insert("dag_bundle", map[string]any{"name": "seeded"})
	insert("dag", map[string]any{
		"dag_id": "etl", "bundle_name": "seeded", "is_paused": false, "is_stale": false, "timetable_type": "", "partition_mapper_info": "[]",
		"max_active_tasks": 16, "max_consecutive_failed_dag_runs": 0, "has_task_concurrency_limits": false,
	})
	insert("dag_run", map[string]any{
		"dag_id": "etl", "run_id": "r1", "run_type": "manual", "state": "running", "logical_date": when, "run_after": when, "start_date": when,
		"conf": "{}",
	})
	for _, task := range []struct{ id, name, state string }{{testkit.A, "load", "queued"}, {endedTask, "report", "success"}} {
		if a.atLeast("3.2") { // The column became a UUID, which SQLite holds without hyphens.
			task.id = strings.ReplaceAll(task.id, "-", "")
		}
		insert("task_instance", map[string]any{
			"id": task.id, "task_id": task.name, "state": task.state, "dag_id": "etl", "run_id": "r1",
			"try_number": 1, "max_tries": 0, "pool": "default_pool", "pool_slots": 1,
		})
	}
	if a.atLeast("3.4") {
		for id, state := range map[string]string{queuedCallback: "queued", runningCallback: "running"} {
			insert("callback", map[string]any{
				"id": strings.ReplaceAll(id, "-", ""), "state": state, "type": "executor", "fetch_method": "import_path",
				"data": `{"__type": "dict", "__var": {}}`, "priority_weight": 1, "created_at": when,
			})
		}
	}
}

// requeueCallback lets queuedCallback start again.
func requeueCallback(t *testing.T, db *sql.DB) {
	t.Helper()
	_, err := db.Exec("UPDATE callback SET state = 'queued' WHERE id = ?", strings.ReplaceAll(queuedCallback, "-", ""))
	require.NoError(t, err)
}
