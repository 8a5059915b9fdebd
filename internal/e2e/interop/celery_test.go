//go:build interop

package interop

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

var (
	// exampleFiles are in Airflow's own packages.
	exampleFiles = []string{
		"example_dags/example_asset_alias.py", "example_dags/example_asset_decorator.py", "example_dags/example_asset_state_store.py",
		"example_dags/example_outlet_event_extra.py", "example_dags/example_failed_dag.py", "example_dags/example_xcomargs.py",
		"example_dags/example_trigger_target_dag.py", "providers/standard/example_dags/example_trigger_controller_dag.py",
		"providers/standard/example_dags/example_sensor_decorator.py",
	}

	// The test starts the first examples, and those start the others.
	firstExamples = []string{
		"asset_s3_bucket_producer", "asset_alias_example_alias_producer", "asset1_producer", "asset2_producer",
		"example_asset_state_store_producer", "asset_with_extra_by_yield", "asset_with_extra_by_context",
		"example_trigger_controller_dag", "example_xcom_args", "example_sensor_decorator", "example_failed_dag",
	}
	followingExamples = []string{
		"asset_s3_bucket_consumer", "asset_alias_example_alias_consumer", "consumes_asset_decorator",
		"example_asset_state_store_consumer", "example_trigger_target_dag",
	}

	examplesGrants = []string{
		"shared connections:read remote_logs",
		"asset1_producer assets:write asset1_producer",
		"asset2_producer assets:read asset1_producer",
		"asset2_producer assets:read asset2_producer",
		"asset2_producer assets:write asset2_producer",
		"asset_alias_example_alias_consumer assets:read example-alias",
		"asset_alias_example_alias_producer assets:write example-alias",
		"asset_alias_example_alias_producer assets:write s3://bucket/my-task",
		"asset_s3_bucket_producer assets:write s3://bucket/my-task",
		"asset_with_extra_by_context assets:write test-asset",
		"asset_with_extra_by_yield assets:write test-asset",
		"consumes_asset_decorator assets:write process_nothing",
		"example_asset_state_store_consumer assets:read orders/daily",
		"example_asset_state_store_producer assets:read orders/daily",
		"example_asset_state_store_producer assets:write orders/daily",
		"example_trigger_controller_dag dagruns:trigger example_trigger_target_dag",
	}
)

// A new worker process asks for the remote logs' connection with its queued token, which Airflow would refuse too.
const earlyLookUp = "wrong_token_type"

// One deployment serves every step, since starting it costs as much as a step does.
func TestCeleryDeploymentLivesWithLeastPrivilege(t *testing.T) {
	c := startCeleryCluster(t)
	examples := c.enforceAirflowsExamples()
	c.admitANewDag(examples)
	c.keepADagToItsWorkers()
	c.checkAWorker()
}

// enforceAirflowsExamples returns the policy that it learnt.
func (c *celeryCluster) enforceAirflowsExamples() (file string) {
	c.restartGateway("-report-only")
	worker := c.startWorkerAs(c.general, "default", "2")
	reported := c.run("reported", firstExamples...)
	assert.ElementsMatch(c.t, slices.Concat(firstExamples, followingExamples), c.column("SELECT DISTINCT dag_id FROM dag_run"))
	assert.Equal(c.t, []string{"example_failed_dag fail_task failed"},
		slices.DeleteFunc(slices.Clone(reported), func(outcome string) bool { return strings.HasSuffix(outcome, " success") }))

	file = c.learn(c.gateway)
	assert.ElementsMatch(c.t, examplesGrants, grantsIn(c.t, file))

	// A worker process asks for the remote logs' connection once, for whichever Dag it runs first. So another Dag goes first now.
	_ = worker.Stop() // Its exit status is not at issue.
	c.restartGateway("-policy", file)
	c.startWorkerAs(c.general, "default", "2")
	last := len(firstExamples) - 1
	assert.ElementsMatch(c.t, reported, slices.Concat(c.run("enforced", firstExamples[last]), c.run("enforced", firstExamples[:last]...)))
	assert.Equal(c.t, []string{earlyLookUp}, refusalsBy(c.gateway))
	assert.Contains(c.t, string(testkit.Must(os.ReadFile(c.learn(c.gateway, "-policy", file)))), "No use needs a new grant")
	return file
}

// admitANewDag runs a Dag that is on report beside one that is not, and that has no grant.
func (c *celeryCluster) admitANewDag(examples string) {
	onReport := "dags: {newcomer: {report_only_until: " + time.Now().UTC().AddDate(0, 0, 1).Format(time.DateOnly) + "}}"
	c.restartGateway("-policy", examples, "-policy", rig.WriteFile(c.t, "new.yaml", []byte(onReport)))
	assert.Equal(c.t, []string{
		"lacking defer failed", "lacking emit failed", "lacking pull_xcom failed", "lacking read_connection failed",
		"lacking read_variable failed", "lacking trigger failed", "lacking write_variable failed", "newcomer load success",
	}, c.run("reported", "newcomer", "lacking"))
	c.assertLogsSayWhatIsMissing()

	learnt := c.learn(c.gateway, "-policy", examples)
	assert.ElementsMatch(c.t, []string{
		"newcomer assets:write report", "newcomer connections:read warehouse",
		"newcomer variables:read tenants", // The worker reads this as it parses the file.
	}, grantsIn(c.t, learnt))

	c.restartGateway("-policy", examples, "-policy", learnt)
	assert.Equal(c.t, []string{"newcomer load success"}, c.run("enforced", "newcomer"))
	assert.Subset(c.t, []string{earlyLookUp}, refusalsBy(c.gateway))
}

