//go:build interop

package interop

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue/worker"
)

const serverData = "../../../examples/server/testdata/data.json"

// superviseLongTask has Airflow's own supervisor run a task that lasts 32 s, on
// tokens that last 10 s. It returns the server's log and the task's result.
func superviseLongTask(t *testing.T, program string) (log, result string) {
	t.Helper()
	af := newAirflow(t,
		"AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret,
		"AIRFLOW__API_AUTH__JWT_LEEWAY=0",
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=10",
		"AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL=1",
		"AIRFLOW__CORE__DAGS_FOLDER="+testkit.Must(filepath.Abs("testdata")),
		"TASK_SECONDS=32",
	)
	server, url := rig.StartServer(t, af.command(program, "-data", serverData, "-audit"))
	af.env = append(af.env, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="+url+"/execution/")

	// The workload passes through this module's reader and writer on its way.
	var dispatched json.RawMessage
	scheduler := *af // Before 3.2 a queued token has this lifetime too, and must last until a busy machine has started Python.
	scheduler.env = append(slices.Clone(af.env), "AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=30")
	scheduler.script("workload.py", testkit.A, &dispatched)
	workload, err := worker.ParseWorkload(dispatched)
	require.NoError(t, err)
	require.Equal(t, testkit.A, workload.TaskInstanceID.String())
	_, claims := testkit.Peek(workload.Token())
	require.Equal(t, af.atLeast("3.2"), claims["scope"] == "workload")
	file := rig.WriteFile(t, "workload.json", testkit.Must(worker.EmbedToken(dispatched, workload.Token())))

	supervisor := rig.Start(t, af.command(filepath.Join(af.bin, "python"), "-m", "airflow.sdk.execution_time.execute_workload", "--json-path", file))
	t.Log("the supervisor ended with:", supervisor.Wait(4*time.Minute))

	reader := testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), nil))
	result = rig.Send("GET", url+"/execution/xcoms/etl/r1/load/return_value", reader, "").Body
	require.NoError(t, server.Stop())
	return server.Output.String(), result
}

// expectedExchanges is none before 3.2, where the queued token is an execution token already.
func expectedExchanges() int {
	if releaseAtLeast(release, "3.2") {
		return 1
	}
	return 0
}

func TestAirflowsWorkerOutlivesItsTokens(t *testing.T) {
	log, result := superviseLongTask(t, rig.Build(t, "examples/server"))
	assert.JSONEq(t, `{"key": "return_value", "value": {"region": "eu", "host": "db"}}`, result)
	assert.Regexp(t, `task ended .* state=success`, log)
	assert.Equal(t, expectedExchanges(), strings.Count(log, "stage=exchange outcome=allowed"))
	assert.GreaterOrEqual(t, strings.Count(log, "stage=reissue outcome=allowed"), 3)
	assert.NotContains(t, log, "stage=authenticate outcome=refused")
}

func TestWithoutReissueTheSameTaskDies(t *testing.T) {
	source := filepath.Join(rig.Root(t), "examples", "server", "execution.go")
	before, after, found := strings.Cut(string(testkit.Must(os.ReadFile(source))), "renew = reissue.ReissueMiddleware(")
	require.True(t, found)
	mutant := rig.WriteFile(t, "execution.go", []byte(before+"_ = reissue.ReissueMiddleware("+after))
	overlay := testkit.Must(json.Marshal(map[string]map[string]string{"Replace": {source: mutant}}))

	log, result := superviseLongTask(t, rig.Build(t, "examples/server", "-overlay", rig.WriteFile(t, "overlay.json", overlay)))
	assert.Equal(t, expectedExchanges(), strings.Count(log, "stage=exchange outcome=allowed"))
	assert.Contains(t, log, "reason=expired")
	assert.NotContains(t, log, "state=success")
	assert.Contains(t, result, "not_found")
}

// The token is a workload token on every release: during an upgrade, an older worker gets one from a newer scheduler.
func TestAirflowsWorkerUnderstandsEveryRoute(t *testing.T) {
	af := newAirflow(t, "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret)
	server, url := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", serverData))
	token := testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), map[string]any{"scope": "workload"}))

	var seen json.RawMessage
	af.script("sdk_calls.py", map[string]string{"url": url + "/execution/", "token": token, "id": testkit.A}, &seen)
	keys := `"brass"`
	if af.atLeast("3.3") {
		keys = `["keys", "region"]`
	}
	assert.JSONEq(t, `{
		"dag": "etl", "previous run": null, "inactive assets": [], "host": "db", "keys": `+keys+`,
		"no connection": "CONNECTION_NOT_FOUND", "no variable": "VARIABLE_NOT_FOUND",
		"xcoms": [2, null, {"n": 1}, {"n": 2}, [{"n": 2}]]
	}`, string(seen))
	require.NoError(t, server.Stop())
	assert.Regexp(t, `task ended .* state=failed rendered_fields=1`, server.Output.String())
}
