package revoke_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/rest/revoke"
)

func TestAFullMemoryStoreRefusesNewRecordsAndLosesNone(t *testing.T) {
	var store revoke.Memory
	ctx, end := t.Context(), time.Now()
	var err error
	stored := -1
	for ; err == nil && stored < 2_000_000; stored++ {
		err = store.Revoke(ctx, strconv.Itoa(stored+1), end)
	}
	require.ErrorContains(t, err, "is full")
	assert.Equal(t, 1_000_000, stored)
	assert.NoError(t, store.Revoke(ctx, "0", end.Add(time.Hour)), "a record can still be lengthened")

	require.NoError(t, store.Purge(ctx, end.Add(time.Minute)))
	assert.True(t, revoked(t, &store, "0"))
	assert.NoError(t, store.Revoke(ctx, "new", end))
}
