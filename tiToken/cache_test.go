package tiToken_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func memory() (stats runtime.MemStats) {
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return stats
}

func allocated(f func()) uint64 {
	before := memory().TotalAlloc
	f()
	return memory().TotalAlloc - before
}

// A hit is seen from outside as the same *TIToken coming back.
func validate(t *testing.T, val *tiToken.Validator, raw string) *tiToken.TIToken {
	t.Helper()
	tok, err := val.Validate(t.Context(), raw)
	require.NoError(t, err)
	return tok
}

func numbered(i int, c changes) string {
	claims := testkit.Claims(epoch, c)
	claims["jti"] = fmt.Sprintf("%032x", i)
	return testkit.Sign(secret, claims)
}

func TestTheCacheIsOnUnlessTurnedOff(t *testing.T) {
	on, off := validator(tiToken.Config{}), validator(tiToken.Config{CacheEntries: tiToken.NoCache})
	kept, dropped := validate(t, on, signed(nil)), validate(t, off, signed(nil))
	assert.Same(t, kept, validate(t, on, signed(nil)))
	assert.NotSame(t, dropped, validate(t, off, signed(nil)))
}

func TestACachedTokenStillExpires(t *testing.T) {
	now := epoch
	val := validator(tiToken.Config{Now: func() time.Time { return now }})
	validate(t, val, signed(nil))
	for step, want := range map[time.Duration]error{610 * time.Second: tiToken.ErrExpired, -11 * time.Second: tiToken.ErrNotYetValid} {
		now = epoch.Add(step)
		_, err := val.Validate(t.Context(), signed(nil))
		assert.ErrorIs(t, err, want)
	}
}

func TestACachedTokenGoesWithItsKey(t *testing.T) {
	pair := testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(secret, pair))
	val := validator(tiToken.Config{Key: ring})
	byPair := testkit.Sign(pair, testkit.Claims(epoch, nil))
	validate(t, val, signed(nil))
	validate(t, val, byPair)

	require.NoError(t, ring.Replace(testkit.Must(keys.Secret([]byte("next")))))
	_, err := val.Validate(t.Context(), signed(nil))
	assert.ErrorIs(t, err, tiToken.ErrBadSignature)
	_, err = val.Validate(t.Context(), byPair)
	assert.ErrorIs(t, err, tiToken.ErrUnknownKey)
}

func TestATokenIsCachedAfreshWhenItsKeyIsLoadedAgain(t *testing.T) {
	ring := testkit.Must(keys.NewRing(secret))
	val := validator(tiToken.Config{Key: ring})
	before := validate(t, val, signed(nil))
	require.NoError(t, ring.Replace(testkit.Key("HS512")))
	after := validate(t, val, signed(nil))
	assert.NotSame(t, before, after)
	assert.Same(t, after, validate(t, val, signed(nil)))
}

func TestACachedTokenIsNoVerdictWhileKeysAreOutOfReach(t *testing.T) {
	set := &struct{ keys.Set }{secret}
	val := validator(tiToken.Config{Trust: set})
	validate(t, val, signed(nil))
	set.Set = brokenSet{}
	_, err := val.Validate(t.Context(), signed(nil))
	assert.ErrorIs(t, err, tiToken.ErrKeysUnavailable)
}

func TestAFloodOfBadTokensEvictsNoGoodOne(t *testing.T) {
	val := validator(tiToken.Config{CacheEntries: 4})
	good := validate(t, val, signed(nil))
	for i := range 1000 {
		for _, bad := range []string{signed(nil)[:200] + fmt.Sprint(i), numbered(i, changes{"aud": "x"}), numbered(i, changes{"exp": 1})} {
			_, err := val.Validate(t.Context(), bad)
			require.Error(t, err)
		}
	}
	assert.Same(t, good, validate(t, val, signed(nil)))
}

func TestAFullCacheDropsItsOldestToken(t *testing.T) {
	val := validator(tiToken.Config{CacheEntries: 3})
	var first []*tiToken.TIToken
	for i := range 4 {
		first = append(first, validate(t, val, numbered(i, nil)))
	}
	for i := 1; i < 4; i++ {
		assert.Same(t, first[i], validate(t, val, numbered(i, nil)))
	}
	assert.NotSame(t, first[0], validate(t, val, numbered(0, nil)))
}

func TestTheCacheStaysWithinItsBytes(t *testing.T) {
	const bound = 4 << 20
	manyKinds := changes{}
	for i := range 200 {
		manyKinds[fmt.Sprint(i)] = []string{"a", "b", "c"}
	}
	for name, tc := range map[string]struct {
		claims changes
		tokens int
	}{
		"plain":         {nil, 20_000},
		"a large claim": {changes{"pad": strings.Repeat("x", 17_000)}, 600},
		"one grant":     {changes{"grants": changes{"k": []string{}}}, 10_000},
		"many grants":   {changes{"grants": manyKinds}, 400},
	} {
		val := validator(tiToken.Config{CacheBytes: bound})
		before := memory().HeapAlloc
		for i := range tc.tokens {
			validate(t, val, numbered(i, tc.claims))
		}
		held := int64(memory().HeapAlloc - before)
		runtime.KeepAlive(val)
		assert.Less(t, held, int64(bound), name)
		assert.Greater(t, held, int64(bound/4), name)
	}
}

