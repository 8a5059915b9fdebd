//go:build interop

package interop

import (
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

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

// A cluster is a whole Airflow with the Dags of privilege_dags.py, whose workers call a balancer.
type cluster struct {
	*airflow
	t                   *testing.T
	front               *balancer
	api, admin, signals string
	program             string
	scheduler           *rig.Process
	db                  *sql.DB
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{t: t, front: newBalancer(t), signals: t.TempDir(), program: rig.Build(t, "examples/gateway")}
	database := rig.PostgreSQL(t) // With SQLite, the scheduler and the API server meet each other's locks.
	c.airflow = newAirflow(t, "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN="+strings.Replace(database.URL, "postgres:", "postgresql+psycopg2:", 1),
		"AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret, "SIGNALS="+c.signals,
		"AIRFLOW__CORE__EXECUTION_API_SERVER_URL="+c.front.URL+"/execution/", "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION=False",
		"AIRFLOW__CORE__DAGS_FOLDER="+filepath.Dir(rig.WriteFile(t, "dags.py", testkit.Must(os.ReadFile("testdata/privilege_dags.py")))),
		"AIRFLOW__CORE__EXECUTOR=LocalExecutor", "AIRFLOW__CORE__PARALLELISM=6", "AIRFLOW__SCHEDULER__ENABLE_HEALTH_CHECK=False",
		"AIRFLOW__EXECUTION_API__JWT_EXPIRATION_TIME=20", "AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL=3", "AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT=30",
	)
	c.db, c.api = database.Open(), c.startAPIServer("")
	rig.Run(t, c.cli("dags", "reserialize"))
	c.admin = rig.Login(t, c.api, "ada", adasPassword)
	for _, name := range []string{"warehouse", "alerts"} {
		c.post("/connections", fmt.Sprintf(`{"connection_id": %q, "conn_type": "generic", "host": "%[1]s.invalid"}`, name))
	}
	c.post("/variables", `{"key": "region", "value": "eu"}`)
	c.post("/variables", `{"key": "after_deferral", "value": "resumed"}`)
	c.scheduler = rig.Start(t, c.cli("scheduler", "--skip-serve-logs")) // The log server would listen on every interface.
	t.Cleanup(func() {                                                  // After a failure, no task is left waiting.
		for _, name := range []string{"reported", "rotated", "intruded"} {
			c.signal(name)
		}
	})
	return c
}

func (c *cluster) gateway(flags ...string) sealingGateway {
	process, address := rig.StartServer(c.t, c.command(c.program, append(flags, "-upstream", c.api, "-log-format", "json")...))
	return sealingGateway{process, address}
}

func (c *cluster) post(path, body string) {
	c.t.Helper()
	reply := rig.Send(http.MethodPost, c.api+"/api/v2"+path, c.admin, body)
	require.Less(c.t, reply.Status, 300, reply.Body)
}

func (c *cluster) trigger(run string, dags ...string) {
	c.t.Helper()
	for _, dag := range dags {
		c.post("/dags/"+dag+"/dagRuns", fmt.Sprintf(`{"dag_run_id": %q, "logical_date": %q}`, run, time.Now().UTC().Format(time.RFC3339)))
	}
}

func (c *cluster) signal(name string) {
	require.NoError(c.t, os.WriteFile(filepath.Join(c.signals, name), nil, 0o600))
}

// query returns "" if there is no row.
func (c *cluster) query(statement string, args ...any) string {
	var value sql.NullString
	if err := c.db.QueryRow(statement, args...).Scan(&value); !errors.Is(err, sql.ErrNoRows) {
		require.NoError(c.t, err)
	}
	return value.String
}

func (c *cluster) await(done func() bool) {
	c.t.Helper()
	c.scheduler.Await(c.t, func() bool { time.Sleep(250 * time.Millisecond); return done() })
}

// awaitSuccess waits until each Dag has this many ended runs, and requires that all succeeded.
func (c *cluster) awaitSuccess(runs int, dags ...string) {
	c.t.Helper()
	for _, dag := range dags {
		c.await(func() bool {
			return c.query("SELECT count(*) >= $1 FROM dag_run WHERE dag_id = $2 AND state IN ('success', 'failed')", runs, dag) == "true"
		})
		if failed := c.query("SELECT run_id FROM dag_run WHERE dag_id = $1 AND state = 'failed'", dag); failed != "" {
			task := c.query("SELECT task_id FROM task_instance WHERE dag_id = $1 AND state = 'failed'", dag)
			text := c.scheduler.Output.String()
			for _, name := range testkit.Must(filepath.Glob(filepath.Join(c.home, "logs", "dag_id="+dag, "*", "task_id="+task, "*.log"))) {
				text += string(testkit.Must(os.ReadFile(name)))
			}
			require.FailNow(c.t, "a run failed", "%s %s %s: %.2000q", dag, failed, task, regexp.MustCompile(`.*(\[error|"error").*`).FindAllString(text, 10))
		}
	}
}

// awaitHeartbeat returns the id of a task once it has sent one.
func (c *cluster) awaitHeartbeat(dag, run, task string) (id string) {
	c.t.Helper()
	c.await(func() bool {
		id = c.query("SELECT id::text FROM task_instance WHERE dag_id = $1 AND run_id = $2 AND task_id = $3", dag, run, task)
		return c.front.heldBy(id) != ""
	})
	return id
}
