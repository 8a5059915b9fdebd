package revoke

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// The store has one connection to SQLite, since two would meet each other's locks,
// and since each connection to ":memory:" is a database of its own. So a call that
// finds the database locked gives the connection back while it waits.
const (
	lockPatience = 4 * time.Second
	lockPause    = 10 * time.Millisecond

	// For this long a write waits inside SQLite, which holds off new readers meanwhile.
	writeAttempt = 20 * time.Millisecond
)

// persist runs query on one of the store's connections, and again while SQLite is locked.
func (s *SQL) persist(ctx context.Context, query func() error) error {
	giveUp := time.Now().Add(lockPatience)
	for {
		err := s.conns.run(ctx, query)
		if !isLocked(err) || time.Now().After(giveUp) {
			return err
		}
		select {
		case <-time.After(lockPause):
		case <-ctx.Done():
			return errors.Join(err, ctx.Err())
		}
	}
}

// isLocked goes by SQLite's own words, because each driver has its own error type.
func isLocked(err error) bool {
	return err != nil && (strings.Contains(err.Error(), "database is locked") || strings.Contains(err.Error(), "table is locked"))
}

// execBriefly runs a statement with a short busy timeout, and then restores the application's.
func (s *SQL) execBriefly(ctx context.Context, statement string, args []any) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()

	var original int64
	if err := conn.QueryRowContext(ctx, "PRAGMA busy_timeout").Scan(&original); err != nil {
		// A remote service that speaks SQLite may have no such setting, and no such locks.
		_, err = conn.ExecContext(ctx, statement, args...)
		return err
	}
	setTimeout := func(milliseconds int64) error {
		_, err := conn.ExecContext(context.WithoutCancel(ctx), fmt.Sprintf("PRAGMA busy_timeout = %d", milliseconds))
		return err
	}
	if err := setTimeout(writeAttempt.Milliseconds()); err != nil {
		return err
	}
	_, err = conn.ExecContext(ctx, statement, args...)
	return errors.Join(err, setTimeout(original))
}
