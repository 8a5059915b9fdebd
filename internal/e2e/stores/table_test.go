package stores

import (
	"database/sql"
	"log"
	"log/slog"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

// Some of Airflow's tables. The interop tests use its real databases.
var (
	airflow31 = []string{"alembic_version", "dag", "dag_run", "task_instance"}
	airflow32 = append([]string{"deadline_alert", "revoked_token"}, airflow31...)
)

func makeTables(db *sql.DB, prefix string, names ...string) {
	for _, name := range names {
		testkit.Must(db.Exec("CREATE TABLE " + prefix + name + " (jti VARCHAR(32) PRIMARY KEY, exp TIMESTAMP NULL)"))
	}
}

// createTable returns CreateTable's error and warnings as text.
func createTable(t *testing.T, db *sql.DB, dialect revoke.Dialect) (store *revoke.SQL, failure, warnings string) {
	var logged testkit.Log
	defer log.SetOutput(os.Stderr) // slog.SetDefault redirects package log, and does not undo that.
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(logged.Logger())

	store = testkit.Must(revoke.NewSQL(db, dialect))
	if err := store.CreateTable(t.Context()); err != nil {
		failure = err.Error()
	}
	return store, failure, logged.String()
}

func assertSays(t *testing.T, text, want string) {
	t.Helper()
	if want == "" {
		assert.Empty(t, text)
	} else {
		assert.Contains(t, text, want)
	}
}

func testWhoseDatabase(t *testing.T, db *sql.DB, dialect revoke.Dialect) {
	for name, c := range map[string]struct {
		tables           []string
		failure, warning string
	}{
		"another application's":         {[]string{"alembic_version", "deadline_alert"}, "", ""},
		"Airflow 3.1's":                 {airflow31, "`airflow db migrate` would fail", ""},
		"Airflow 3.1's, with our table": {append([]string{"revoked_token"}, airflow31...), "", "before you upgrade"},
		"Airflow 3.2's, with its table": {airflow32, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			for _, table := range airflow32 {
				testkit.Must(db.Exec("DROP TABLE IF EXISTS " + table))
			}
			makeTables(db, "", c.tables...)
			store, failure, warnings := createTable(t, db, dialect)
			assertSays(t, failure, c.failure)
			assertSays(t, warnings, c.warning)

			if err := store.Revoke(t.Context(), "one", moment); c.failure != "" {
				assert.ErrorContains(t, err, "revoked_token", "nothing was created")
			} else {
				require.NoError(t, err)
			}
		})
	}
}
