//go:build interop

package interop

import (
	"cmp"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
)

// A cluster is an Airflow with an API server, a scheduler and PostgreSQL.
// Its Dags are serialised once, so it needs no Dag processor.
type cluster struct {
	*airflow
	t *testing.T

	api, admin string // the API server's URL, and a token for its REST API
	program    string // the gateway
	scheduler  *rig.Process
	db         *sql.DB

	// workerEnv is the part of the settings that a worker needs. It holds no secret of Airflow's.
	workerEnv []string
	dags      string // the folder
	signals   string // a folder through which tasks and the test speak
}

// newCluster starts only the database. The variables are for workers too.
func newCluster(t *testing.T, requirements string, env ...string) *cluster {
	c := &cluster{t: t, dags: t.TempDir(), signals: t.TempDir(), program: rig.Build(t, "examples/gateway")}
	c.workerEnv = append([]string{
		"SIGNALS=" + c.signals, "AIRFLOW__CORE__DAGS_FOLDER=" + c.dags,
		"AIRFLOW__CORE__DAGBAG_IMPORT_TIMEOUT=120", "AIRFLOW__WORKERS__EXECUTION_API_TIMEOUT=30", // for a busy machine
	}, env...)
	database := rig.PostgreSQL(t) // With SQLite, the scheduler and the API server meet each other's locks.
	c.db = database.Open()
	c.airflow = newAirflowOf(t, requirements, append([]string{
		"AIRFLOW__DATABASE__SQL_ALCHEMY_CONN=" + strings.Replace(database.URL, "postgres:", "postgresql+psycopg2:", 1),
		"AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret,
		"AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION=False", "AIRFLOW__SCHEDULER__ENABLE_HEALTH_CHECK=False",
	}, c.workerEnv...)...)
	return c
}

// start links the files into the Dags' folder, and starts Airflow.
func (c *cluster) start(dagFiles ...string) {
	for _, file := range dagFiles {
		require.NoError(c.t, os.Symlink(testkit.Must(filepath.Abs(file)), filepath.Join(c.dags, filepath.Base(file))))
	}
	c.api = c.startAPIServer("")
	c.admin = rig.Login(c.t, c.api, "ada", adasPassword)
	rig.Run(c.t, c.cli("dags", "reserialize"))
	require.Empty(c.t, c.query("SELECT stacktrace FROM import_error"))
	c.exec("UPDATE dag SET next_dagrun_create_after = NULL")              // Only the test and assets start runs, not the clock.
	c.scheduler = rig.Start(c.t, c.cli("scheduler", "--skip-serve-logs")) // The log server would listen on every interface.
}

// addConnections gives each id the host "ID.invalid". The REST API would take no id with a slash.
func (c *cluster) addConnections(ids ...string) {
	for _, id := range ids {
		c.exec("INSERT INTO connection (conn_id, conn_type, host, is_encrypted, is_extra_encrypted) VALUES ($1, 'generic', $2, false, false)", id, id+".invalid")
	}
}

func (c *cluster) post(path, body string) {
	c.t.Helper()
	reply := rig.Send(http.MethodPost, c.api+"/api/v2"+path, c.admin, body)
	require.Equal(c.t, 2, reply.Status/100, reply.Body)
}

func (c *cluster) trigger(run string, dags ...string) {
	c.t.Helper()
	for _, dag := range dags {
		c.post("/dags/"+dag+"/dagRuns", fmt.Sprintf(`{"dag_run_id": %q, "logical_date": %q}`, run, time.Now().UTC().Format(time.RFC3339Nano)))
	}
}

// signalled returns what a task or a callback has written to the folder of signals.
func (c *cluster) signalled(name string) string {
	c.t.Helper()
	text, err := os.ReadFile(filepath.Join(c.signals, name))
	require.NoError(c.t, err)
	return string(text)
}

func (c *cluster) exec(statement string, args ...any) {
	c.t.Helper()
	_, err := c.db.Exec(statement, args...)
	require.NoError(c.t, err)
}

// column returns the only column of a query, sorted.
func (c *cluster) column(statement string, args ...any) (values []string) {
	c.t.Helper()
	rows, err := c.db.Query(statement, args...)
	require.NoError(c.t, err)
	defer rows.Close()
	for rows.Next() {
		var value sql.NullString
		require.NoError(c.t, rows.Scan(&value))
		values = append(values, value.String)
	}
	require.NoError(c.t, rows.Err())
	slices.Sort(values)
	return values
}

