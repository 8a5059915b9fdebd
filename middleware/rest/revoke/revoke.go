// Package revoke stores the ids of users' tokens that must no longer work, for package rest.
//
// [Memory] serves one process. [SQL] uses the table revoked_token, through which
// several servers share their logouts. Airflow uses that table from release 3.2 on.
package revoke

import (
	"context"
	"fmt"
	"maps"
	"sync"
	"time"
)

// A Store holds the ids of revoked tokens. It must be safe for concurrent use.
//
// An id is a token's jti claim, or "refreshed:" followed by that claim. Airflow
// and this module make a jti of 32 hex digits, so ids of 32 and 42 characters are
// usual. Another issuer's jti can be any text of up to 32 KiB.
//
// A Store must never cut an id short, since two ids could then become one.
// If your column is narrower than an id, store a hash of the id, as [SQL] does.
type Store interface {
	// Revoke records jti at least until the given time, and returns nil only
	// once the record is stored. Revoke never shortens an earlier record.
	Revoke(ctx context.Context, jti string, until time.Time) error

	// IsRevoked reports whether jti is recorded. An error means that the store could not tell.
	IsRevoked(ctx context.Context, jti string) (bool, error)

	// Purge drops the records whose time is before cutoff.
	Purge(ctx context.Context, cutoff time.Time) error
}

// Memory is a [Store] whose records are lost when the process ends. Its zero value is ready to use.
// It holds at most a million records, so that no user can fill the memory by logging in and out.
type Memory struct {
	mu    sync.RWMutex
	until map[string]time.Time
}

const maxMemoryRecords = 1_000_000

// Revoke records jti at least until the given time. It fails only if the store is full.
func (m *Memory) Revoke(_ context.Context, jti string, until time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.until == nil {
		m.until = map[string]time.Time{}
	}
	old, known := m.until[jti]
	if !known && len(m.until) >= maxMemoryRecords { // Dropping a record would bring its token back.
		return fmt.Errorf("revoke: the memory store is full, with %d records; use a SQL store", len(m.until))
	}
	if !known || until.After(old) {
		m.until[jti] = until
	}
	return nil
}

// IsRevoked reports whether jti is recorded. It never fails.
func (m *Memory) IsRevoked(_ context.Context, jti string) (bool, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	_, ok := m.until[jti]
	return ok, nil
}

// Purge drops the records whose time is before cutoff. It never fails.
func (m *Memory) Purge(_ context.Context, cutoff time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.until, func(_ string, until time.Time) bool { return until.Before(cutoff) })
	return nil
}
