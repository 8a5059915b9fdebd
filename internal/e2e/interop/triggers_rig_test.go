//go:build interop

package interop

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// outside stands for what the Dags of trigger_dags.py call: an HTTP API, S3 and SQS.
type outside struct {
	*httptest.Server

	mu    sync.Mutex
	calls map[string]int // by path
}

func startOutside(t *testing.T) *outside {
	o := &outside{calls: map[string]int{}}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		defer o.mu.Unlock()
		switch o.calls[r.URL.Path]++; {
		case r.Header.Get("X-Amz-Target") != "":
			w.Header().Set("Content-Type", "application/x-amz-json-1.0")
			fmt.Fprint(w, `{"Messages": [{"MessageId": "1", "ReceiptHandle": "h", "Body": "b"}], "Successful": [{"Id": "1"}]}`)
		case r.Method == http.MethodHead && o.calls[r.URL.Path] == 1: // So the sensor must defer.
			w.WriteHeader(http.StatusNotFound)
		default:
			login, _, _ := r.BasicAuth()
			w.Header().Set("Logged-In-As", login)
		}
	}))
	t.Cleanup(o.Close)
	return o
}

func (o *outside) callsTo(path string) int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.calls[path]
}

// startTriggerCluster starts an Airflow with a triggerer, and with an XCom backend that stores every value.
func startTriggerCluster(t *testing.T, o *outside) *balancedCluster {
	front := newBalancer(t)
	c := &balancedCluster{newCluster(t, release, "AIRFLOW__CORE__EXECUTION_API_SERVER_URL="+front.URL+"/execution/",
		"AIRFLOW__CORE__EXECUTOR=resuming.Executor", "AIRFLOW__CORE__PARALLELISM=4",
		"PYTHONPATH="+sitePackages(t, "deferrable")+string(os.PathListSeparator)+testkit.Must(filepath.Abs("testdata/importable")),
		"AWS_EC2_METADATA_DISABLED=true", "AWS_ENDPOINT_URL="+o.URL, "AWS_DEFAULT_REGION=us-east-1", "AWS_ACCESS_KEY_ID=mock", "AWS_SECRET_ACCESS_KEY=mock",
		"AIRFLOW__CORE__XCOM_BACKEND=airflow.providers.common.io.xcom.backend.XComObjectStorageBackend",
		"AIRFLOW__COMMON_IO__XCOM_OBJECTSTORAGE_PATH=file://"+t.TempDir(), "AIRFLOW__COMMON_IO__XCOM_OBJECTSTORAGE_THRESHOLD=0",
	), front}
	c.start("testdata/trigger_dags.py")
	rig.Start(t, c.cli("triggerer", "--skip-serve-logs"))

	connect := func(id, kind string, at *url.URL, login string) {
		password, _ := at.User.Password()
		c.exec(`INSERT INTO connection (conn_id, conn_type, host, port, schema, login, password, is_encrypted, is_extra_encrypted)
			VALUES ($1, $2, $3, $4, $5, $6, $7, false, false)`, id, kind, at.Hostname(), at.Port(), strings.Trim(at.Path, "/"), login, password)
	}
	_, database, _ := strings.Cut(c.variables("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN")[0], "=")
	for _, id := range []string{"own_db", "source_db", "foreign_db", "prod_db", "payroll_db"} {
		at := testkit.Must(url.Parse(database))
		connect(id, "postgres", at, at.User.Username())
	}
	for _, id := range []string{"own_api", "foreign_api", "http_default", "alerts"} {
		connect(id, "http", testkit.Must(url.Parse(strings.Replace(o.URL, "//", "//:made-up@", 1))), id)
	}
	c.exec("INSERT INTO connection (conn_id, conn_type, is_encrypted, is_extra_encrypted) VALUES ('own_aws', 'aws', false, false)")
	c.exec("CREATE TABLE copied (value text); CREATE SEQUENCE pokes_reported; CREATE SEQUENCE pokes_enforced")
	return c
}

// outcomes returns "TASK STATE" for each task of a run that was not skipped, once the run has ended.
func (c *cluster) outcomes(dag, run string) []string {
	c.t.Helper()
	const pending = "SELECT count(*) FROM task_instance WHERE dag_id = $1 AND run_id = $2 AND coalesce(state, '') NOT IN ('success', 'failed', 'skipped')"
	for left := c.query(pending, dag, run); left != "0"; { // Patience begins anew whenever a task ends.
		before := left
		c.await(func() bool { left = c.query(pending, dag, run); return left != before })
	}
	return c.column("SELECT task_id || ' ' || state FROM task_instance WHERE dag_id = $1 AND run_id = $2 AND state != 'skipped'", dag, run)
}
