//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

func inState(state string, tasks ...string) (outcomes []string) {
	for _, task := range tasks {
		outcomes = append(outcomes, task+" "+state)
	}
	return outcomes
}

// The steps and the files are those of docs/least-privilege.md.
func TestASecretIsReservedAndTriggersAreHeldToTheirDag(t *testing.T) {
	const (
		reserving = "reserve:\n  connections: [payroll_db]\ndags:\n  payroll: {grants: {\"connections:read\": [payroll_db]}}\n"
		providers = "own triggers:defer airflow.providers."
	)
	services, policies := startOutside(t), t.TempDir()
	c := startTriggerCluster(t, services)
	write := func(name, text string) {
		require.NoError(t, os.WriteFile(filepath.Join(policies, name), []byte(text), 0o600))
	}
	flags := []string{"-seal-key", rig.WriteFile(t, "seal.key", []byte(strings.Repeat("seal ", 9))), "-policy", policies}
	stock := inState("success", "child", "external", "http", "s3", "sql", "sqs", "transfer")

	write("payroll.yaml", reserving)
	reporting := c.gateway(append(flags, "-report-only")...)
	c.front.switchTo(reporting)
	c.trigger("reported", "payroll", "curious", "own")
	assert.Equal(t, []string{"pay success"}, c.outcomes("payroll", "reported"))
	assert.Equal(t, inState("failed", "directly", "in_a_template", "through_a_trigger"), c.outcomes("curious", "reported"))
	require.Equal(t, stock, c.outcomes("own", "reported"))
	assert.Equal(t, []string{"reserved curious payroll_db"}, refusalsBy(reporting.Process))

	learnt := c.learn(reporting.Process, "-policy", policies)
	assert.ElementsMatch(t, []string{
		"own connections:read own_api", "own connections:read own_aws", "own connections:read own_db", "own connections:read aws_default",
		"own connections:read source_db", // Only the triggerer reads it.
		"own dagruns:read child", "own dagruns:trigger child",
		providers + "amazon.aws.triggers.s3.S3KeyTrigger", providers + "amazon.aws.triggers.sqs.SqsSensorTrigger",
		providers + "common.sql.triggers.sql.SQLExecuteQueryTrigger", providers + "common.sql.triggers.sql.SqlSensorTrigger",
		providers + "http.triggers.http.HttpTrigger",
		providers + "standard.triggers.external_task.DagStateTrigger", providers + "standard.triggers.external_task.WorkflowTrigger",
	}, grantsIn(t, learnt))
	text := string(testkit.Must(os.ReadFile(learnt)))
	assert.Regexp(t, `never seen to fail.*\n#   child, own, payroll\n`, text)
	write("learnt.yaml", text)
	write("common.yaml", `{shared: {"connections:read": [alerts]}, deny: {connections: [prod_db]}}`)

	enforcing := c.gateway(flags...)
	c.front.switchTo(enforcing)
	c.trigger("enforced", "own")
	c.trigger("failing", "payroll")
	assert.Equal(t, stock, c.outcomes("own", "enforced"))
	assert.Equal(t, []string{"pay failed"}, c.outcomes("payroll", "failing"))
	c.await(func() bool { return services.callsTo("/alert/failing") > 0 })
	assert.Empty(t, refusalsBy(enforcing.Process))
	assert.Equal(t, []string{"enforced", "reported"}, c.column("SELECT value FROM copied"))

	attempts := []string{"code", "dag_state", "default_http", "denied_sql", "denied_transfer", "foreign_http", "foreign_sql", "workflow"}
	c.trigger("refused", "own")
	assert.Equal(t, inState("failed", attempts...), c.outcomes("own", "refused"))
	assert.Equal(t, []string{
		"forbidden own prod_db", "not_granted own connections:read foreign_api", "not_granted own connections:read foreign_db",
		"not_granted own connections:read http_default", "not_granted own dagruns:read payroll", "not_granted own triggers:defer called.note",
	}, refusalsBy(enforcing.Process))
	assert.Empty(t, testkit.Must(os.ReadDir(c.signals)))
	assert.NotContains(t, c.column("SELECT value FROM copied"), "from prod_db")

	c.front.switchTo(sealingGateway{url: c.api})
	c.trigger("direct", "own")
	assert.Equal(t, inState("success", attempts...), c.outcomes("own", "direct"))
	assert.Contains(t, c.column("SELECT value FROM copied"), "from prod_db")
	for name, want := range map[string]string{
		"direct-foreign_sql": "from foreign_db", "direct-denied_sql": "from prod_db", "direct-foreign_http": "'foreign_api'", "direct-default_http": "'http_default'",
		"called": "own_api", "direct-dag_state": "'reported': 'success'", "direct-workflow": "success",
	} {
		assert.Contains(t, c.signalled(name), want)
	}
}
