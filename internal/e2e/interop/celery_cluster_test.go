//go:build interop

package interop

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// A celeryCluster has two sets of Celery workers, which call one gateway over mutual TLS and keep their logs remotely.
type celeryCluster struct {
	*cluster
	broker *rig.RedisServer
	logs   *logStore

	addr             string
	flags            []string // that every gateway has
	gateway          *rig.Process
	authority        *rig.Authority
	general, finance rig.Certificate
}

func startCeleryCluster(t *testing.T) *celeryCluster {
	ca := rig.NewAuthority(t)
	c := &celeryCluster{
		broker: rig.Redis(t), logs: newLogStore(t), addr: rig.FreeAddr(t), authority: ca,
		general: ca.IssueClient("spiffe://corp/general/1"), finance: ca.IssueClient("spiffe://corp/finance/1"),
	}
	own := ca.Issue("gateway")
	c.flags = []string{"-seal-key", rig.WriteFile(t, "seal.key", []byte(strings.Repeat("key ", 9))),
		"-tls-cert", own.CertFile, "-tls-key", own.KeyFile, "-client-ca", ca.File}
	c.cluster = newCluster(t, celeryRelease, append(celeryVariables(t, c.broker), "AIRFLOW__CORE__EXECUTOR=CeleryExecutor",
		"AIRFLOW__CORE__EXECUTION_API_SERVER_URL=https://"+c.addr+"/execution/", "AIRFLOW__LOGGING__REMOTE_LOG_CONN_ID=remote_logs")...)

	files := []string{"testdata/celery/own_dags.py", "testdata/celery/newcomer_dag.py"}
	for _, file := range exampleFiles {
		files = append(files, filepath.Join(sitePackages(t, celeryRelease), "airflow", file))
	}
	c.start(files...)
	c.addConnections("warehouse", "ledger")
	c.post("/variables", `{"key": "tenants", "value": "acme"}`)
	c.post("/connections", fmt.Sprintf(`{"connection_id": "remote_logs", "conn_type": "generic", "extra": "{\"url\": \"%s\"}"}`, c.logs.URL))
	return c
}

func (c *celeryCluster) variablesOf(identity rig.Certificate) []string {
	return []string{
		"AIRFLOW__API__SSL_CA_FILE=" + c.authority.File,
		"AIRFLOW__API__CLIENT_SSL_CERT=" + identity.CertFile, "AIRFLOW__API__CLIENT_SSL_KEY=" + identity.KeyFile,
		"AIRFLOW__LOGGING__REMOTE_LOGGING=True", "AIRFLOW__LOGGING__LOGGING_CONFIG_CLASS=remote_logs.LOGGING_CONFIG",
	}
}

func (c *celeryCluster) startWorkerAs(identity rig.Certificate, queue, slots string) *rig.Process {
	return c.startWorker(queue, slots, c.variablesOf(identity)...)
}

func (c *celeryCluster) restartGateway(flags ...string) {
	if c.gateway != nil {
		require.NoError(c.t, c.gateway.Stop())
	}
	c.gateway = c.gatewayAt(c.addr, slices.Concat(c.flags, flags)...)
}

// run runs the Dags and all that they set off, and requires every log. It returns each task's outcome, as "DAG TASK STATE".
func (c *celeryCluster) run(run string, dags ...string) []string {
	c.t.Helper()
	newest := c.query("SELECT coalesce(max(id), 0) FROM dag_run")
	c.trigger(run, dags...)
	c.awaitIdle()
	c.logs.awaitEveryLog(c.cluster)
	return c.column(`SELECT DISTINCT concat_ws(' ', dag_id, task_id, ti.state)
		FROM task_instance ti JOIN dag_run USING (dag_id, run_id) WHERE dag_run.id > $1`, newest)
}
