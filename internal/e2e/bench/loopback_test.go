package bench

import (
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// BenchmarkLoopback sends heartbeats through gorilla/mux over real HTTP. The
// clients share the machine with the server, and always send an RS256 token.
func BenchmarkLoopback(b *testing.B) {
	f := fleets()[1]
	for _, contender := range []struct {
		name    string
		handler http.Handler
	}{{"none", heartbeat}, {"execauth", f.warm(b, execauth(f))}, {"handwritten", withPathValue(handwritten(f))}} {
		b.Run("auth="+contender.name, func(b *testing.B) {
			router := mux.NewRouter()
			router.Handle("/task-instances/{task_instance_id}/heartbeat", contender.handler)
			server := httptest.NewServer(router)
			defer server.Close()
			client := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}}
			defer client.CloseIdleConnections()

			var sent atomic.Int64
			b.SetParallelism(8)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					i := sent.Add(1) % liveTokens
					req := testkit.Must(http.NewRequest(http.MethodPut, server.URL+"/task-instances/"+f.ids[i]+"/heartbeat", nil))
					req.Header.Set("Authorization", f.headers[i])
					resp, err := client.Do(req)
					if err != nil || resp.Body.Close() != nil || resp.StatusCode != http.StatusNoContent {
						b.Errorf("the heartbeat failed: %v", err)
						return
					}
				}
			})
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "heartbeats/s")
		})
	}
}

func withPathValue(h http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.SetPathValue("task_instance_id", mux.Vars(r)["task_instance_id"])
		h.ServeHTTP(w, r)
	})
}
