package tiToken

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// These are inside the package, since a valid token cannot be made to collide from outside.

func TestATokenWithTheSameHashIsNoHit(t *testing.T) {
	c := newCache(10, 1<<20)
	end := strings.Repeat("s", hashedBytes)
	c.add("genuine"+end, &entry{signature: signature{key: testkit.Key("HS512")}}, time.Time{})
	assert.Equal(t, c.hash("genuine"+end), c.hash("forged"+end))
	assert.NotNil(t, c.get("genuine"+end))
	assert.Nil(t, c.get("forged"+end))
}

func TestATokenThatTwoRequestsAddTakesOnePlace(t *testing.T) {
	c := newCache(2, 1<<20)
	for _, raw := range []string{"first", "second", "second"} {
		c.add(raw, &entry{signature: signature{key: testkit.Key("HS512")}}, time.Time{})
	}
	assert.NotNil(t, c.get("first"))
}

func TestEntriesThatShareABucketComeAndGoAlone(t *testing.T) {
	names := []string{"first", "second", "third"}
	for _, gone := range names {
		c := newCache(len(names), 1<<20)
		require.Len(t, c.buckets, 1)
		for _, raw := range names {
			c.add(raw, &entry{signature: signature{key: testkit.Key("HS512")}}, time.Time{})
		}
		c.remove(c.get(gone))
		for _, raw := range names {
			assert.Equal(t, raw != gone, c.get(raw) != nil, "%s without %s", raw, gone)
		}
	}
}