// query returns a line for each row, so "" if there is none.
func (c *cluster) query(statement string, args ...any) string {
	c.t.Helper()
	return strings.Join(c.column(statement, args...), "\n")
}

func (c *cluster) await(done func() bool) {
	c.t.Helper()
	c.scheduler.Await(c.t, func() bool { time.Sleep(250 * time.Millisecond); return done() })
}

// awaitIdle waits until no run or callback is under way or due. Its patience begins anew whenever there is progress.
func (c *cluster) awaitIdle() {
	c.t.Helper()
	const pending = `SELECT (SELECT count(*) FROM dag_run WHERE state IN ('queued', 'running')) + (SELECT count(*) FROM asset_dag_run_queue)
		+ (SELECT count(*) FROM callback WHERE state NOT IN ('success', 'failed'))`
	for left := c.query(pending); left != "0"; {
		before := left
		c.await(func() bool { left = c.query(pending); return left != before })
	}
}

// awaitSuccess waits until each Dag has this many ended runs, and requires that all succeeded.
func (c *cluster) awaitSuccess(runs int, dags ...string) {
	c.t.Helper()
	for _, dag := range dags {
		c.await(func() bool {
			return c.query("SELECT count(*) >= $1 FROM dag_run WHERE dag_id = $2 AND state IN ('success', 'failed')", runs, dag) == "true"
		})
		if failed := c.query("SELECT run_id FROM dag_run WHERE dag_id = $1 AND state = 'failed'", dag); failed != "" {
			var text strings.Builder
			for _, name := range testkit.Must(filepath.Glob(filepath.Join(c.home, "logs", "dag_id="+dag, "*", "*", "*.log"))) {
				text.Write(testkit.Must(os.ReadFile(name)))
			}
			errorLines := regexp.MustCompile(`.*(\[error|"error").*`).FindAllString(text.String()+c.scheduler.Output.String(), 10)
			require.FailNow(c.t, "a run failed", "%s %s: %.2000q", dag, failed, errorLines)
		}
	}
}

// gatewayAt starts a gateway that workers reach at addr.
func (c *cluster) gatewayAt(addr string, flags ...string) *rig.Process {
	c.t.Helper()
	probes := rig.FreeAddr(c.t)
	gateway := rig.Start(c.t, c.command(c.program, append(flags, "-addr", addr, "-metrics-addr", probes, "-upstream", c.api, "-log-format", "json")...))
	gateway.AwaitHTTP(c.t, "http://"+probes+"/readyz")
	gateway.Await(c.t, func() bool { return strings.Contains(gateway.Output.String(), addr) })
	c.t.Cleanup(func() {
		assert.Zero(c.t, strings.Count(gateway.Output.String(), "eyJ"), "the gateway logged a token")
	})
	return gateway
}

// learn returns the file that -learn writes from a gateway's log alone, with none of Airflow's settings.
func (c *cluster) learn(gateway *rig.Process, flags ...string) (file string) {
	c.t.Helper()
	log := rig.WriteFile(c.t, "gateway.log", []byte(gateway.Output.String()))
	return rig.WriteFile(c.t, "learnt.yaml", []byte(rig.Run(c.t, rig.Command(c.t, c.program, append(flags, "-learn", log)...))))
}

// grantsIn lists a policy file as "DAG KIND NAME", or "SECTION KIND NAME".
func grantsIn(t *testing.T, file string) (grants []string) {
	t.Helper()
	p, err := policy.Load(file)
	require.NoError(t, err)
	for _, e := range p.Entries() {
		for _, rule := range e.Rules {
			grants = append(grants, cmp.Or(e.Dag, e.Section)+" "+rule.Kind+" "+rule.Pattern)
		}
	}
	return grants
}

// refusalsBy lists the distinct refusals in a gateway's log, as "REASON DAG GRANT RESOURCE" with the parts that each has.
func refusalsBy(gateway *rig.Process) (refusals []string) {
	for text := range strings.Lines(gateway.Output.String()) {
		var line struct{ Msg, Reason, Dag, Grant, Resource string }
		if json.Unmarshal([]byte(text), &line) == nil && line.Msg == "auth refused" {
			refusals = append(refusals, strings.Join(strings.Fields(line.Reason+" "+line.Dag+" "+line.Grant+" "+line.Resource), " "))
		}
	}
	slices.Sort(refusals)
	return slices.Compact(refusals)
}
