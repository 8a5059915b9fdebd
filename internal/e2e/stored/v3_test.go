//go:build unix

package stored

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
)

const v3 = "testdata/v3/"

func TestAPolicyKeepsItsCallbacksWorkersAndReport(t *testing.T) {
	p, payroll := testkit.Must(policy.Load(v3+"policy.yaml")), policy.Caller{DagID: "payroll", Bundle: "finance"}
	assert.NoError(t, p.Check(policy.Caller{Callback: true}, policy.Access{Kind: policy.ReadConnections, Name: "pager"}))
	assert.NoError(t, p.Check(payroll, policy.Access{Kind: policy.ReadConnections, Name: "payroll_db"}))
	assert.Error(t, p.CheckWorker(payroll, nil))
	assert.Equal(t, []bool{true, false}, []bool{p.OnReport(policy.Caller{DagID: "etl"}, time.Now()), p.OnReport(payroll, time.Now())})
}

// That release did not see the trigger's connection, so its policy has no grant for it.
func TestALearntPolicyStillLetsItsTriggerRun(t *testing.T) {
	airflow := httptest.NewServer(testkit.Status(http.StatusOK))
	defer airflow.Close()
	url := start(t, "examples/gateway", "-upstream", airflow.URL, "-seal-key", v2+"seal.key", "-policy", v3+"learnt.yaml", "-policy", v2+"policy.yaml") + "/execution"
	for id, want := range map[string]int{"crm": 200, "airflow_db": 403} {
		body := `{"classpath": "airflow.providers.http.triggers.http.HttpTrigger", "trigger_kwargs": {"http_conn_id": "` + id + `"}}`
		assert.Equal(t, want, rig.Send(http.MethodPatch, url+"/task-instances/"+testkit.A+"/state", envelope(), body).Status, id)
	}
	callback := strings.TrimSpace(string(testkit.Must(os.ReadFile(v3 + "callback.txt"))))
	for id, want := range map[string]int{"pager": 200, "warehouse": 403} {
		assert.Equal(t, want, rig.Send(http.MethodGet, url+"/connections/"+id, callback, "").Status, id)
	}
}
