//go:build interop

package interop

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/seal"
)

var (
	plainGrants = []string{
		"consumer xcoms:read producer", "long variables:read region",
		"producer connections:read warehouse", "producer variables:read last_run", "producer variables:write last_run",
	}
	lifecycleGrants = []string{
		"lifecycle assets:write orders", "lifecycle connections:read alerts", "lifecycle variables:read after_deferral",
		"lifecycle dagruns:read triggered", "lifecycle dagruns:trigger triggered",
		"lifecycle triggers:defer airflow.providers.standard.triggers.temporal.DateTimeTrigger",
	}
)

// The steps are those of docs/least-privilege.md. A task is running across each of them.
func TestDagsGoFromReportOnlyToEnforcement(t *testing.T) {
	c := startBalancedCluster(t)
	whole := c.atLeast("3.3")
	if whole {
		rig.Start(t, c.cli("triggerer", "--skip-serve-logs"))
	}
	runAll := func(run string, runs int) {
		c.trigger(run, "producer")
		if whole {
			c.trigger(run, "lifecycle")
		}
		c.awaitSuccess(runs, "producer")
		c.trigger(run, "consumer")
		c.awaitSuccess(runs, "consumer")
		if whole {
			c.awaitSuccess(runs, "lifecycle", "triggered")
			assert.Equal(t, "alerts.invalid", c.signalled("callback-"+run))
		}
	}
	oldSecret, newSecret := []byte(strings.Repeat("old ", 9)), []byte(strings.Repeat("new ", 9))
	oldKey, newKey := rig.WriteFile(t, "old.key", oldSecret), rig.WriteFile(t, "new.key", newSecret)

	c.front.switchTo(c.gateway())
	c.trigger("unsealed", "early")
	c.awaitHeartbeat("early", "unsealed", "start_before_sealing")

	reporting := c.gateway("-seal-key", oldKey, "-report-only")
	c.front.switchTo(reporting)
	c.trigger("reported", "long")
	long := c.awaitHeartbeat("long", "reported", "outlive_tokens")
	c.front.takeHandedOut()
	runAll("reported", 1)
	c.signal("reported")
	c.awaitSuccess(1, "early")

	policy, want := c.learn(reporting.Process), plainGrants
	if whole {
		want = slices.Concat(plainGrants, lifecycleGrants)
	}
	assert.ElementsMatch(t, want, grantsIn(t, policy))
	if c.atLeast("3.2") { // The review takes up the bundles that -learn offers, while a task is running.
		learnt := string(testkit.Must(os.ReadFile(policy)))
		require.Contains(t, learnt, "  long:\n    # bundle: dags-folder")
		policy = rig.WriteFile(t, "reviewed.yaml", []byte(strings.ReplaceAll(learnt, "# bundle:", "bundle:")))
	}

	// Two gateways take turns, so each serves tasks that the other started.
	gateways := []sealingGateway{reporting}
	enforce := func(keys ...string) {
		flags := []string{"-policy", policy}
		for _, key := range keys {
			flags = append(flags, "-seal-key", key)
		}
		pair := []sealingGateway{c.gateway(flags...), c.gateway(flags...)}
		c.front.switchTo(pair...)
		gateways = append(gateways, pair...)
	}
	enforce(oldKey, newKey)
	runAll("enforced", 2)

	enforce(newKey, oldKey)
	opener := testkit.Must(seal.New(seal.Config{Keys: [][]byte{newSecret}}))
	c.await(func() bool { _, _, err := opener.Unseal(c.front.heldBy(long)); return err == nil })
	enforce(newKey)
	c.signal("rotated")
	c.awaitSuccess(1, "long")

	for _, g := range gateways {
		assert.Empty(t, refusalsBy(g.Process))
	}
	handedOut := c.front.takeHandedOut()
	require.NotEmpty(t, handedOut)
	for _, token := range handedOut {
		require.Equal(t, 4, strings.Count(token, "."), "a worker got a bare token")
	}

	c.assertEndedTaskIsNotRenewed(opener, long)
	if whole {
		c.assertIntruderIsRefused(opener)
	}
}

