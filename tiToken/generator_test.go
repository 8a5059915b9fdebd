package tiToken_test

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestATokenLooksLikeAirflows(t *testing.T) {
	for _, alg := range testkit.Algorithms {
		key := testkit.Key(alg)
		gen := generator(tiToken.Config{Key: key, Now: func() time.Time { return epoch.Add(999 * time.Millisecond) }})
		raw := testkit.Must(gen.Generate(tiToken.Claims{Subject: testkit.A}))
		header, claims := testkit.Peek(raw)

		assert.Equal(t, map[string]any{"alg": alg, "typ": "JWT", "kid": key.ID()}, header)
		assert.Regexp(t, "^[0-9a-f]{32}$", claims["jti"])
		assert.Equal(t, map[string]any{
			"jti": claims["jti"], "aud": "urn:airflow.apache.org:task", "sub": testkit.A, "scope": "execution",
			"iat": json.Number("1800000000"), "nbf": json.Number("1800000000"), "exp": json.Number("1800000600"),
		}, claims)
		assertVerdict(t, tiToken.Config{Key: key}, raw, nil)

		_, again := testkit.Peek(testkit.Must(gen.Generate(tiToken.Claims{Subject: testkit.A})))
		assert.NotEqual(t, claims["jti"], again["jti"])
	}
}

func TestTheFirstAudienceAndIssuerAreWritten(t *testing.T) {
	cfg := tiToken.Config{Audience: []string{"a", "b"}, Issuer: []string{"c", "d"}}
	gen := generator(cfg)
	cfg.Audience[0] = "changed later"
	_, claims := testkit.Peek(testkit.Must(gen.Generate(tiToken.Claims{Subject: testkit.A})))
	assert.Equal(t, "a", claims["aud"])
	assert.Equal(t, "c", claims["iss"])
}

func TestEachKindOfTokenHasItsLifetime(t *testing.T) {
	set := tiToken.Config{Lifetime: time.Minute, WorkloadLifetime: time.Hour}
	for _, tc := range []struct {
		cfg    tiToken.Config
		claims tiToken.Claims
		want   time.Duration
	}{
		{tiToken.Config{}, tiToken.Claims{Scope: tiToken.ScopeWorkload}, 10 * time.Minute},
		{tiToken.Config{API: tiToken.RESTAPI}, tiToken.Claims{}, 24 * time.Hour},
		{set, tiToken.Claims{}, time.Minute},
		{set, tiToken.Claims{Scope: tiToken.ScopeWorkload}, time.Hour},
		{set, tiToken.Claims{NotAfter: epoch.Add(5 * time.Second)}, 5 * time.Second},
		{set, tiToken.Claims{NotAfter: epoch.Add(time.Hour)}, time.Minute},
	} {
		tc.claims.Subject = testkit.A
		tok := testkit.Must(validator(tc.cfg).Validate(t.Context(), testkit.Must(generator(tc.cfg).Generate(tc.claims))))
		assert.Equal(t, tc.want, tok.ExpiresAt().Sub(tok.IssuedAt()))
	}
}

func TestClaimsThatCannotMakeAGoodTokenAreRefused(t *testing.T) {
	cases := map[string]tiToken.Claims{
		"must be a UUID":      {Subject: "ada"},
		"NotAfter has passed": {Subject: testkit.A, NotAfter: epoch},
		"the limit is 32768":  {Subject: testkit.A, Custom: changes{"pad": strings.Repeat("x", 30_000)}},
		"unsupported type":    {Subject: testkit.A, Custom: changes{"f": func() {}}},
		`the pattern "a*b"`:   {Subject: testkit.A, Grants: tiToken.Grants{"k": {"a*b"}}},
	}
	for _, name := range []string{"jti", "iss", "aud", "sub", "iat", "nbf", "exp", "scope", "team", "grants"} {
		cases[`"`+name+`" cannot be set`] = tiToken.Claims{Subject: testkit.A, Custom: changes{name: 1}}
	}
	for want, claims := range cases {
		raw, err := generator(tiToken.Config{}).Generate(claims)
		assert.ErrorContains(t, err, want)
		assert.Empty(t, raw)
	}

	for _, claims := range []tiToken.Claims{{}, {Subject: "ada", Scope: "execution"}, {Subject: "ada", Team: "a"}, {Subject: "ada", Grants: tiToken.Grants{}}} {
		_, err := generator(tiToken.Config{API: tiToken.RESTAPI}).Generate(claims)
		assert.ErrorContains(t, err, "a user's token needs a Subject, and has no Scope")
	}
	_, err := generator(tiToken.Config{API: tiToken.RESTAPI}).Generate(tiToken.Claims{Subject: "ada", Custom: changes{"scope": "openid", "team": 7}})
	assert.NoError(t, err, "for users those are custom claims")
}

func TestAGeneratorFollowsItsRing(t *testing.T) {
	first, second := testkit.Key("EdDSA"), testkit.Key("EdDSA")
	ring := testkit.Must(keys.NewRing(first))
	gen := generator(tiToken.Config{Key: ring})

	require.NoError(t, ring.Replace(second, first))
	header, _ := testkit.Peek(testkit.Must(gen.Generate(tiToken.Claims{Subject: testkit.A})))
	assert.Equal(t, second.ID(), header["kid"])

	require.NoError(t, ring.Replace(nil, first))
	_, err := gen.Generate(tiToken.Claims{Subject: testkit.A})
	assert.ErrorContains(t, err, "no longer has a signing key")
	_, err = tiToken.NewGenerator(tiToken.Config{Key: ring})
	assert.ErrorContains(t, err, "can sign")
}