func TestTheCacheDoesNotKeepTheHeaderAroundAToken(t *testing.T) {
	val, before := validator(tiToken.Config{}), memory().HeapAlloc
	for i := range 20 {
		validate(t, val, strings.TrimSpace(numbered(i, nil)+strings.Repeat(" ", 1<<20)))
	}
	assert.Less(t, int64(memory().HeapAlloc-before), int64(4<<20))
	runtime.KeepAlive(val)
}

func TestTheDefaultCacheHoldsAHundredThousandTokensOfRS256Size(t *testing.T) {
	// A header that is padded to the length that RSA's kid and signature add.
	header := `{"alg":"HS512","kid":"not-used","pad":"` + strings.Repeat("x", 235) + `"}`
	payload := string(testkit.Must(json.Marshal(testkit.Claims(epoch, changes{"jti": "%032x", "iss": "airflow"}))))
	token := func(i int) string { return testkit.SignText(secret, header, fmt.Sprintf(payload, i)) }
	require.GreaterOrEqual(t, len(token(0)), len(testkit.Sign(testkit.Key("RS256"), testkit.Claims(epoch, changes{"iss": "airflow"}))))

	val, before := validator(tiToken.Config{}), memory().HeapAlloc
	var oldest []*tiToken.TIToken
	for i := range 100_000 {
		if tok := validate(t, val, token(i)); i < 1000 {
			oldest = append(oldest, tok)
		}
	}
	assert.Less(t, memory().HeapAlloc-before, uint64(150<<20))
	for i, tok := range oldest {
		require.Same(t, tok, validate(t, val, token(i)))
	}
}

func TestATokenLargerThanTheCacheEvictsNothing(t *testing.T) {
	val := validator(tiToken.Config{CacheBytes: 4096})
	small := validate(t, val, signed(nil))
	validate(t, val, signed(changes{"pad": strings.Repeat("x", 5000)}))
	assert.Same(t, small, validate(t, val, signed(nil)))
}

func TestExpiredTokensLeaveTheCache(t *testing.T) {
	now := epoch
	val := validator(tiToken.Config{CacheEntries: 100, Now: func() time.Time { return now }})
	old := validate(t, val, signed(nil))
	now = epoch.Add(time.Hour)
	validate(t, val, testkit.Sign(secret, testkit.Claims(now, nil)))
	now = epoch
	assert.NotSame(t, old, validate(t, val, signed(nil)))
}

// The seed is fixed, so that a run can be repeated; -rapid.seed 0 picks a new one.
func init() { testkit.Must(0, flag.Set("rapid.seed", "1")) }

func TestCachedAndUncachedValidatorsAlwaysAgree(t *testing.T) {
	pair := testkit.Key("EdDSA")
	pool := []*keys.Key{
		secret, testkit.Must(keys.Secret([]byte("second"))), testkit.Must(secret.WithAlgorithms("HS256")),
		pair, pair.WithID("k"), testkit.Key("EdDSA").WithID("k"),
	}
	rapid.Check(t, func(t *rapid.T) {
		now, ring := epoch, testkit.Must(keys.NewRing(nil, pool...))
		cfg := tiToken.Config{Key: ring, Now: func() time.Time { return now }, CacheEntries: rapid.SampledFrom([]int{0, 1, 3}).Draw(t, "entries")}
		cached := validator(cfg)
		cfg.CacheEntries = tiToken.NoCache
		uncached := validator(cfg)

		var tokens []string
		t.Repeat(map[string]func(*rapid.T){
			"mint": func(t *rapid.T) {
				c := rapid.SampledFrom([]changes{nil, nil, {"aud": "x"}, {"scope": "workload"}, {"exp": now.Unix() + 1}, {"nbf": now.Unix() + 20}}).Draw(t, "claims")
				raw := testkit.Sign(rapid.SampledFrom(pool).Draw(t, "key"), testkit.Claims(now, c))
				tokens = append(tokens, raw, raw[:len(raw)-6]+"AAAAAA")
			},
			"step the clock": func(t *rapid.T) {
				now = now.Add(time.Duration(rapid.SampledFrom([]int{-600_000, -11_000, -1, 1, 999, 10_000, 300_000, 610_000}).Draw(t, "ms")) * time.Millisecond)
			},
			"change keys": func(t *rapid.T) {
				require.NoError(t, ring.Replace(nil, rapid.SliceOfN(rapid.SampledFrom(pool), 1, 5).Draw(t, "keys")...))
			},
			"": func(t *rapid.T) {
				for _, raw := range tokens {
					got, gotErr := cached.Validate(t.Context(), raw)
					want, wantErr := uncached.Validate(t.Context(), raw)
					require.Equal(t, fmt.Sprint(wantErr), fmt.Sprint(gotErr))
					require.Equal(t, want, got)
				}
			},
		})
	})
}
