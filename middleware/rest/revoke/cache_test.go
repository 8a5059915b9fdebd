package revoke_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/rest/revoke"
)

type watched struct {
	revoke.Memory
	lookups int
	delay   time.Duration
	failure error
}

func (w *watched) IsRevoked(ctx context.Context, jti string) (bool, error) {
	w.lookups++
	is, _ := w.Memory.IsRevoked(ctx, jti)
	time.Sleep(w.delay)
	return is, w.failure
}

func TestAnotherServersLogoutIsSeenWithinTheStatedTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared := &watched{delay: time.Second}
		cache := revoke.Cached(shared, 5*time.Second, 10)
		assert.False(t, revoked(t, cache, "a"))
		require.NoError(t, shared.Revoke(t.Context(), "a", moment))

		time.Sleep(4*time.Second - time.Nanosecond)
		assert.False(t, revoked(t, cache, "a"))
		assert.Equal(t, 1, shared.lookups)
		time.Sleep(time.Nanosecond)
		assert.True(t, revoked(t, cache, "a"), "counted from the question, not the answer")
	})
}

func TestOwnLogoutIsSeenAtOnceEvenBesideALookup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := revoke.Cached(&watched{delay: time.Second}, time.Hour, 10)
		assert.False(t, revoked(t, cache, "cached"))
		go func() { _, _ = cache.IsRevoked(t.Context(), "in flight") }()
		synctest.Wait()
		for _, jti := range []string{"cached", "in flight"} {
			require.NoError(t, cache.Revoke(t.Context(), jti, moment))
		}
		time.Sleep(time.Minute)
		assert.True(t, revoked(t, cache, "cached"))
		assert.True(t, revoked(t, cache, "in flight"))
	})
}

func TestTheCacheIsBoundedAndKeepsNoFailure(t *testing.T) {
	shared := new(watched)
	cache := revoke.Cached(shared, time.Hour, 10)
	for i := range 100 {
		revoked(t, cache, fmt.Sprint(i))
	}

	shared.failure = errors.New("down")
	for range 2 {
		answered := 0
		for i := range 100 {
			if _, err := cache.IsRevoked(t.Context(), fmt.Sprint(i)); err == nil {
				answered++
			}
		}
		assert.Equal(t, 10, answered)
	}
	assert.Panics(t, func() { revoke.Cached(shared, time.Hour, 0) })
}

func revoked(t *testing.T, store revoke.Store, jti string) bool {
	t.Helper()
	is, err := store.IsRevoked(t.Context(), jti)
	require.NoError(t, err)
	return is
}

var moment = time.Date(2027, time.October, 31, 1, 30, 0, 0, time.UTC)
