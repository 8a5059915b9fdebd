//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// BenchmarkWhatATaskCosts makes the calls of a short task at real Airflow: directly, and through sealing gateways whose
// entry for the Dag does and does not name a bundle. They take turns. It reports the median of what each adds in a round.
func BenchmarkWhatATaskCosts(b *testing.B) {
	secret := "AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret
	a := newAirflow(b, secret, "AIRFLOW_CONN_WAREHOUSE=generic://warehouse.invalid")
	airflow := a.startAPIServer("")
	a.seed()
	db, bin := a.openDatabase(), rig.Build(b, "examples/gateway")

	type way struct {
		name, url, metrics string
		millis             []float64
	}
	ways := []*way{{name: "direct", url: airflow}}
	for name, bundle := range map[string]string{"gateway": "", "bundle": "bundle: seeded, "} {
		addr, metricsAddr := rig.FreeAddr(b), rig.FreeAddr(b)
		policy := rig.WriteFile(b, "policy.yaml", fmt.Appendf(nil, `dags: {etl: {%sgrants: {"connections:read": [warehouse]}}}`, bundle))
		gateway := rig.Start(b, a.command(bin, "-addr", addr, "-metrics-addr", metricsAddr, "-upstream", airflow,
			"-policy", policy, "-seal-key", rig.WriteFile(b, "seal.key", []byte(testkit.Secret))))
		gateway.Await(b, func() bool { return strings.Contains(gateway.Output.String(), addr) })
		ways = append(ways, &way{name: name, url: "http://" + addr, metrics: "http://" + metricsAddr + "/metrics"})
	}

	const self = "/task-instances/" + testkit.A
	calls := [][3]string{
		{http.MethodPatch, self + "/run", startTaskBody},
		{http.MethodPut, self + "/heartbeat", `{"hostname": "h", "pid": 1}`},
		{http.MethodPut, self + "/rtif", `{"op_args": []}`},
		{http.MethodGet, "/connections/warehouse", ""},
		{http.MethodPatch, self + "/state", `{"state": "success", "end_date": "2026-01-01T00:00:01Z"}`},
	}
	runTask := func(url string) (millis float64) {
		testkit.Must(db.Exec("UPDATE task_instance SET state = 'queued' WHERE task_id = 'load'"))
		token := testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), map[string]any{"scope": "workload"}))
		client := &http.Client{Transport: &http.Transport{}} // Each task has a connection of its own.
		defer client.CloseIdleConnections()
		start := time.Now()
		for _, call := range calls {
			reply := rig.SendWith(client, call[0], url+"/execution"+call[1], token, call[2])
			require.Equal(b, 2, reply.Status/100, "%s: %s", call[1], reply.Body)
			if fresh := reply.Header.Get("Refreshed-API-Token"); fresh != "" {
				token = fresh
			}
		}
		return time.Since(start).Seconds() * 1000
	}

	runTask(airflow) // to warm up
	rounds := 0
	for ; b.Loop(); rounds++ {
		for turn := range ways {
			w := ways[(rounds+turn)%len(ways)]
			w.millis = append(w.millis, runTask(w.url))
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(slices.Sorted(slices.Values(ways[0].millis))[rounds/2], "direct-ms")
	for _, w := range ways[1:] {
		for i := range w.millis {
			w.millis[i] -= ways[0].millis[i]
		}
		b.ReportMetric(slices.Sorted(slices.Values(w.millis))[rounds/2], w.name+"-added-ms")
		answered := regexp.MustCompile(`execauth_upstream_duration_seconds_count\S+ (\d+)`).FindStringSubmatch(rig.Send(http.MethodGet, w.metrics, "", "").Body)
		b.ReportMetric(float64(testkit.Must(strconv.Atoi(answered[1]))-rounds*len(calls))/float64(rounds), w.name+"-added-calls")
	}
}
