package revoke_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

// slowDB is a driver whose every query takes 100 ms, and counts zero rows.
type slowDB struct {
	driver.Connector
	driver.Conn
}

func (db slowDB) Connect(context.Context) (driver.Conn, error) { return db, nil }
func (slowDB) Close() error                                    { return nil }
func (slowDB) Columns() []string                               { return []string{"count"} }
func (slowDB) Next(row []driver.Value) error                   { row[0] = int64(0); return nil }

func (db slowDB) QueryContext(context.Context, string, []driver.NamedValue) (driver.Rows, error) {
	time.Sleep(100 * time.Millisecond)
	return db, nil
}

func TestABurstOnASlowDatabaseDoesNotDrainThePool(t *testing.T) {
	for pool, want := range map[int]int{10: 5, 100: 8, 0: 8} {
		synctest.Test(t, func(t *testing.T) {
			db := sql.OpenDB(slowDB{})
			defer db.Close()
			db.SetMaxOpenConns(pool)
			store := testkit.Must(revoke.NewSQL(db, revoke.PostgreSQL))

			var requests sync.WaitGroup
			for range 200 {
				requests.Go(func() { assert.False(t, revoked(t, store, "jti")) })
			}
			synctest.Wait()
			assert.Equal(t, want, db.Stats().InUse)

			impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			defer cancel()
			_, err := store.IsRevoked(impatient, "jti")
			assert.ErrorIs(t, err, context.DeadlineExceeded)

			require.NoError(t, db.PingContext(t.Context()))
			requests.Wait()
			assert.Zero(t, db.Stats().WaitCount, "the application never waited for a connection")
			assert.Zero(t, db.Stats().InUse)
		})
	}
}