// callAs sends a request such as "GET /path body" to the Execution API of server.
func callAs(server, credential, request string) rig.Reply {
	parts := append(strings.SplitN(request, " ", 3), "")
	return rig.Send(parts[0], server+"/execution"+parts[1], credential, parts[2])
}

func (c *balancedCluster) assertEndedTaskIsNotRenewed(opener *seal.Sealer, id string) {
	envelope := c.front.heldBy(id)
	_, inner, err := opener.Unseal(envelope)
	require.NoError(c.t, err)
	const read = "GET /variables/region"
	for request, status := range map[string]int{
		read: http.StatusOK, // as a callback may
		"PUT /task-instances/" + id + `/heartbeat {"hostname": "h", "pid": 1}`: http.StatusConflict,
		"PATCH /task-instances/" + id + "/run " + startTaskBody:                http.StatusConflict,
	} {
		reply := callAs(c.front.URL, envelope, request)
		assert.Equal(c.t, []any{status, ""}, []any{reply.Status, reply.Header.Get("Refreshed-API-Token")}, request)
	}
	assert.NotEmpty(c.t, callAs(c.api, inner, read).Header.Get("Refreshed-API-Token"), "Airflow itself renews it")
	assert.Equal(c.t, http.StatusForbidden, callAs(c.api, envelope, read).Status, "an envelope is useless at Airflow")
}

// assertIntruderIsRefused makes each call with what a running task of another Dag holds.
func (c *balancedCluster) assertIntruderIsRefused(opener *seal.Sealer) {
	c.trigger("intrusion", "intruder")
	const setState = `PATCH /task-instances/{id}/state {"state": `
	for _, tc := range []struct{ task, request string }{
		{"call", "GET /connections/warehouse"},
		{"call", "GET /variables/region"},
		{"call", "GET /variables/keys"},
		{"call", `PUT /variables/last_run {"val": "stolen"}`},
		{"call", "GET /xcoms/producer/enforced/extract/return_value"},
		{"call", "POST /xcoms/producer/enforced/extract/planted 1"},
		{"call", "GET /dag-runs/producer/enforced/state"},
		{"call", "GET /task-instances/states?dag_id=producer"},
		{"call", "GET /task-instances/states?dag_id=intruder&dag_id=producer"},
		{"call", "POST /dag-runs/triggered/planted {}"},
		{"call", "POST /dag-runs/consumer/enforced/clear"},
		{"call", "GET /assets/by-name?name=orders"},
		{"call", "GET /asset-events/by-asset?name=&uri=file:///orders"},
		{"call", `PUT /store/asset/by-name/value?name=orders&key=k {"value": 1}`},
		{"emit", setState + `"success", "end_date": "2030-01-01T00:00:00Z", "task_outlets": [{"type": "AssetNameRef", "name": "orders"}]}`},
		{"defer", setState + `"deferred", "classpath": "planted.Trigger", "next_method": "resume"}`},
	} {
		id := c.awaitHeartbeat("intruder", "intrusion", tc.task)
		request, envelope := strings.ReplaceAll(tc.request, "{id}", id), c.front.heldBy(id)
		refused := callAs(c.front.URL, envelope, request)
		assert.Equal(c.t, http.StatusForbidden, refused.Status, request)
		assert.Contains(c.t, refused.Body, "does not have access", request)

		_, inner, err := opener.Unseal(envelope)
		require.NoError(c.t, err)
		direct := callAs(c.api, inner, request)
		assert.Equal(c.t, 2, direct.Status/100, "directly at Airflow, %s: %s", request, direct.Body)
	}
	assert.Equal(c.t, "1", c.query("SELECT count(*) FROM asset_event WHERE source_dag_id = 'intruder'"), "only the direct call emitted one")

	c.signal("intruded") // The task's own code now asks for a connection.
	c.awaitIdle()
	assert.Equal(c.t, "failed", c.query("SELECT state FROM task_instance WHERE dag_id = 'intruder' AND task_id = 'call'"))
}
