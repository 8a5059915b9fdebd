package tiToken

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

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
