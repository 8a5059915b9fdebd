package worker_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
)

const (
	metadata   = "postgresql+psycopg2://af:" + hidden + "@db/main"
	databaseIs = "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN="
	resultsIs  = "AIRFLOW__CELERY__RESULT_BACKEND="

	hasDatabase = "warning: [database] sql_alchemy_conn (AIRFLOW__DATABASE__SQL_ALCHEMY_CONN)"
	hasResults  = "warning: [celery] result_backend (AIRFLOW__CELERY__RESULT_BACKEND)"
)

func TestASecretCountsWhereverATaskCanReadIt(t *testing.T) {
	key := write(t, filepath.Join(t.TempDir(), "key.pem"), hidden)
	for name, tc := range map[string]struct {
		file            string
		variables, want []string
	}{
		"nothing":      {},
		"empty values": {file: "[core]\nfernet_key =\n[secrets]\nbackend =\nbackend_kwargs = {}", variables: []string{"AIRFLOW__API_AUTH__JWT_SECRET=", "AIRFLOW_VAR_A=", databaseIs}},

		"a variable": {variables: []string{"AIRFLOW__CORE__FERNET_KEY=" + hidden}, want: []string{"warning: [core] fernet_key (AIRFLOW__CORE__FERNET_KEY)"}},
		"overridden": {
			"[api_auth]\njwt_secret = " + hidden, []string{"AIRFLOW__API_AUTH__JWT_SECRET="},
			[]string{"warning: [api_auth] jwt_secret (airflow.cfg:2)"},
		},
		"unreadable to Airflow": {file: "[core]\nfernet_key = %" + hidden, want: []string{"warning: [core] fernet_key (airflow.cfg:2)"}},
		"in a backend": {
			"[api_auth]\njwt_secret_secret = " + hidden, []string{"AIRFLOW__SECRETS__BACKEND=a.B", "AIRFLOW__WORKERS__SECRETS_BACKEND_KWARGS=" + hidden},
			[]string{
				"warning: [api_auth] jwt_secret_secret (airflow.cfg:2)", "warning: [secrets] backend (AIRFLOW__SECRETS__BACKEND)",
				"warning: [workers] secrets_backend_kwargs (AIRFLOW__WORKERS__SECRETS_BACKEND_KWARGS)",
			},
		},
		"the workers' backend": {
			file: "[workers]\nsecrets_backend = a.B\n[secrets]\nbackend_kwargs = " + hidden,
			want: []string{"warning: [workers] secrets_backend (airflow.cfg:2)", "warning: [secrets] backend_kwargs (airflow.cfg:4)"},
		},

		"a private key":             {file: "[api_auth]\njwt_private_key_path = " + key, want: []string{"warning: [api_auth] jwt_private_key_path (airflow.cfg:2)"}},
		"a private key elsewhere":   {file: "[api_auth]\njwt_private_key_path = " + key + ".absent"},
		"a private key as its path": {file: "[api_auth]\njwt_private_key_path = -----BEGIN " + hidden, want: []string{"warning: [api_auth] jwt_private_key_path (airflow.cfg:2)"}},
		"a path with a fault":       {file: "[api_auth]\njwt_private_key_path = %", want: []string{"cannot tell: [api_auth] jwt_private_key_path (airflow.cfg:2)"}},

		"connections and variables": {
			variables: []string{"AIRFLOW_CONN_PG=" + hidden, "AIRFLOW_VAR_A\nok: B=" + hidden, "AIRFLOW_CONN_AIRFLOW_DB=" + hidden, "KEDA_DB_CONN=" + hidden, "FERNET_KEY=" + hidden},
			want: []string{
				`warning: the variable "AIRFLOW_CONN_PG"`, `warning: the variable "AIRFLOW_VAR_A\nok: B"`, `warning: the variable "AIRFLOW_CONN_AIRFLOW_DB"`,
				`warning: the variable "KEDA_DB_CONN"`, `warning: the variable "FERNET_KEY"`,
			},
		},

		"the database":       {variables: []string{databaseIs + metadata}, want: []string{hasDatabase}},
		"its older name":     {file: "[core]\nsql_alchemy_conn = " + metadata, want: []string{"warning: [core] sql_alchemy_conn (airflow.cfg:2)"}},
		"its async URL":      {file: "[database]\nsql_alchemy_conn_async = " + metadata, want: []string{"warning: [database] sql_alchemy_conn_async (airflow.cfg:2)"}},
		"the default SQLite": {file: "[database]\nsql_alchemy_conn = sqlite:///$AIRFLOW_HOME/airflow.db"},
		"another SQLite":     {variables: []string{databaseIs + "sqlite:////shared/airflow.db"}, want: []string{hasDatabase}},
		"inside a task": {
			variables: []string{databaseIs + "airflow-db-not-allowed:///"},
			want:      []string{"cannot tell: [database] sql_alchemy_conn (AIRFLOW__DATABASE__SQL_ALCHEMY_CONN)"},
		},

		"results in Redis":             {variables: []string{resultsIs + "redis://:" + hidden + "@redis/0"}},
		"results in their own place":   {variables: []string{resultsIs + "db+postgresql://celery:" + hidden + "@db/celery"}},
		"results in airflow":           {variables: []string{resultsIs + "db+mysql://u:" + hidden + "@/#?@db/airflow?charset=utf8"}, want: []string{hasResults}},
		"results in the same database": {variables: []string{databaseIs + metadata, resultsIs + "db+postgresql://u@DB:5432/main"}, want: []string{hasDatabase, hasResults}},
		"results as the same user":     {variables: []string{databaseIs + metadata, resultsIs + "db+postgresql://af@db/celery"}, want: []string{hasDatabase, hasResults}},
		"results on another server":    {variables: []string{databaseIs + metadata, resultsIs + "db+postgresql://af@other/main"}, want: []string{hasDatabase}},
		"results from a command": {
			file: "[celery]\nresult_backend_cmd = echo db+postgresql://u:" + hidden + "@db/airflow",
			want: []string{"warning: [celery] result_backend_cmd (airflow.cfg:2)"},
		},
		"results from a command that fails": {file: "[celery]\nresult_backend_cmd = false " + hidden, want: []string{"cannot tell: [celery] result_backend_cmd (airflow.cfg:2)"}},
		"a broker in airflow":               {file: "[celery]\nbroker_url = sqla+postgresql://u:" + hidden + "@db/airflow", want: []string{"warning: [celery] broker_url (airflow.cfg:2)"}},
	} {
		t.Run(name, func(t *testing.T) { check(t.Context(), t, soundHost(t, tc.file, tc.variables...), tc.want...) })
	}
}

