package keys_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestARingSignsWithOneKeyAndTrustsSeveral(t *testing.T) {
	old, next, pair := testkit.Key("HS512"), testkit.Must(keys.Secret([]byte("next"))), testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(next, old, pair))
	assert.Same(t, next, ring.SigningKey())
	for _, key := range []*keys.Key{old, next, pair} {
		assert.NoError(t, knows(t, ring, key))
	}

	require.NoError(t, ring.Replace(nil, pair))
	assert.Nil(t, ring.SigningKey())
	assert.ErrorIs(t, knows(t, ring, old), keys.ErrUnknownKey)
	assert.NoError(t, knows(t, ring, pair))
}

func TestABadReplacementLeavesTheRingAsItWas(t *testing.T) {
	key := testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(key))
	assert.Error(t, ring.Replace(nil))
	assert.Error(t, ring.Replace(key, nil))
	assert.ErrorContains(t, ring.Replace(testkit.Must(keys.ParsePublicPEM(publicPEM(testkit.RSA().Public())))), "public key")
	assert.Same(t, key, ring.SigningKey())
}

func TestARingThatIsNotLoadedIsUnavailable(t *testing.T) {
	var ring keys.Ring
	key := testkit.Key("EdDSA")
	assert.ErrorIs(t, knows(t, &ring, key), keys.ErrUnavailable)
	require.NoError(t, ring.Replace(key))
	assert.NoError(t, knows(t, &ring, key))
}

func TestTheHandlerPublishesOnlyTheCurrentPublicKeys(t *testing.T) {
	first, second := testkit.Key("RS256"), testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(first, testkit.Key("HS512")))
	handler := keys.Handler(ring)

	rec := testkit.Call(handler, "GET", "/", "")
	assert.Equal(t, "application/json", rec.Header().Get("Content-Type"))
	assert.Equal(t, "no-cache", rec.Header().Get("Cache-Control"))
	assert.Contains(t, rec.Body.String(), first.ID())
	assert.NotRegexp(t, `"(d|p|q|k|oct|HS512)"`, rec.Body.String())

	require.NoError(t, ring.Replace(second))
	body := testkit.Call(handler, "GET", "/", "").Body.String()
	assert.Contains(t, body, second.ID())
	assert.NotContains(t, body, first.ID())
	assert.NotContains(t, body, `"d"`)

	assert.Equal(t, http.StatusMethodNotAllowed, testkit.Call(handler, "POST", "/", "").Code)
	assert.JSONEq(t, `{"keys": []}`, string(testkit.Must(keys.MarshalJWKS(testkit.Key("HS512")))))
}
