package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/execauth/execauth/examples/gateway/internal/upstream"
)

// BenchmarkUsualCalls makes default.pgo, by which the go command optimises the gateway. A profile
// that has grown old costs only speed. In this folder:
//
//	go test -trimpath -pgo off -run '^$' -bench UsualCalls -benchtime 20s -cpuprofile default.pgo
func BenchmarkUsualCalls(b *testing.B) {
	r := newSealedRig(b, options{metricsAddr: "counted"}, `dags: {etl: {grants: {"connections:read": [pg]}}}`)
	envelope := r.start()
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
	defer airflow.Close()
	g := newTestGateway(r.gateway.options, r.tokens.Validator, r.policy.Load, silent)
	g.upstreams = must(upstream.NewPool([]string{airflow.URL}, promauto.With(nil), silent))
	if err := g.startSealing(); err != nil {
		b.Fatal(err)
	}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	go func() { _ = must(g.site()).Serve(listener) }()

	const rest = " HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer %s\r\nContent-Length: 2\r\n\r\n{}"
	calls := []string{fmt.Sprintf("PUT /execution/task-instances/"+idA+"/heartbeat"+rest, envelope), fmt.Sprintf("GET /execution/connections/pg"+rest, envelope)}
	b.SetParallelism(8)
	b.RunParallel(func(pb *testing.PB) {
		conn := must(net.Dial("tcp", listener.Addr().String()))
		defer conn.Close()
		answers := bufio.NewReader(conn)
		for i := 0; pb.Next(); i++ {
			must(io.WriteString(conn, calls[i%len(calls)]))
			resp, err := http.ReadResponse(answers, nil)
			if err != nil || resp.Body.Close() != nil || resp.StatusCode != http.StatusNoContent {
				b.Error(resp, err)
				return
			}
		}
	})
}
