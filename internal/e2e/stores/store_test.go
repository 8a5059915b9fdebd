package stores

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

// moment is in the hour that central Europe's clocks repeat, the second time round.
var moment = time.Date(2027, time.October, 31, 1, 30, 0, 0, time.UTC).In(time.FixedZone("", -7*3600))

func revoked(t *testing.T, store revoke.Store, jti string) bool {
	t.Helper()
	is, err := store.IsRevoked(t.Context(), jti)
	require.NoError(t, err)
	return is
}

// testStore is the one suite that every store passes.
func testStore(t *testing.T, store revoke.Store) {
	t.Run("only a revoked id is revoked", func(t *testing.T) {
		assert.False(t, revoked(t, store, "one"))
		require.NoError(t, store.Revoke(t.Context(), "one", moment))
		assert.True(t, revoked(t, store, "one"))
		assert.False(t, revoked(t, store, "on"))
	})

	t.Run("a record lasts to its second and is never shortened", func(t *testing.T) {
		for _, until := range []time.Time{moment.Add(-24 * time.Hour), moment.Add(-time.Millisecond), moment.Add(-time.Minute)} {
			require.NoError(t, store.Revoke(t.Context(), "two", until))
		}
		require.NoError(t, store.Purge(t.Context(), moment.Add(-time.Millisecond)))
		assert.True(t, revoked(t, store, "two"))
		require.NoError(t, store.Purge(t.Context(), moment.Add(time.Second)))
		assert.False(t, revoked(t, store, "two"))
	})

	t.Run("a far expiry is kept", func(t *testing.T) {
		require.NoError(t, store.Revoke(t.Context(), "far", moment.AddDate(8000, 0, 0)))
		require.NoError(t, store.Purge(t.Context(), moment.AddDate(50, 0, 0)))
		assert.True(t, revoked(t, store, "far"))
	})

	t.Run("any id stays text", func(t *testing.T) {
		for _, jti := range []string{"'); DROP TABLE revoked_token;--", "%", "é😀\x00", testkit.A, strings.Repeat("x", 5000)} {
			require.NoError(t, store.Revoke(t.Context(), jti, moment))
			assert.True(t, revoked(t, store, jti))
			assert.False(t, revoked(t, store, jti+"y"))
		}
	})

	t.Run("parallel logouts are all kept", func(t *testing.T) {
		var logouts sync.WaitGroup
		for i := range 100 {
			logouts.Go(func() {
				assert.NoError(t, store.Revoke(t.Context(), fmt.Sprint("parallel", i/4), moment))
				is, err := store.IsRevoked(t.Context(), fmt.Sprint("parallel", i/4))
				assert.NoError(t, err)
				assert.True(t, is)
			})
		}
		logouts.Wait()
	})
}

