//go:build databases

package server

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
)

func TestServersOnOneDatabase(t *testing.T) {
	program := rig.Build(t, "examples/server")
	for name, start := range map[string]func(testing.TB) *rig.Database{"PostgreSQL": rig.PostgreSQL, "MariaDB": rig.MariaDB} {
		t.Run(name, func(t *testing.T) {
			db := start(t)
			first, one := rig.StartServer(t, command(t, program, nil, "-db", db.URL))
			_, two := rig.StartServer(t, command(t, program, nil, "-db", db.URL))

			t.Run("honour each other's logouts", func(t *testing.T) {
				for here, there := range map[string]string{one: two, two: one} {
					token := rig.Login(t, here, "ada", password)
					require.Equal(t, http.StatusOK, status(there, token))
					require.Equal(t, http.StatusTemporaryRedirect, logout(here, token))
					assert.Equal(t, http.StatusForbidden, status(there, token))
				}
			})

			t.Run("lose no acknowledged logout to a kill", func(t *testing.T) { killDuringLogouts(t, program, db.URL) })

			t.Run("read FAB's users", func(t *testing.T) { readFABsUsers(t, program, db) })

			t.Run("give 503 while it is stopped", func(t *testing.T) {
				token := rig.Login(t, one, "ada", password)
				db.Stop()
				assert.Equal(t, http.StatusServiceUnavailable, status(one, token))
				assert.Equal(t, http.StatusServiceUnavailable, logout(one, token))
				assert.Equal(t, http.StatusOK, rig.Send("GET", one+"/execution/variables/region", taskToken(nil), "").Status, "tasks never touch it")

				db.Start()
				first.Await(t, func() bool { return status(one, token) == http.StatusOK })
			})
		})
	}
}

// readFABsUsers checks the query on each kind of database. The interop tests run it on FAB's real tables.
func readFABsUsers(t *testing.T, program string, db *rig.Database) {
	pool := db.Open()
	for _, statement := range []string{
		"CREATE TABLE ab_user (id INTEGER, username VARCHAR(512), active BOOLEAN)",
		"CREATE TABLE ab_role (id INTEGER, name VARCHAR(64))",
		"CREATE TABLE ab_user_role (user_id INTEGER, role_id INTEGER)",
		"CREATE TABLE ab_user_group (user_id INTEGER, group_id INTEGER)",
		"CREATE TABLE ab_group_role (group_id INTEGER, role_id INTEGER)",
		"INSERT INTO ab_user VALUES (1, 'ada', TRUE), (2, 'bob', FALSE)",
		"INSERT INTO ab_role VALUES (5, 'Op')",
		"INSERT INTO ab_user_role VALUES (1, 5)",
	} {
		testkit.Must(pool.Exec(statement))
	}
	_, url := rig.StartServer(t, command(t, program, []string{secretVariable, "AIRFLOW__CORE__AUTH_MANAGER=" + rest.FABAuthManager}, "-db", db.URL))
	token := func(row string) string {
		return testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), claims{"aud": "apache-airflow", "sub": row, "scope": testkit.Absent{}}))
	}
	assert.Contains(t, rig.Send(http.MethodGet, url+"/api/v2/me", token("1"), "").Body, `"name":"ada","roles":["Op"]`)
	assert.Equal(t, http.StatusForbidden, status(url, token("2")))
	assert.Equal(t, http.StatusForbidden, status(url, token("2147483648")))
}
