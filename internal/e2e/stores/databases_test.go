//go:build databases

package stores

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

func TestPostgreSQL(t *testing.T) {
	testSQL(t, rig.PostgreSQL(t).Open, revoke.PostgreSQL, "SELECT (exp AT TIME ZONE 'UTC')::text")
}

func TestMariaDB(t *testing.T) {
	testSQL(t, rig.MariaDB(t).Open, revoke.MySQL, "SET STATEMENT time_zone='+00:00' FOR SELECT CAST(exp AS CHAR)")
}

func TestAirflowsTableInAnotherPostgreSQLSchema(t *testing.T) {
	server := rig.PostgreSQL(t)
	admin := server.Open()
	testkit.Must(admin.Exec("CREATE ROLE outsider LOGIN"))
	ours := []string{"revoked_token"}
	for name, c := range map[string]struct {
		inAirflow, inPublic []string
		options             string
		failure, warning    string
		rowIn               string // the schema
	}{
		"outside the search path":       {airflow32, nil, "", `in the schema "airflow"`, "", ""},
		"closed to our role":            {airflow32, nil, "?user=outsider&search_path=airflow,public", "grant USAGE", "", ""},
		"the search path":               {airflow32, nil, "?search_path=airflow", "", "", "airflow"},
		"later in the search path":      {airflow32, nil, "?search_path=public,airflow", "", "", "airflow"},
		"of Airflow 3.1":                {airflow31, nil, "", "would fail", "", ""},
		"behind a table of ours":        {airflow32, ours, "", "", "logouts are not shared", "public"},
		"ahead of a table of ours":      {airflow32, ours, "?search_path=airflow,public", "", "", "airflow"},
		"of something that may be ours": {ours, nil, "", "", "logouts are not shared", "public"},
	} {
		t.Run(name, func(t *testing.T) {
			testkit.Must(admin.Exec("DROP SCHEMA IF EXISTS airflow, public CASCADE; CREATE SCHEMA airflow; CREATE SCHEMA public; GRANT ALL ON SCHEMA public TO outsider"))
			makeTables(admin, "airflow.", c.inAirflow...)
			makeTables(admin, "public.", c.inPublic...)
			db := testkit.Must(sql.Open("pgx", server.URL+c.options))
			defer db.Close()

			store, failure, warnings := createTable(t, db, revoke.PostgreSQL)
			assertSays(t, failure, c.failure)
			assertSays(t, warnings, c.warning)
			err := store.Revoke(t.Context(), "one", moment)
			if c.failure != "" {
				assert.ErrorContains(t, err, "does not exist", "there is no second table")
				return
			}
			require.NoError(t, err)
			assert.NoError(t, admin.QueryRow("SELECT jti FROM "+c.rowIn+".revoked_token").Scan(new(string)))
		})
	}
}
