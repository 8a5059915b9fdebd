//go:build unix

package gateway

import (
	"crypto/tls"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

const steadyWorkers = 8

// A steadyLoad is workers that call without pause and never retry, and what the API servers saw of them.
type steadyLoad struct {
	sent, answered atomic.Int64
	twice          atomic.Int64
	seen           sync.Map // by Correlation-Id
	failures       testkit.Log
	stop           func()
}

func (l *steadyLoad) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	if id := r.Header.Get("Correlation-Id"); id != "" {
		if _, again := l.seen.LoadOrStore(id, true); again {
			l.twice.Add(1)
		}
	}
}

func (l *steadyLoad) begin(t *testing.T, url string, newClient func() *http.Client) {
	var workers sync.WaitGroup
	var stopped atomic.Bool
	token := taskToken()
	for range steadyWorkers {
		client := newClient()
		workers.Go(func() {
			for !stopped.Load() {
				n := l.sent.Add(1)
				method, path, body := http.MethodPut, heartbeatPath, heartbeatBody
				if n%2 == 0 {
					method, path, body = http.MethodGet, "/execution/variables/region", ""
				}
				if reply := rig.SendWith(client, method, url+path, token, body, "Correlation-Id", strconv.FormatInt(n, 10)); reply.Status != http.StatusOK {
					_, _ = l.failures.Write([]byte(strconv.Itoa(reply.Status) + " " + reply.Body + "\n"))
				}
				if l.answered.Add(1); n%101 == 0 { // Tasks end, and others start.
					client.CloseIdleConnections()
				}
			}
		})
	}
	l.stop = func() {
		stopped.Store(true)
		workers.Wait()
	}
	t.Cleanup(l.stop)
}

// goOn waits for some more answers.
func (l *steadyLoad) goOn(t *testing.T, g *running) {
	goal := l.answered.Load() + 500
	g.Await(t, func() bool { return l.answered.Load() >= goal })
}

func TestReloadsRenewalsAndALostServerRefuseNoValidRequest(t *testing.T) {
	var load steadyLoad
	var draining atomic.Bool
	var lastClient atomic.Value
	ca := rig.NewAuthority(t)
	stays := serveTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		lastClient.Store(r.TLS.PeerCertificates[0].Subject.CommonName)
		if strings.HasSuffix(r.Header.Get("Correlation-Id"), "00") {
			w.Header().Set("Connection", "close")
		}
		load.ServeHTTP(w, r)
	}), ca.Issue("airflow 1"), ca)
	var servedByLost atomic.Int64
	lost := serveTLS(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if servedByLost.Add(1); draining.Load() {
			w.Header().Set("Connection", "close")
		}
		load.ServeHTTP(w, r)
	}), ca.Issue("airflow 2"), ca)

	own, worker := ca.Issue("gateway"), ca.Issue("worker")
	policy := rig.WriteFile(t, "policy.yaml", []byte("deny: {variables: [first]}"))
	g := start(t, rig.Build(t, "examples/gateway"),
		[]string{"AIRFLOW__API__SSL_CA_FILE=" + ca.File, "AIRFLOW__API__CLIENT_SSL_CERT=" + own.CertFile, "AIRFLOW__API__CLIENT_SSL_KEY=" + own.KeyFile},
		"-upstream", stays.URL, "-upstream", lost.URL, "-policy", policy, "-log-format", "json",
		"-tls-cert", own.CertFile, "-tls-key", own.KeyFile, "-client-ca", ca.File)
	load.begin(t, "https://"+g.addr, func() *http.Client { return ca.Client(worker) })
	load.goOn(t, g)
	denies := func(key string) bool {
		return rig.SendWith(ca.Client(worker), http.MethodGet, "https://"+g.addr+"/execution/variables/"+key, taskToken(), "").Status == http.StatusForbidden
	}

	t.Log("The policy changes, breaks, and is mended with a hangup.")
	require.NoError(t, os.WriteFile(policy, []byte("deny: {variables: [second]}"), 0o600))
	g.Await(t, func() bool { return denies("second") })
	assert.False(t, denies("first"))
	require.NoError(t, os.WriteFile(policy, []byte("deny:\n  variable: [third]"), 0o600))
	g.awaitMetric(t, `execauth_last_reload_successful{what="policy"} 0`)
	assert.True(t, denies("second"))
	require.NoError(t, os.WriteFile(policy, []byte("deny: {variables: [third]}"), 0o600))
	require.NoError(t, g.process.Signal(syscall.SIGHUP))
	g.awaitMetric(t, `execauth_last_reload_successful{what="policy"} 1`)
	assert.True(t, denies("third"))

	t.Log("The certificate is renewed, and its key comes late.")
	renewed := ca.Issue("renewed")
	replace(t, own.CertFile, renewed.CertFile)
	g.awaitMetric(t, `execauth_last_reload_successful{what="worker_tls"} 0`)
	load.goOn(t, g)
	replace(t, own.KeyFile, renewed.KeyFile)
	g.awaitMetric(t, `execauth_last_reload_successful{what="worker_tls"} 1`)
	conn := testkit.Must(tls.Dial("tcp", g.addr, tlsOf(ca.Client(worker))))
	defer conn.Close()
	assert.Equal(t, "renewed", conn.ConnectionState().PeerCertificates[0].Subject.CommonName)
	g.Await(t, func() bool { return lastClient.Load() == "renewed" })

	t.Log("One API server stops listening, and closes each connection after its next answer.")
	assert.InEpsilon(t, load.answered.Load()/2, servedByLost.Load(), 0.1)
	draining.Store(true)
	require.NoError(t, lost.Listener.Close())
	g.awaitMetric(t, `execauth_upstream_up{upstream="`+lost.URL+`"} 0`)
	load.goOn(t, g)

	load.stop()
	assert.Empty(t, load.failures.String())
	assert.Zero(t, load.twice.Load())
	assert.Contains(t, g.Output.String(), policy+":2: ")
	for line := range strings.Lines(g.Output.String()) {
		assert.True(t, json.Valid([]byte(line)), line)
	}
	t.Logf("%d requests", load.answered.Load())
}

// A server that dies may have acted on the requests that it held, so only their workers may send them again.
func TestAServerThatDiesCostsOnlyTheRequestsInFlight(t *testing.T) {
	var load steadyLoad
	stays, dies := httptest.NewServer(&load), httptest.NewServer(&load)
	defer stays.Close()
	defer dies.Close()
	g := start(t, rig.Build(t, "examples/gateway"), nil, "-upstream", stays.URL, "-upstream", dies.URL)
	load.begin(t, "http://"+g.addr, func() *http.Client { return &http.Client{Transport: &http.Transport{}} })
	load.goOn(t, g)

	require.NoError(t, dies.Config.Close())
	g.awaitMetric(t, `execauth_upstream_up{upstream="`+dies.URL+`"} 0`)
	load.goOn(t, g)
	failures := load.failures.String()
	load.goOn(t, g)
	load.stop()

	assert.Equal(t, failures, load.failures.String(), "requests went on failing")
	assert.Empty(t, strings.ReplaceAll(failures, `502 {"detail":"No answer from Airflow"}`+"\n", ""), "the Task SDK retries only a 5xx")
	assert.LessOrEqual(t, strings.Count(failures, "\n"), 2*steadyWorkers, "each connection to the server fails at most once")
	assert.Zero(t, load.twice.Load())
	t.Logf("%d of %d requests got 502", strings.Count(failures, "\n"), load.answered.Load())
}