// testSQL runs the suite, and what only a database needs. expAsUTC selects a row's time as text.
func testSQL(t *testing.T, open func() *sql.DB, dialect revoke.Dialect, expAsUTC string) {
	db := open()
	store := testkit.Must(revoke.NewSQL(db, dialect))
	_, err := store.IsRevoked(t.Context(), "one")
	require.ErrorContains(t, err, "revoked_token", "a missing table is not an empty one")

	var starts sync.WaitGroup
	for range 4 {
		other := testkit.Must(revoke.NewSQL(open(), dialect))
		starts.Go(func() { assert.NoError(t, other.CreateTable(t.Context())) })
	}
	starts.Wait()
	testStore(t, store)

	t.Run("the row is in UTC", func(t *testing.T) {
		for jti, until := range map[string]time.Time{"first": moment.Add(-time.Hour), "second": moment} {
			require.NoError(t, store.Revoke(t.Context(), jti, until))
			var exp string
			require.NoError(t, db.QueryRow(expAsUTC+" FROM revoked_token WHERE jti = '"+jti+"'").Scan(&exp))
			assert.Equal(t, until.UTC().Format(time.DateTime), exp[:19])
		}
	})

	// Rows outlive releases: never change these values to make this pass.
	t.Run("an id that the column cannot hold is stored as its hash", func(t *testing.T) {
		for jti, row := range map[string]string{
			strings.Repeat("a", 32): "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
			strings.Repeat("a", 33): "852785c805c77e71a22340a54e9d9593",
			"a b":                   "c8687a08aa5d6ed2044328fa6a697ab8",
			"é":                     "4a99557e4033c3539de2eb65472017ca",
		} {
			require.NoError(t, store.Revoke(t.Context(), jti, moment))
			var rows int
			require.NoError(t, db.QueryRow("SELECT count(*) FROM revoked_token WHERE jti = '"+row+"'").Scan(&rows))
			assert.Equal(t, 1, rows, jti)
		}
	})

	t.Run("a wider table is used as it is", func(t *testing.T) {
		for _, statement := range []string{
			"DROP TABLE revoked_token",
			"CREATE TABLE revoked_token (jti VARCHAR(255) PRIMARY KEY, exp TIMESTAMP NOT NULL)",
			"INSERT INTO revoked_token VALUES ('" + testkit.B + "', '2030-01-01 00:00:00')",
		} {
			testkit.Must(db.Exec(statement))
		}
		require.NoError(t, store.CreateTable(t.Context()))
		assert.True(t, revoked(t, store, testkit.B))
		_, err := db.Exec("CREATE INDEX ix_revoked_token_exp ON revoked_token (exp)")
		assert.NoError(t, err, "CreateTable must not have added the index")
	})

	t.Run("a long id also gets a row of its own once the column is wide", func(t *testing.T) {
		hasRow := func(jti string) (found bool) {
			require.NoError(t, db.QueryRow("SELECT count(*) > 0 FROM revoked_token WHERE jti = '"+jti+"'").Scan(&found))
			return found
		}
		for _, width := range []int{32, 40, 255} { // The store runs on while the table changes.
			testkit.Must(db.Exec("DROP TABLE revoked_token"))
			testkit.Must(db.Exec(fmt.Sprintf("CREATE TABLE revoked_token (jti VARCHAR(%d) PRIMARY KEY, exp TIMESTAMP NOT NULL)", width)))
			for _, length := range []int{36, 40, 41, 255, 256} {
				jti := fmt.Sprintf("%d%s", length, strings.Repeat("a", length))[:length]
				require.NoError(t, store.Revoke(t.Context(), jti, moment))
				assert.True(t, revoked(t, store, jti))
				fits := length <= width || dialect == revoke.SQLite && length <= 255
				assert.Equal(t, fits, hasRow(jti), "%d characters in a column of %d", length, width)
			}
			require.NoError(t, store.Revoke(t.Context(), "refreshed:"+strings.Repeat("a", 32), moment))
			assert.False(t, hasRow("refreshed:"+strings.Repeat("a", 32)), "Airflow never looks for it")
		}

		testkit.Must(db.Exec("DELETE FROM revoked_token"))
		testkit.Must(db.Exec("INSERT INTO revoked_token VALUES ('852785c805c77e71a22340a54e9d9593', '2030-01-01 00:00:00')"))
		assert.True(t, revoked(t, store, strings.Repeat("a", 33)), "a hash from before the table was widened")
	})

	t.Run("the database is", func(t *testing.T) { testWhoseDatabase(t, db, dialect) })

	t.Run("a failure is an error", func(t *testing.T) {
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		assert.ErrorIs(t, store.Revoke(ended, "late", moment), context.Canceled)
		require.NoError(t, db.Close())
		_, err := store.IsRevoked(t.Context(), "one")
		assert.Error(t, err)
		assert.Error(t, store.Revoke(t.Context(), "one", moment))
		assert.Error(t, store.Purge(t.Context(), moment))
		assert.Error(t, store.CreateTable(t.Context()))
	})
}

func TestMemory(t *testing.T) { testStore(t, new(revoke.Memory)) }

func TestSQLite(t *testing.T) {
	path := filepath.Join(t.TempDir(), "airflow.db")
	testSQL(t, func() *sql.DB { return openSQLite(t, path+"?_pragma=busy_timeout(10000)") }, revoke.SQLite, "SELECT CAST(exp AS TEXT)")

	_, err := revoke.NewSQL(nil, revoke.SQLite)
	assert.Error(t, err)
	_, err = revoke.NewSQL(new(sql.DB), 0)
	assert.Error(t, err)
}
