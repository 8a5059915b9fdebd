//go:build interop

package interop

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

const usersSecret = "AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret

// upgrade migrates old's database to Airflow 3.2.2.
func upgrade(t *testing.T, old *airflow) {
	newAirflowOf(t, "3.2.2", "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN=sqlite:///"+old.database()).migrate()
}

func TestADatabaseOfAirflow31StillMigrates(t *testing.T) {
	program := rig.Build(t, "examples/server")

	t.Run("after our server was pointed at it", func(t *testing.T) {
		old := newAirflowOf(t, "3.1.8", usersSecret)
		old.migrate()
		before := testkit.Must(os.ReadFile(old.database()))
		refused := rig.Start(t, old.command(program, "-db", old.database(), "-addr", rig.FreeAddr(t)))
		require.EqualError(t, refused.Wait(time.Minute), "exit status 1")
		assert.Contains(t, refused.Output.String(), "Airflow adds the table in release 3.2")
		assert.True(t, bytes.Equal(before, testkit.Must(os.ReadFile(old.database()))), "the database was changed")

		upgrade(t, old)
		server, _ := rig.StartServer(t, old.command(program, "-db", old.database()))
		assert.NotContains(t, server.Output.String(), "revoke:")
	})

	t.Run("with a table of ours in it, by the steps in docs/users.md", func(t *testing.T) {
		old := newAirflowOf(t, "3.1.8", usersSecret)
		old.migrate()
		db := old.openDatabase()
		testkit.Must(db.Exec(`CREATE TABLE revoked_token (jti VARCHAR(32) NOT NULL, exp TIMESTAMP NOT NULL, CONSTRAINT revoked_token_pkey PRIMARY KEY (jti));
			CREATE INDEX ix_revoked_token_exp ON revoked_token (exp)`))
		server, url := rig.StartServer(t, old.command(program, "-db", old.database()))
		assert.Contains(t, server.Output.String(), "before you upgrade")
		token := userToken(0, nil)
		userAPI{url: url}.logOut(t, token)
		require.NoError(t, server.Stop())

		testkit.Must(db.Exec("CREATE TABLE saved_revocations AS SELECT jti, exp FROM revoked_token; DROP TABLE revoked_token"))
		upgrade(t, old)
		testkit.Must(db.Exec("INSERT INTO revoked_token (jti, exp) SELECT jti, exp FROM saved_revocations; DROP TABLE saved_revocations"))
		_, url = rig.StartServer(t, old.command(program, "-db", old.database()))
		assert.Equal(t, http.StatusForbidden, userAPI{url, "/api/v2/me"}.ask(token).Status)
	})
}

func TestAirflow31SharesLoginsButNotLogouts(t *testing.T) {
	af := newAirflowOf(t, "3.1.8", usersSecret)
	theirs := userAPI{af.startAPIServer(""), "/api/v2/dags"}
	_, url := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", serverData, "-db", filepath.Join(t.TempDir(), "own.db")))
	ours := userAPI{url, "/api/v2/me"}

	for _, issuer := range []userAPI{ours, theirs} {
		token := rig.Login(t, issuer.url, "ada", adasPassword)
		theirs.logOut(t, token)
		assert.Equal(t, http.StatusOK, ours.ask("", "Cookie", "_token="+token).Status)
		ours.logOut(t, token)
		assert.Equal(t, http.StatusForbidden, ours.ask(token).Status)
		assert.Equal(t, http.StatusOK, theirs.ask("", "Cookie", "_token="+token).Status)
	}
}
