package revoke

import (
	"context"
	"sync"
	"time"
)

// Cached returns a [Store] that remembers up to maxEntries of store's answers, each for staleFor.
//
// A token that another server revokes therefore goes on working here for up to
// staleFor, even if store has failed meanwhile. A revocation made through the
// returned Store takes effect here at once. Cached panics if store is nil, or if
// staleFor or maxEntries is not positive.
func Cached(store Store, staleFor time.Duration, maxEntries int) Store {
	if store == nil || staleFor <= 0 || maxEntries <= 0 {
		panic("revoke: Cached needs a store, a duration and a size")
	}
	return &cached{Store: store, staleFor: staleFor, maxEntries: maxEntries, answers: map[string]answer{}}
}

type cached struct {
	Store
	staleFor   time.Duration
	maxEntries int

	mu          sync.Mutex
	answers     map[string]answer
	revocations uint64
}

type answer struct {
	revoked bool
	asked   time.Time
}

func (c *cached) Revoke(ctx context.Context, jti string, until time.Time) error {
	err := c.Store.Revoke(ctx, jti, until) // Even a failed call may have been stored.
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.answers, jti)
	c.revocations++
	return err
}

func (c *cached) IsRevoked(ctx context.Context, jti string) (bool, error) {
	now := time.Now()
	c.mu.Lock()
	known, ok := c.answers[jti]
	revocations := c.revocations
	c.mu.Unlock()
	if ok && now.Sub(known.asked) < c.staleFor {
		return known.revoked, nil
	}

	revoked, err := c.Store.IsRevoked(ctx, jti)
	if err != nil {
		return false, err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.revocations == revocations { // Otherwise the answer may predate a revocation.
		delete(c.answers, jti)
		for victim := range c.answers {
			if len(c.answers) < c.maxEntries {
				break
			}
			delete(c.answers, victim)
		}
		c.answers[jti] = answer{revoked: revoked, asked: now}
	}
	return revoked, nil
}
