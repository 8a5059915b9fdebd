package stores

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

func openSQLite(t *testing.T, dsn string) *sql.DB {
	db := testkit.Must(sql.Open("sqlite", dsn))
	t.Cleanup(func() { _ = db.Close() })
	return db
}

// lockedStore returns a store on a database that another program has locked with
// the given statement. In a synctest bubble, the store's own waiting is on the fake
// clock, while a wait inside SQLite stops that clock.
func lockedStore(t *testing.T, options, lock string) (store *revoke.SQL, db *sql.DB, unlock func()) {
	path := filepath.Join(t.TempDir(), "airflow.db")
	db = openSQLite(t, path+options)
	store = testkit.Must(revoke.NewSQL(db, revoke.SQLite))
	require.NoError(t, store.CreateTable(t.Context()))

	other := testkit.Must(openSQLite(t, path).Conn(t.Context()))
	t.Cleanup(func() { _ = other.Close() })
	testkit.Must(other.ExecContext(t.Context(), lock))
	return store, db, func() { testkit.Must(other.ExecContext(t.Context(), "COMMIT")) }
}

func TestALogoutWaitsForAnotherWriterAndLookUpsDoNot(t *testing.T) {
	for name, c := range map[string]struct {
		options     string
		busyTimeout int
	}{
		"opened plainly": {"", 0},
		"a busy timeout": {"?_pragma=busy_timeout(4000)", 4000},
		"a WAL":          {"?_pragma=busy_timeout(4000)&_pragma=journal_mode(wal)", 4000},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store, db, unlock := lockedStore(t, c.options, "BEGIN IMMEDIATE")
				logout := make(chan error, 1)
				go func() { logout <- store.Revoke(t.Context(), "one", moment) }()
				time.Sleep(55 * time.Millisecond)

				start := time.Now()
				assert.False(t, revoked(t, store, "one"))
				assert.Zero(t, time.Since(start), "the look-up waited")
				require.Empty(t, logout, "the logout gave up")

				unlock()
				require.NoError(t, <-logout)
				assert.True(t, revoked(t, store, "one"))

				var busyTimeout int
				require.NoError(t, db.QueryRow("PRAGMA busy_timeout").Scan(&busyTimeout))
				assert.Equal(t, c.busyTimeout, busyTimeout, "the application's setting is as it was")
				assert.Equal(t, 1, db.Stats().OpenConnections)
			})
		})
	}
}

// The fake clock cannot see a wait inside SQLite, so a trigger records how long that could be.
func TestAWriteDoesNotHoldTheConnectionForTheApplicationsBusyTimeout(t *testing.T) {
	db := openSQLite(t, ":memory:?_pragma=busy_timeout(4000)")
	store := testkit.Must(revoke.NewSQL(db, revoke.SQLite))
	require.NoError(t, store.CreateTable(t.Context()))
	testkit.Must(db.Exec(`CREATE TABLE seen (timeout);
		CREATE TRIGGER watch AFTER INSERT ON revoked_token BEGIN INSERT INTO seen SELECT timeout FROM pragma_busy_timeout; END`))
	require.NoError(t, store.Revoke(t.Context(), "one", moment))

	var milliseconds int
	require.NoError(t, db.QueryRow("SELECT timeout FROM seen").Scan(&milliseconds))
	assert.Equal(t, 20, milliseconds)
}

func TestALookUpOutwaitsACommitButNotAStuckDatabase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, _, unlock := lockedStore(t, "", "BEGIN EXCLUSIVE")
		start := time.Now()
		_, err := store.IsRevoked(t.Context(), "one")
		assert.ErrorContains(t, err, "database is locked")
		assert.InDelta(t, 4, time.Since(start).Seconds(), 0.1)

		impatient, cancel := context.WithTimeout(t.Context(), 35*time.Millisecond)
		defer cancel()
		assert.ErrorIs(t, store.Revoke(impatient, "one", moment), context.DeadlineExceeded)

		time.AfterFunc(995*time.Millisecond, unlock)
		assert.False(t, revoked(t, store, "one"))
	})
}

func TestSQLiteInMemory(t *testing.T) {
	store := testkit.Must(revoke.NewSQL(openSQLite(t, ":memory:"), revoke.SQLite))
	require.NoError(t, store.CreateTable(t.Context()))
	testStore(t, store)
}
