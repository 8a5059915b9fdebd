//go:build interop

package interop

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// The scheduler runs Airflow 3.4's tasks and callbacks itself. As during an upgrade, it sends one task to a Celery worker of 3.3.
func TestAirflow34GoesFromReportOnlyToEnforcement(t *testing.T) {
	addr, sealKey := rig.FreeAddr(t), rig.WriteFile(t, "seal.key", []byte(strings.Repeat("key ", 9)))
	c := newCluster(t, "3.4.0", append(celeryVariables(t, rig.Redis(t)), "AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://"+addr+"/execution/",
		"AIRFLOW__CORE__EXECUTOR=LocalExecutor,CeleryExecutor", "AIRFLOW__CORE__PARALLELISM=2")...)
	c.startWorker("default", "1")
	c.start("testdata/deadline_dag.py")
	c.addConnections("pager", "team/db", "/prod/db", "warehouse")

	run := func(run, pagerState string) {
		c.trigger(run, "late")
		c.awaitIdle()
		assert.Equal(t, []string{"on_older_worker success", "read_pager " + pagerState, "take_note success"},
			c.column("SELECT task_id || ' ' || state FROM task_instance WHERE run_id = $1", run))
		assert.Equal(t, "team/db.invalid /prod/db.invalid",
			c.query("SELECT content FROM dag_run_note JOIN dag_run ON dag_run.id = dag_run_id WHERE run_id = $1", run))
		assert.Equal(t, celeryRelease, c.signalled("release-"+run))
		assert.Equal(t, "pager.invalid", c.signalled("paged-"+run), "the callback reads its connection")
	}

	reporting := c.gatewayAt(addr, "-seal-key", sealKey, "-report-only")
	run("reported", "skipped")
	require.NoError(t, reporting.Stop())
	assert.Empty(t, refusalsBy(reporting))

	learnt := c.learn(reporting)
	assert.ElementsMatch(t, []string{
		"callbacks connections:read pager",
		"late connections:read team/db", "late connections:read /prod/db", "late connections:read warehouse",
	}, grantsIn(t, learnt))

	enforcing := c.gatewayAt(addr, "-seal-key", sealKey, "-policy", learnt)
	run("enforced", "failed")
	assert.Equal(t, []string{"not_granted late connections:read pager"}, refusalsBy(enforcing))
	assert.Equal(t, []string{"success", "success"}, c.column("SELECT state FROM callback"))
}