func TestNoCommandIsRunWhoseValueCannotMatter(t *testing.T) {
	ran := filepath.Join(t.TempDir(), "ran")
	touch := "_cmd = touch " + ran
	h := soundHost(t, "[api_auth]\njwt_secret"+touch+"\n[core]\nfernet_key"+touch+"\n[database]\nsql_alchemy_conn"+touch+"\n[celery]\nbroker_url"+touch,
		resultsIs+"db+postgresql://celery@db/celery")
	check(t.Context(), t, h, "warning: [api_auth] jwt_secret_cmd (airflow.cfg:2)", "warning: [core] fernet_key_cmd (airflow.cfg:4)",
		"warning: [database] sql_alchemy_conn_cmd (airflow.cfg:6)")
	assert.NoFileExists(t, ran)
}

func TestWhatASoundWorkerNeedsIsANote(t *testing.T) {
	report := check(t.Context(), t, soundHost(t, "", "AIRFLOW__CELERY__BROKER_URL=redis://:"+hidden+"@redis/0", "AIRFLOW__API__SECRET_KEY="+hidden,
		resultsIs+"db+postgresql://celery:"+hidden+"@db/celery"))
	for _, want := range []string{
		"note: [celery] broker_url", "note: [celery] result_backend", "note: [api] secret_key", "as plain HTTP",
		"Warnings: 0. Checks that could not be made: 0.", "This check cannot see:",
	} {
		assert.Contains(t, report, want)
	}
}
