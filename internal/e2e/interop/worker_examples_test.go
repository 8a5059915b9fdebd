//go:build interop

package interop

import (
	"encoding/json"
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// queuedWork is a task of testdata/worker_dag.py, or its callback.
type queuedWork struct {
	ID   string `json:"id"`
	Name string `json:"name"`
}

func newWorkerOfShortTasks(t *testing.T) *airflow {
	t.Helper()
	return newAirflow(t, "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret, "AIRFLOW__CORE__DAGS_FOLDER="+testkit.Must(filepath.Abs("testdata")))
}

// superviseEach has Airflow's own supervisor run each piece of work against the server at url.
func (a *airflow) superviseEach(url string, queue ...queuedWork) {
	a.t.Helper()
	var workloads []json.RawMessage
	a.script("workload.py", queue, &workloads)
	for i, workload := range workloads {
		cmd := a.command(filepath.Join(a.bin, "python"),
			"-m", "airflow.sdk.execution_time.execute_workload", "--json-path", rig.WriteFile(a.t, "workload.json", workload))
		cmd.Env = append(cmd.Env, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="+url+"/execution/")
		// A task that fails is no fault of its supervisor. A callback that fails is.
		require.NoError(a.t, rig.Start(a.t, cmd).Wait(4*time.Minute), queue[i].Name)
	}
}

func TestAirflowsWorkerIsHeldToTheServersPolicy(t *testing.T) {
	const report, newer = "0190a1b2-0000-7000-8000-00000000000d", "0190a1b2-0000-7000-8000-000000000034"
	data := rig.WriteFile(t, "data.json", []byte(`{
		"task_instances": [
			{"id": "`+testkit.A+`", "dag_id": "etl", "run_id": "r1", "task_id": "load", "bundle": "dags-folder"},
			{"id": "`+newer+`", "dag_id": "etl", "run_id": "r1", "task_id": "use_airflow_34", "bundle": "dags-folder"},
			{"id": "`+report+`", "dag_id": "etl", "run_id": "r1", "task_id": "report", "bundle": "another"}
		],
		"callbacks": [{"id": "`+queuedCallback+`"}],
		"variables": {"region": "eu"},
		"connections": {
			"pg": {"conn_type": "postgres", "host": "db"}, "pager": {"conn_type": "http", "host": "pager"},
			"team/db": {"conn_type": "postgres", "host": "team"}, "/prod/db": {"conn_type": "postgres", "host": "prod"}
		}
	}`))
	policy := rig.WriteFile(t, "policy.yaml", []byte(`
callbacks: {"connections:read": [pager]}
dags:
  etl:
    bundle: dags-folder
    grants: {"connections:read": [pg, team/db, /prod/db], "variables:read": [region]}
`))
	af := newWorkerOfShortTasks(t)
	server, url := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", data, "-policy", policy, "-audit"))

	af.superviseEach(url, queuedWork{testkit.A, "load"}, queuedWork{report, "report"})
	assert.Contains(t, server.Output.String(), "task ended id="+testkit.A+" state=success")
	assert.Contains(t, server.Output.String(), "task ended id="+report+" state=failed")
	assert.Regexp(t, `outcome=refused reason=not_granted .*`+report+`.* resource=pg`, server.Output.String())

	if !af.atLeast("3.4") { // Its worker has no note, no slashed connection and no callback token.
		return
	}
	af.superviseEach(url, queuedWork{newer, "use_airflow_34"}, queuedWork{queuedCallback, "alert"})
	assert.Contains(t, server.Output.String(), "task ended id="+newer+" state=success")
	assert.Regexp(t, `outcome=allowed .*/dag-run-note`, server.Output.String())
	assert.Regexp(t, `stage=exchange outcome=allowed .*`+queuedCallback, server.Output.String())
	assert.Regexp(t, `outcome=allowed .*`+queuedCallback+`.* resource=pager`, server.Output.String())
}

func TestAirflowsWorkerRunsATaskOnThePlainHandlers(t *testing.T) {
	const demoTask = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"
	af, addr := newWorkerOfShortTasks(t), rig.FreeAddr(t)
	server := rig.Start(t, af.command(rig.Build(t, "examples/handlers"), "-addr", addr))
	server.Await(t, func() bool { return rig.Send(http.MethodGet, "http://"+addr, "", "").Status != 0 })

	af.superviseEach("http://"+addr, queuedWork{demoTask, "load"})
	assert.Contains(t, server.Output.String(), "a task of etl ended: success")
}
