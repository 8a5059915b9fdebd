//go:build unix

package stored

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
)

const v2 = "testdata/v2/"

func envelope() string {
	return strings.TrimSpace(string(testkit.Must(os.ReadFile(v2 + "envelope.txt"))))
}

func TestAnEnvelopeOpensWithItsKey(t *testing.T) {
	sealer := testkit.Must(seal.New(seal.Config{Keys: [][]byte{testkit.Must(os.ReadFile(v2 + "seal.key"))}}))
	task, token, err := sealer.Unseal(envelope())
	require.NoError(t, err)
	assert.Equal(t, "2026-12-20", task.Started.UTC().Format("2006-01-02"))
	assert.Equal(t, seal.Task{DagID: "etl", RunID: "r1", Bundle: "main", Started: task.Started}, task)
	_, claims := testkit.Peek(token)
	assert.Equal(t, testkit.A, claims["sub"])
}

func TestTheGatewayHoldsAnEnvelopeToWrittenAndLearntPolicies(t *testing.T) {
	airflow := httptest.NewServer(testkit.Status(http.StatusOK))
	defer airflow.Close()
	url := start(t, "examples/gateway", "-upstream", airflow.URL, "-seal-key", v2+"seal.key", "-policy", v2+"policy.yaml", "-policy", v2+"learnt.yaml")
	for request, want := range map[string]int{
		"GET /connections/warehouse": 200, "PUT /variables/007": 200, "PUT /store/asset/by-name/value?name=orders": 200,
		"GET /connections/remote_logs": 200, "GET /variables/run_1": 200, "GET /variables/no": 200,
		"GET /connections/airflow_db": 403, "GET /variables/salary": 403, "GET /variables/007": 403, "GET /variables/r%C3%A9gion": 403,
	} {
		method, path, _ := strings.Cut(request, " ")
		assert.Equal(t, want, rig.Send(method, url+"/execution"+path, envelope(), "").Status, request)
	}
}

func TestALogTeachesThePolicyThatItTaughtThen(t *testing.T) {
	grants := func(text []byte) (all []string) {
		for _, e := range testkit.Must(policy.Parse(policy.File{Name: "p.yaml", Data: text})).Entries() {
			for _, rule := range e.Rules {
				all = append(all, strings.Join([]string{e.Section, e.Dag, e.Bundle, rule.Kind, rule.Pattern}, " "))
			}
		}
		return all
	}
	gateway := rig.Build(t, "examples/gateway")
	for log, count := range map[string]int{v2 + "gateway.jsonl": 5, v3 + "gateway.log": 6} {
		then, now := grants(testkit.Must(os.ReadFile(path.Dir(log)+"/learnt.yaml"))), rig.Run(t, rig.Command(t, gateway, "-learn", log))
		require.Len(t, then, count)
		assert.Equal(t, then, grants([]byte(now)))
		assert.NotContains(t, now, "check_triggers: true")
	}
}
