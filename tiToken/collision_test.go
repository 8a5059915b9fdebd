package tiToken

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// These are inside the package, since a valid token cannot be made to collide from outside.

func TestATokenWithTheSameHashIsNoHit(t *testing.T) {
	c := newCache(10, 1<<20)
	c.add("genuine", &entry{signature: signature{key: testkit.Key("HS512")}}, time.Time{})
	require.NotNil(t, c.get("genuine"))
	c.byHash.Store(c.hash("forged"), c.get("genuine"))
	assert.Nil(t, c.get("forged"))
}

func TestATokenThatTwoRequestsAddTakesOnePlace(t *testing.T) {
	c := newCache(2, 1<<20)
	for _, raw := range []string{"first", "second", "second"} {
		c.add(raw, &entry{signature: signature{key: testkit.Key("HS512")}}, time.Time{})
	}
	assert.NotNil(t, c.get("first"))
}