func (c *celeryCluster) assertLogsSayWhatIsMissing() {
	logOf := func(task string, try int) string { // without the escapes of JSON and of Python
		return strings.ReplaceAll(c.logs.read(fmt.Sprintf("dag_id=lacking/run_id=reported/task_id=%s/attempt=%d.log", task, try)), `\`, "")
	}
	const lacks = `the Dag "lacking" lacks the grant `
	for task, want := range map[string]string{
		"write_variable": lacks + `{"variables:write": ["tenants"]}`,
		"pull_xcom":      lacks + `{"xcoms:read": ["example_xcom_args"]}`,
		"trigger":        lacks + `{"dagruns:trigger": ["newcomer"]}`,
		"emit":           lacks + `{"assets:write": ["payslips"]}`,
		"defer":          lacks + `{"triggers:defer": ["airflow.providers.standard.triggers.temporal.DateTimeTrigger"]}`,

		// For these two the SDK drops the refusal's body.
		"read_connection": "Access denied for connection 'warehouse'",
		"read_variable":   "Access denied for variable 'tenants'",
	} {
		assert.Contains(c.t, logOf(task, 1), want, task)
	}

	// An asset or a trigger is refused only when the task reports its state.
	for _, try := range []int{1, 2} {
		assert.Contains(c.t, logOf("emit", try), "the body ran")
		assert.Contains(c.t, logOf("emit", try), "the success callback ran")
	}
	assert.Equal(c.t, []string{"defer", "emit", "emit"}, c.column("SELECT task_id FROM log WHERE event = 'state mismatch'"))
	assert.Equal(c.t, "0", c.query("SELECT count(*) FROM asset_event WHERE source_dag_id = 'lacking'"))
}

const financePolicy = `
shared: {"connections:read": [remote_logs]}
dags:
  payroll:
    workers: ["spiffe://corp/finance/*"]
    grants: {"connections:read": [ledger]}
`

// keepADagToItsWorkers takes a token that waits for finance's workers, and presents it as one of the general workers.
func (c *celeryCluster) keepADagToItsWorkers() {
	c.restartGateway("-policy", rig.WriteFile(c.t, "finance.yaml", []byte(financePolicy)))
	c.trigger("taken", "payroll")
	var queued []string
	c.await(func() bool { queued = queuedTokens(c.t, c.broker, "finance"); return len(queued) > 0 })
	token := queued[0]

	c.trigger("looking", "broker_reader")
	c.awaitSuccess(1, "broker_reader")
	assert.Equal(c.t, fmt.Sprintf("%x", sha256.Sum256([]byte(token))), c.signalled("digests"),
		"a task with no grant reads another queue's token from the broker")

	call := func(identity rig.Certificate, credential, method, path, body string) rig.Reply {
		return rig.SendWith(c.authority.Client(identity), method, "https://"+c.addr+"/execution"+path, credential, body)
	}
	task := "/task-instances/" + c.query("SELECT id::text FROM task_instance WHERE run_id = 'taken'")
	refused := call(c.general, token, http.MethodPatch, task+"/run", startTaskBody)
	assert.Equal(c.t, http.StatusForbidden, refused.Status)
	assert.JSONEq(c.t, `{"detail": "The task may not run on this worker"}`, refused.Body)
	assert.Zero(c.t, len(refused.Header.Get("Refreshed-API-Token"))) //nolint:testifylint // Empty would print the token.
	assert.Equal(c.t, http.StatusForbidden, call(c.general, token, http.MethodGet, "/connections/ledger", "").Status)
	assert.Equal(c.t, "running", c.query("SELECT state FROM task_instance WHERE run_id = 'taken'"), "that one try is spoilt")

	// Only the certificate made the difference, and the envelope does not travel either.
	envelope := call(c.finance, token, http.MethodPatch, task+"/run", startTaskBody).Header.Get("Refreshed-API-Token")
	assert.Equal(c.t, http.StatusOK, call(c.finance, envelope, http.MethodGet, "/connections/ledger", "").Status)
	assert.Equal(c.t, http.StatusForbidden, call(c.general, envelope, http.MethodGet, "/connections/ledger", "").Status)
	assert.Subset(c.t, refusalsBy(c.gateway), []string{"wrong_worker"})

	c.startWorkerAs(c.finance, "finance", "1")
	c.trigger("own", "payroll")
	c.await(func() bool { return c.logs.read("dag_id=payroll/run_id=own/task_id=pay/attempt=1.log") != "" })
	assert.Equal(c.t, "success", c.query("SELECT state FROM task_instance WHERE run_id = 'own'"))
}
