//go:build interop

package interop

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// celeryRelease is the release to which requirements/celery.txt adds.
const celeryRelease = "3.3.2"

func sitePackages(t *testing.T, requirements string) string {
	t.Helper()
	dir, err := virtualenv(requirements)
	require.NoError(t, err)
	found := testkit.Must(filepath.Glob(filepath.Join(dir, "lib", "*", "site-packages")))
	require.Len(t, found, 1)
	return found[0]
}

// celeryVariables are for the scheduler and the workers alike.
func celeryVariables(t *testing.T, broker *rig.RedisServer) []string {
	t.Helper()
	return []string{
		"PYTHONPATH=" + sitePackages(t, "celery") + string(os.PathListSeparator) + testkit.Must(filepath.Abs("testdata/celery")),
		"AIRFLOW__CELERY__BROKER_URL=" + broker.URL,
		"AIRFLOW__CELERY__RESULT_BACKEND=" + broker.URL, // The default would hand workers the database's password.
		"AIRFLOW__CELERY__OPERATION_TIMEOUT=60", "AIRFLOW__CELERY__SYNC_PARALLELISM=1",
		"AIRFLOW__DAG_PROCESSOR__STALE_BUNDLE_CLEANUP_INTERVAL=0",
		// A worker imports these once. Otherwise each task would, which takes longer than the task.
		`AIRFLOW__CELERY__EXTRA_CELERY_CONFIG={"imports": ["airflow.sdk.execution_time.supervisor", "airflow.sdk.execution_time.task_runner",
			"airflow.dag_processing.dagbag", "airflow.providers.standard.decorators.python"]}`,
	}
}

// newWorker returns a worker's settings, in a home of its own. They hold no signing key, database or Fernet key.
func (c *cluster) newWorker(env ...string) *airflow {
	c.t.Helper()
	worker := newAirflowOf(c.t, celeryRelease, slices.Concat(c.workerEnv, env)...)
	require.NoError(c.t, os.WriteFile(filepath.Join(worker.home, "airflow.cfg"), nil, 0o600)) // Otherwise Airflow writes one, with new keys.
	return worker
}

func (c *cluster) startWorker(queue, slots string, env ...string) *rig.Process {
	c.t.Helper()
	return rig.Start(c.t, c.newWorker(env...).cli("celery", "worker", "--queues", queue, "--concurrency", slots,
		"--skip-serve-logs", "--without-mingle", "--without-gossip")) // The log server would listen on every interface.
}

// queuedTokens returns the tokens that wait in one of Celery's queues.
func queuedTokens(t *testing.T, broker *rig.RedisServer, queue string) (tokens []string) {
	t.Helper()
	for _, text := range broker.List(queue) {
		var message struct{ Body []byte }
		var arguments [1][1]string // of a call, whose other parts are dropped
		var workload struct{ Token string }
		require.NoError(t, json.Unmarshal([]byte(text), &message))
		require.NoError(t, json.Unmarshal(message.Body, &arguments))
		require.NoError(t, json.Unmarshal([]byte(arguments[0][0]), &workload))
		tokens = append(tokens, workload.Token)
	}
	return tokens
}

// A logStore receives remote logs from testdata/celery/remote_logs.py.
type logStore struct {
	*httptest.Server
	logs sync.Map // text by path
}

func newLogStore(t *testing.T) *logStore {
	s := &logStore{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if text, err := io.ReadAll(r.Body); err == nil {
			s.logs.Store(strings.TrimPrefix(r.URL.Path, "/"), string(text))
		}
	}))
	t.Cleanup(s.Close)
	return s
}

// read returns "" for a log that has not arrived.
func (s *logStore) read(path string) string {
	stored, _ := s.logs.Load(path)
	text, _ := stored.(string)
	return text
}

// awaitEveryLog requires a log of each try that a worker began. A worker sends the log after the task has ended.
func (s *logStore) awaitEveryLog(c *cluster) {
	c.t.Helper()
	const tries = "SELECT format('dag_id=%s/run_id=%s/task_id=%s/attempt=%s.log', dag_id, run_id, task_id, try_number) FROM "
	paths := c.column(tries + "task_instance WHERE pid IS NOT NULL UNION " + tries + "task_instance_history")
	require.NotEmpty(c.t, paths)
	require.EventuallyWithT(c.t, func(t *assert.CollectT) {
		assert.Empty(t, slices.DeleteFunc(slices.Clone(paths), func(path string) bool { return s.read(path) != "" }), "logs were lost")
	}, time.Minute, 200*time.Millisecond)
}
