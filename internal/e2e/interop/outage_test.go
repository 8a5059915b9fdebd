//go:build interop

package interop

import (
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

var besideProxies = flag.Bool("beside-proxies", false, "also freeze an API server behind HAProxy and behind nginx")

const outagePolicy = `
dags:
  freeze: {bundle: dags-folder, grants: {"connections:read": [warehouse]}}
  names_a_bundle: {bundle: dags-folder, grants: {"connections:read": [warehouse]}}
  names_no_bundle: {grants: {"connections:read": [warehouse]}}
`

// An outage is a cluster with a second API server, whose workers have the Task SDK's own time-out.
type outage struct {
	*cluster
	addr       string // where workers call
	second     *rig.Process
	secondAddr string
}

func startOutage(t *testing.T) *outage {
	o := &outage{addr: rig.FreeAddr(t), secondAddr: rig.FreeAddr(t)}
	o.cluster = newCluster(t, release, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://"+o.addr+"/execution/",
		"AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT=5", "AIRFLOW__CORE__EXECUTOR=LocalExecutor", "AIRFLOW__CORE__PARALLELISM=5")
	o.start("testdata/outage_dags.py")
	o.addConnections("warehouse")

	host, port, _ := net.SplitHostPort(o.secondAddr)
	cmd := o.cli("api-server", "--apps", "execution", "--host", host, "--port", port, "--workers", "1")
	cmd.Env = append(cmd.Env, "PGAPPNAME=second")
	o.second = rig.Start(t, cmd)
	o.second.AwaitHTTP(t, "http://"+o.secondAddr+"/execution/health")
	return o
}

func (o *outage) startGateway(t *testing.T, upstreams ...string) (gateway *rig.Process, metricsAddr string) {
	metricsAddr = rig.FreeAddr(t)
	flags := []string{
		"-addr", o.addr, "-metrics-addr", metricsAddr,
		"-seal-key", rig.WriteFile(t, "seal.key", []byte(testkit.Secret)), "-policy", rig.WriteFile(t, "policy.yaml", []byte(outagePolicy)),
	}
	for _, upstream := range upstreams {
		flags = append(flags, "-upstream", upstream)
	}
	gateway = rig.Start(t, o.command(o.program, flags...))
	gateway.AwaitHTTP(t, "http://"+o.addr+"/execution/health")
	return gateway, metricsAddr
}

// freezeSecond stops that server between two transactions. One that it froze in would hold a task's row, behind any proxy.
func (o *outage) freezeSecond(t *testing.T) (thaw func()) {
	for {
		thaw = o.second.Freeze(t)
		time.Sleep(200 * time.Millisecond) // PostgreSQL finishes what it was sent.
		if o.query("SELECT pid FROM pg_stat_activity WHERE application_name = 'second' AND state <> 'idle'") == "" {
			return thaw
		}
		thaw()
		time.Sleep(200 * time.Millisecond)
	}
}

// awaitEnded waits until n tasks of a run have ended, or until none has for 90 s. A lost task can stay "running" for minutes.
func (o *outage) awaitEnded(run string, n int) {
	for ended, progress := 0, time.Now(); ended < n && time.Since(progress) < 90*time.Second; time.Sleep(250 * time.Millisecond) {
		if now := len(o.column("SELECT task_id FROM task_instance WHERE run_id = $1 AND end_date IS NOT NULL", run)); now > ended {
			ended, progress = now, time.Now()
		}
	}
}

// runThroughFreeze returns the tasks that were lost. It calls whileFrozen before the server is resumed.
func (o *outage) runThroughFreeze(t *testing.T, run string, whileFrozen func()) (lost []string) {
	const during, all = 36, 40
	thawed := filepath.Join(o.signals, "thawed")
	require.NoError(t, os.RemoveAll(thawed))
	o.trigger(run, "freeze")
	o.awaitEnded(run, 1)

	thaw, start := o.freezeSecond(t), time.Now()
	left := len(o.column("SELECT task_id FROM task_instance WHERE run_id = $1 AND task_id LIKE 'during%' AND end_date IS NULL", run))
	require.Greater(t, left, 10, "the freeze must be felt")
	o.awaitEnded(run, during)
	took := time.Since(start)
	whileFrozen()
	thaw()
	require.NoError(t, os.WriteFile(thawed, nil, 0o600))
	o.awaitEnded(run, all)

	require.Len(t, o.column("SELECT task_id FROM task_instance WHERE run_id = $1", run), all)
	lost = o.column("SELECT task_id FROM task_instance WHERE run_id = $1 AND state IS DISTINCT FROM 'success'", run)
	t.Logf("%d of %d tasks were lost; the %d that the freeze met took %.0f s", len(lost), all, left, took.Seconds())
	return lost
}

// startPrometheus scrapes a gateway under deploy/alerts.yaml. It returns a function that reports whether an alert fires for an API server.
func startPrometheus(t *testing.T, metricsAddr string) (fires func(upstream string) bool) {
	const alert = "execauth_upstream_up == 0"
	rules, addr := testkit.Must(filepath.Abs("../../../examples/gateway/deploy/alerts.yaml")), rig.FreeAddr(t)
	for _, file := range []string{rules, "../../../docs/deploying.md"} {
		require.Contains(t, string(testkit.Must(os.ReadFile(file))), alert, file)
	}
	settings := rig.WriteFile(t, "prometheus.yaml", fmt.Appendf(nil, `
global: {scrape_interval: 2s, evaluation_interval: 2s}
rule_files: [%q]
scrape_configs: [{job_name: gateway, static_configs: [{targets: [%q]}]}]`, rules, metricsAddr))
	rig.Start(t, rig.Command(t, "prometheus", "--config.file", settings, "--storage.tsdb.path", t.TempDir(), "--web.listen-address", addr)).
		AwaitHTTP(t, "http://"+addr+"/-/ready")

	return func(upstream string) bool {
		query := fmt.Sprintf(`ALERTS{alertstate="firing", upstream=%q}`, upstream)
		reply := rig.Send(http.MethodGet, "http://"+addr+"/api/v1/query?query="+url.QueryEscape(query), "", "")
		require.Equal(t, http.StatusOK, reply.Status, reply.Body)
		return strings.Contains(reply.Body, upstream)
	}
}

func TestAnOutageOfAirflowLosesNoTaskAtTheGateway(t *testing.T) {
	o := startOutage(t)

	t.Run("every answer takes 3 s", func(t *testing.T) {
		proxy := httputil.NewSingleHostReverseProxy(testkit.Must(url.Parse(o.api)))
		slow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			due, slowed := time.After(3*time.Second), *proxy
			slowed.ModifyResponse = func(*http.Response) error { <-due; return nil }
			slowed.ServeHTTP(w, r)
		}))
		defer slow.Close()
		gateway, metricsAddr := o.startGateway(t, slow.URL)
		o.trigger("slow", "names_a_bundle", "names_no_bundle")
		o.awaitEnded("slow", 2)
		assert.Equal(t, []string{"success", "success"}, o.column("SELECT state FROM task_instance WHERE run_id = 'slow'"))
		assert.Contains(t, gateway.Output.String(), "dag=names_no_bundle bundle=dags-folder outcome=started")
		for line := range strings.Lines(rig.Send(http.MethodGet, "http://"+metricsAddr+"/metrics", "", "").Body) {
			if strings.HasPrefix(line, "execauth_responses_total") {
				t.Log(strings.TrimSpace(line))
			}
		}
	})

	t.Run("one of two servers is frozen", func(t *testing.T) {
		second := "http://" + o.secondAddr
		gateway, metricsAddr := o.startGateway(t, o.api, second)
		fires := startPrometheus(t, metricsAddr)
		assert.Empty(t, o.runThroughFreeze(t, "gateway", func() {
			gateway.Await(t, func() bool { return fires(second) })
			assert.False(t, fires(o.api))
			assert.Regexp(t, `msg="no answer from Airflow" upstream=`+second, gateway.Output.String())
		}))
		gateway.Await(t, func() bool { return !fires(second) })
	})

	if first := strings.TrimPrefix(o.api, "http://"); *besideProxies {
		t.Run("behind HAProxy", func(t *testing.T) {
			rig.HAProxy(t, o.addr, "", "balance leastconn", "option httpchk GET /execution/health", "server a "+first+" check", "server b "+o.secondAddr+" check")
			o.runThroughFreeze(t, "haproxy", func() {})
		})
		t.Run("behind nginx", func(t *testing.T) {
			rig.Nginx(t, o.addr, fmt.Sprintf("upstream airflow { server %s; server %s; } server { listen %s; location / { proxy_pass http://airflow; } }", first, o.secondAddr, o.addr))
			o.runThroughFreeze(t, "nginx", func() {})
		})
	}
}
