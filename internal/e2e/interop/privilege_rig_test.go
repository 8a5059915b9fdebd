//go:build interop

package interop

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A balancer is where workers call. It gives its gateways turns, and notes what the workers hold.
type balancer struct {
	*httptest.Server

	mu         sync.Mutex
	gateways   []*url.URL
	turn       int
	credential map[string]string // the latest of each task's heartbeats
	handedOut  []string
}

func newBalancer(t *testing.T) *balancer {
	b := &balancer{credential: map[string]string{}}
	b.Server = httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.turn++
			r.SetURL(b.gateways[b.turn%len(b.gateways)])
			if task, ok := strings.CutSuffix(r.In.URL.Path, "/heartbeat"); ok {
				b.credential[filepath.Base(task)] = strings.TrimPrefix(r.In.Header.Get("Authorization"), "Bearer ")
			}
		},
		ModifyResponse: func(resp *http.Response) error {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.handedOut = append(b.handedOut, resp.Header.Values("Refreshed-API-Token")...)
			return nil
		},
	})
	t.Cleanup(b.Close)
	return b
}

func (b *balancer) switchTo(gateways ...sealingGateway) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.gateways = nil
	for _, g := range gateways {
		b.gateways = append(b.gateways, testkit.Must(url.Parse(g.url)))
	}
}

func (b *balancer) heldBy(task string) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.credential[task]
}

// takeHandedOut returns the tokens that workers were given since the last call.
func (b *balancer) takeHandedOut() (tokens []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	tokens, b.handedOut = b.handedOut, nil
	return tokens
}

type sealingGateway struct {
	*rig.Process
	url string
}

// A balancedCluster has the Dags of privilege_dags.py, whose workers call a balancer.
type balancedCluster struct {
	*cluster
	front *balancer
}

func startBalancedCluster(t *testing.T) *balancedCluster {
	front := newBalancer(t)
	c := &balancedCluster{newCluster(t, release, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="+front.URL+"/execution/",
		"AIRFLOW__CORE__EXECUTOR=LocalExecutor", "AIRFLOW__CORE__PARALLELISM=6",
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=20", "AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL=3",
	), front}
	c.start("testdata/privilege_dags.py")
	c.addConnections("warehouse", "alerts")
	c.post("/variables", `{"key": "region", "value": "eu"}`)
	c.post("/variables", `{"key": "after_deferral", "value": "resumed"}`)
	t.Cleanup(func() { // After a failure, no task is left waiting.
		for _, name := range []string{"reported", "rotated", "intruded"} {
			c.signal(name)
		}
	})
	return c
}

func (c *balancedCluster) gateway(flags ...string) sealingGateway {
	addr := rig.FreeAddr(c.t)
	return sealingGateway{c.gatewayAt(addr, flags...), "http://" + addr}
}

func (c *balancedCluster) signal(name string) {
	require.NoError(c.t, os.WriteFile(filepath.Join(c.signals, name), nil, 0o600))
}

// awaitHeartbeat returns the id of a task once it has sent one.
func (c *balancedCluster) awaitHeartbeat(dag, run, task string) (id string) {
	c.t.Helper()
	c.await(func() bool {
		id = c.query("SELECT id::text FROM task_instance WHERE dag_id = $1 AND run_id = $2 AND task_id = $3", dag, run, task)
		return c.front.heldBy(id) != ""
	})
	return id
}
