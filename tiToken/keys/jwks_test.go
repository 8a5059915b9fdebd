package keys_test

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// follow returns a JWKS whose first fetch has ended.
func follow(t *testing.T, cfg keys.JWKSConfig) *keys.JWKS {
	t.Helper()
	set, err := keys.NewJWKS(cfg)
	require.NoError(t, err)
	t.Cleanup(set.Close)
	_ = set.Health(t.Context())
	return set
}

// withJWKS runs test on a fake clock, with a JWKS that has loaded one key.
func withJWKS(t *testing.T, test func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		server, key := new(testkit.KeyServer), testkit.Key("EdDSA")
		server.Publish(key)
		test(t, server, follow(t, server.Config()), key)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestAFloodOfUnknownIDsCausesOneFetchAndDelaysNoGoodToken(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, good *keys.Key) {
		server.Delay(8 * time.Second)
		var flood sync.WaitGroup
		for i := range 500 {
			flood.Go(func() {
				_, err := set.Find(t.Context(), fmt.Sprint("unknown-", i), "EdDSA")
				assert.ErrorIs(t, err, keys.ErrUnknownKey)
			})
		}
		synctest.Wait()

		start := time.Now()
		assert.NoError(t, knows(t, set, good))
		assert.Zero(t, time.Since(start))
		flood.Wait()
		assert.Equal(t, 2, server.Fetches(), "the first load, and one more")

		pass(4 * time.Second)
		assert.ErrorIs(t, knows(t, set, testkit.Key("EdDSA")), keys.ErrUnknownKey)
		assert.Equal(t, 2, server.Fetches(), "too soon for another")
		pass(time.Second)
		assert.ErrorIs(t, knows(t, set, testkit.Key("EdDSA")), keys.ErrUnknownKey)
		assert.Equal(t, 3, server.Fetches())
	})
}

func TestTokensCannotPutOffAPoll(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key) {
		pass(59 * time.Second)
		assert.Error(t, knows(t, set, testkit.Key("EdDSA")))
		server.Publish(testkit.Key("EdDSA"))
		pass(time.Second)
		assert.ErrorIs(t, knows(t, set, key), keys.ErrUnknownKey)
	})
}

func TestATokenThatNoFetchCouldHelpCausesNone(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key) {
		for _, header := range [][2]string{{"not-used", "HS512"}, {"", "EdDSA"}, {key.ID(), "RS256"}} {
			_, err := set.Find(t.Context(), header[0], header[1])
			assert.ErrorIs(t, err, keys.ErrUnknownKey)
		}
		assert.Equal(t, 1, server.Fetches())
	})
}

func TestANewKeyWorksAtOnceEvenDuringAnOlderPoll(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, old *keys.Key) {
		server.Delay(2 * time.Second)
		pass(time.Minute + time.Second)
		require.Equal(t, 2, server.Fetches(), "a poll is under way")

		next := testkit.Key("EdDSA")
		server.Publish(old, next)
		assert.NoError(t, knows(t, set, next))
	})
}

func TestARemovedKeyStopsAndAnOutageKeepsTheRest(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, k1 *keys.Key) {
		k2 := testkit.Key("EdDSA")
		server.Publish(k2)
		pass(time.Minute)
		assert.ErrorIs(t, knows(t, set, k1), keys.ErrUnknownKey)

		for _, outage := range []struct {
			status int
			body   string
		}{
			{500, `{"keys": []}`}, {500, testkit.JWKS(k1)}, {200, `{"error": "oops"}`}, {200, "<html>"}, {200, ""}, {200, `{"keys": null}`},
			{200, testkit.JWKS(k1) + strings.Repeat(" ", 1<<20)}, {200, `{"keys": [` + strings.Repeat("0,", 1000) + `0]}`},
		} {
			server.Answer(outage.status, outage.body)
			pass(time.Minute)
			assert.NoError(t, knows(t, set, k2))
			assert.ErrorIs(t, knows(t, set, k1), keys.ErrUnknownKey, "known to be removed")
			assert.ErrorIs(t, knows(t, set, testkit.Key("EdDSA")), keys.ErrUnavailable, "may be new")
		}

		server.Answer(http.StatusOK, `{"keys": []}`)
		pass(time.Minute)
		assert.ErrorIs(t, knows(t, set, k2), keys.ErrUnknownKey, "an empty set withdraws every key")
		assert.ErrorContains(t, set.Health(t.Context()), "no usable key")
	})
}

func TestAJWKSThatIsDownAtStartRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, key := new(testkit.KeyServer), testkit.Key("EdDSA")
		server.Answer(http.StatusBadGateway, "")
		set := follow(t, server.Config())
		for range 100 {
			assert.ErrorIs(t, knows(t, set, key), keys.ErrUnavailable)
		}
		assert.Equal(t, 1, server.Fetches())
		assert.ErrorContains(t, set.Health(t.Context()), "HTTP status 502")

		server.Publish(key)
		pass(5 * time.Second)
		assert.NoError(t, set.Health(t.Context()), "it retries by itself")
		assert.NoError(t, knows(t, set, key))
	})
}

func TestHealthFailsAfterThreeMissedPolls(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key) {
		server.Delay(time.Hour) // A fetch that hangs is given up.
		pass(3 * time.Minute)
		assert.NoError(t, set.Health(t.Context()))
		pass(time.Second)
		assert.ErrorContains(t, set.Health(t.Context()), "last loaded 3m1s ago: context deadline exceeded")
		assert.NoError(t, knows(t, set, key))
	})
}

func TestACallerThatGivesUpDoesNotCancelTheSharedFetch(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, _ *keys.Key) {
		next := testkit.Key("EdDSA")
		server.Publish(next)
		server.Delay(3 * time.Second)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := set.Find(ctx, next.ID(), "EdDSA")
		assert.ErrorIs(t, err, keys.ErrUnavailable)

		assert.NoError(t, knows(t, set, next))
		assert.Equal(t, 2, server.Fetches())
	})
}

func TestCloseEndsAFetchAndKeepsTheKeys(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key) {
		server.Delay(time.Hour)
		pass(time.Minute)
		start := time.Now()
		set.Close()
		assert.Zero(t, time.Since(start))

		pass(time.Hour)
		assert.Error(t, knows(t, set, testkit.Key("EdDSA")))
		assert.NoError(t, knows(t, set, key))
		assert.Equal(t, 2, server.Fetches())
	})
}

func TestAnUnchangedKeyKeepsItsIdentity(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, key *keys.Key) {
		before := set.Keys()[0]
		server.Publish(key, testkit.Key("EdDSA"))
		pass(time.Minute)
		require.Len(t, set.Keys(), 2)
		assert.Same(t, before, set.Keys()[0])

		server.Publish(testkit.Key("EdDSA").WithID(key.ID()))
		pass(time.Minute)
		assert.ErrorIs(t, knows(t, set, key), keys.ErrUnknownKey, "other material under the same kid")
	})
}
