package revoke

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
)

const (
	jtiWidth     = 32  // of Airflow's column
	wideJTIWidth = 255 // of that column from Airflow 3.4 on
	maxConns     = 8
)

// SQL is a [Store] on Airflow's table revoked_token(jti VARCHAR(32) PRIMARY KEY,
// exp TIMESTAMP), whose times are in UTC. Airflow 3.4 widens jti to 255 characters.
//
// An id that is over 32 characters, or is not printable ASCII, is stored as 32 hex
// digits of its SHA-256. Airflow does not look for that hash. So a long, printable
// jti also gets an unhashed row, if the column is wide enough or the database is
// SQLite. Airflow honours the unhashed rows; delete them before you downgrade from 3.4.
//
// Package rest writes and purges the rows as follows:
//
//   - exp is the token's expiry plus the leeway, because Airflow's purge ignores the leeway.
//   - If a login may have been refreshed, its row lasts as long as the latest token could.
//     A logout at Airflow can shorten that row, so a second row has the id "refreshed:" and the jti.
//   - A token with no jti, as Airflow 3.0 makes, is known by that hash of its header and claims.
//   - A row is purged a leeway after exp: at start, and then every two token lifetimes.
//
// The store uses at most 8 connections, and at most half of a bounded pool, so a
// burst of requests leaves the rest to the application. On SQLite the store uses one
// connection. A write there waits up to 4 s for another writer, whatever the busy
// timeout is, and look-ups go on meanwhile.
type SQL struct {
	db      *sql.DB
	dialect Dialect
	sql     statements
	conns   slots
	writers slots // of SQLite
}

// NewSQL returns a store on db. Size the pool of db first. NewSQL makes no query;
// call [SQL.CreateTable] at start-up to learn whether the table can be used.
func NewSQL(db *sql.DB, dialect Dialect) (*SQL, error) {
	statements, ok := dialects[dialect]
	if !ok || db == nil {
		return nil, errors.New("revoke: NewSQL needs a database, and SQLite, PostgreSQL or MySQL")
	}
	conns := maxConns
	if dialect == SQLite {
		conns = 1
	} else if pool := db.Stats().MaxOpenConnections; pool > 0 {
		conns = max(1, min(conns, pool/2))
	}
	return &SQL{db: db, dialect: dialect, sql: statements, conns: make(slots, conns), writers: make(slots, 1)}, nil
}

// Revoke records jti in the table, at least until the given time.
func (s *SQL) Revoke(ctx context.Context, jti string, until time.Time) error {
	store := func(key string) error {
		roundedUp := until.Add(time.Second - 1)
		return s.write(ctx, "store a revocation", s.sql.upsert, key, s.seconds(roundedUp))
	}
	if err := store(rowKey(jti)); err != nil || !needsWideRow(jti) {
		return err
	}

	// Asked each time, since Airflow may be upgraded while this server runs.
	var width int64
	err := s.do(ctx, "learn the width of revoked_token.jti", func() error { return s.db.QueryRowContext(ctx, s.sql.width).Scan(&width) })
	if err != nil || int64(len(jti)) > width {
		return err
	}
	return store(jti)
}

// needsWideRow reports whether Airflow would look for jti, and miss the row of rowKey.
// Airflow never looks for package rest's own ids, and a wide row keeps Airflow from being downgraded.
func needsWideRow(jti string) bool {
	return jtiWidth < len(jti) && len(jti) <= wideJTIWidth && isPlain(jti) && !strings.HasPrefix(jti, "refreshed:")
}

// IsRevoked reports whether the table has a row for jti, whoever wrote the row.
func (s *SQL) IsRevoked(ctx context.Context, jti string) (bool, error) {
	key := rowKey(jti)
	if !isPlain(jti) {
		jti = key
	}
	var rows int
	// From 3.4 on, Airflow stores a long id as it is.
	err := s.do(ctx, "look up a revocation", func() error {
		return s.db.QueryRowContext(ctx, s.sql.lookup, key, jti).Scan(&rows)
	})
	return rows > 0, err
}

// Purge deletes the rows whose time is before cutoff, Airflow's rows included.
func (s *SQL) Purge(ctx context.Context, cutoff time.Time) error {
	return s.write(ctx, "purge revocations", s.sql.purge, s.seconds(cutoff))
}

func (s *SQL) write(ctx context.Context, job, statement string, args ...any) error {
	if s.dialect != SQLite {
		return s.do(ctx, job, func() error {
			_, err := s.db.ExecContext(ctx, statement, args...)
			return err
		})
	}
	// One at a time, or a look-up would queue behind an attempt of each waiting write.
	return failed(job, s.writers.run(ctx, func() error {
		return s.persist(ctx, func() error { return s.execBriefly(ctx, statement, args) })
	}))
}

func (s *SQL) do(ctx context.Context, job string, query func() error) error {
	return failed(job, s.persist(ctx, query))
}

func failed(job string, err error) error {
	if err != nil {
		return fmt.Errorf("revoke: cannot %s: %w", job, err)
	}
	return nil
}

// slots bounds how many calls run at once.
type slots chan struct{}

func (s slots) run(ctx context.Context, call func() error) error {
	select {
	case s <- struct{}{}:
		defer func() { <-s }()
		return call()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// seconds returns a Unix time within the column's range. A row at the upper end is never purged.
func (s *SQL) seconds(t time.Time) int64 { return max(1, min(t.Unix(), s.sql.lastSecond)) }

// rowKey keeps a database from cutting or refusing an id.
func rowKey(jti string) string {
	if len(jti) <= jtiWidth && isPlain(jti) {
		return jti
	}
	sum := sha256.Sum256([]byte(jti))
	return hex.EncodeToString(sum[:jtiWidth/2])
}

func isPlain(jti string) bool {
	return !strings.ContainsFunc(jti, func(r rune) bool { return r <= ' ' || r > '~' })
}
