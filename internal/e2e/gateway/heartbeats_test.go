//go:build load && linux

package gateway

import (
	"crypto/x509"
	"encoding/pem"
	"flag"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A contender is a proxy that takes one call of task A's, with token.
type contender struct{ name, method, url, token string }

func beating(name, url, token string) contender {
	return contender{name, http.MethodPut, url + heartbeatPath, token}
}

var earlier = flag.String("earlier", "", "the `path` of an earlier build of the gateway, for BenchmarkBesideAnEarlierBuild")

// BenchmarkBesideAnEarlierBuild shows what a change costs. Under -seal-key, reading a connection adds to the record of use.
//
//	go test -tags load -run '^$' -bench Earlier -benchtime 15x ./internal/e2e/gateway -earlier PATH
func BenchmarkBesideAnEarlierBuild(b *testing.B) {
	require.NotEmpty(b, *earlier, "give -earlier")
	bin, upstream, token := rig.Build(b, "examples/gateway"), "http://"+startNullUpstream(b), taskToken()
	for _, c := range []struct {
		name, method, path string
		flags              []string
	}{
		{"heartbeat", http.MethodPut, heartbeatPath, nil},
		{"sealed heartbeat", http.MethodPut, heartbeatPath, sealingFlags(b)},
		{"sealed connection", http.MethodGet, "/execution/connections/pg_9999", sealingFlags(b)},
	} {
		b.Run(c.name, func(b *testing.B) {
			contenderOf := func(name, bin string) contender {
				g, credential := start(b, bin, nil, append(c.flags, "-upstream", upstream)...), token
				if c.flags != nil {
					credential = envelope(b, g, token)
				}
				return contender{name, c.method, "http://" + g.addr + c.path, credential}
			}
			race(b, contenderOf("earlier", *earlier), contenderOf("now", bin))
		})
	}
}

// BenchmarkHeartbeats sets the gateway beside HAProxy, and beside itself with -seal-key. Each checks an
// RS256 token and forwards to a server that does nothing. It needs haproxy and wrk, and an idle machine:
//
//	go test -tags load -run '^$' -bench Heartbeats -benchtime 15x ./internal/e2e/gateway
func BenchmarkHeartbeats(b *testing.B) {
	bin, upstream, token := rig.Build(b, "examples/gateway"), startNullUpstream(b), taskToken()
	gateway := start(b, bin, nil, "-upstream", "http://"+upstream)
	sealed := start(b, bin, nil, append(sealingFlags(b), "-upstream", "http://"+upstream)...)
	race(b,
		beating("haproxy", startVerifyingHAProxy(b, upstream), token),
		beating("gateway", "http://"+gateway.addr, token),
		beating("sealed", "http://"+sealed.addr, envelope(b, sealed, token)),
	)
}

// sealingFlags turn least privilege on, with a policy of 10,000 Dags.
func sealingFlags(tb testing.TB) []string {
	policy := []byte("dags:\n")
	for i := range 10_000 {
		policy = fmt.Appendf(policy, `  dag%d: {grants: {"connections:read": [pg_%[1]d, "s3_%[1]d_*"], "variables:read": [v%[1]d], "xcoms:read": [dag%d]}}`+"\n", i, i/2)
	}
	return []string{"-seal-key", rig.WriteFile(tb, "seal.key", []byte(testkit.Secret)), "-policy", rig.WriteFile(tb, "policy.yaml", policy)}
}

// envelope starts task A through g, and returns the sealed token that its worker would then hold.
func envelope(b *testing.B, g *running, token string) string {
	reply := rig.Send(http.MethodPatch, "http://"+g.addr+"/execution/task-instances/"+testkit.A+"/run", token, "{}")
	sealed := reply.Header.Get("Refreshed-API-Token")
	require.Equal(b, 4, strings.Count(sealed, "."), "the answer has no JWE: %d %s", reply.Status, reply.Body)
	return sealed
}

// race gives the contenders one turn each in every round, so that a change in the machine's
// speed falls on all. It reports each median rate, and its median ratio to the contender before.
func race(b *testing.B, contenders ...contender) {
	for _, c := range contenders {
		forged := c.token[:len(c.token)-8] + "AAAAAAAA"
		require.Equal(b, http.StatusNoContent, rig.Send(c.method, c.url, c.token, heartbeatBody).Status, c.name)
		require.Equal(b, http.StatusForbidden, rig.Send(c.method, c.url, forged, heartbeatBody).Status, c.name)
		c.rate(b) // to warm up
	}
	rates, ratios := make([][]float64, len(contenders)), make([][]float64, len(contenders))
	for round := 0; b.Loop(); round++ {
		for turn := range contenders {
			i := (round + turn) % len(contenders)
			rates[i] = append(rates[i], contenders[i].rate(b))
		}
		for i := 1; i < len(contenders); i++ {
			ratios[i] = append(ratios[i], rates[i][round]/rates[i-1][round])
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, c := range contenders {
		b.Logf("%s: %.0f requests/s", c.name, rates[i])
		b.ReportMetric(median(rates[i]), c.name+"-req/s")
		if i > 0 {
			b.ReportMetric(median(ratios[i]), c.name+"/"+contenders[i-1].name)
		}
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// rate returns the calls that c serves in a second. Every one must succeed.
func (c contender) rate(b *testing.B) float64 {
	script := rig.WriteFile(b, "heartbeat.lua", fmt.Appendf(nil, `
wrk.method, wrk.body = %q, %q
wrk.headers["Content-Type"], wrk.headers["Authorization"] = "application/json", %q
`, c.method, heartbeatBody, "Bearer "+c.token))
	report := rig.Run(b, rig.Command(b, "wrk", "-t1", "-c16", "-d1s", "-s", script, c.url))
	require.NotRegexp(b, "Non-2xx|Socket errors", report, c.name)
	return testkit.Must(strconv.ParseFloat(regexp.MustCompile(`Requests/sec:\s+(\S+)`).FindStringSubmatch(report)[1], 64))
}

// startNullUpstream returns the address of a server that starts any task, tells its bundle, and answers 204 to the rest.
// It is an HAProxy, since a slower server would take more of the shared cores and flatter the ratio.
func startNullUpstream(b *testing.B) string {
	return startHAProxy(b, "global\n nbthread 1",
		`http-request return status 200 content-type application/json string '{"dag_run":{"dag_id":"dag9999","run_id":"r"}}' if { method PATCH }`,
		`http-request return status 200 content-type application/json string '{"bundle_name":"main"}' if { path_beg /execution/dags/ }`,
		"http-request return status 204",
	)
}

// startVerifyingHAProxy returns the URL of an HAProxy that checks a token's algorithm, signature and expiry.
func startVerifyingHAProxy(b *testing.B, upstream string) string {
	public := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testkit.Must(x509.MarshalPKIXPublicKey(testkit.RSA().Public()))})
	return "http://" + startHAProxy(b, "",
		"http-request set-var(txn.token) http_auth_bearer",
		"http-request deny unless { var(txn.token),jwt_header_query('$.alg') -m str RS256 }",
		"http-request deny unless { var(txn.token),jwt_verify(RS256,"+rig.WriteFile(b, "public.pem", public)+") -m int 1 }",
		"http-request set-var(txn.now) date",
		"http-request deny unless { var(txn.token),jwt_payload_query('$.exp','int'),sub(txn.now) -m int gt 0 }",
		"http-reuse always",
		"server airflow "+upstream,
	)
}

func startHAProxy(b *testing.B, global string, rules ...string) (addr string) {
	addr = rig.FreeAddr(b)
	rig.HAProxy(b, addr, global, rules...)
	return addr
}
