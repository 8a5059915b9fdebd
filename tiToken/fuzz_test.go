package tiToken_test

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
)

// Without the key, nothing but the one genuine token passes, in its one spelling.
func FuzzToken(f *testing.F) {
	good, val := signed(nil), validator(tiToken.Config{})
	for _, seed := range []string{good, good + "\n", good + "=", "..", "eyJhbGciOiJub25lIn0.e30."} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		_, err := val.Validate(t.Context(), raw)
		require.Equal(t, raw == good, kindOf(t, err) == nil)
	})
}

// With the key, whatever passes also passes golang-jwt's own rules, and keeps its claims when renewed.
func FuzzClaims(f *testing.F) {
	for _, c := range []changes{
		nil, {"aud": []string{"urn:airflow.apache.org:task"}, "nbf": 1.5}, {"team": "a", "grants": tiToken.Grants{"k": {"x*"}}, "n": []any{1, nil}},
	} {
		f.Add(`{"alg":"HS512","kid":"k"}`, string(testkit.Must(json.Marshal(testkit.Claims(epoch, c)))))
	}
	val, gen := validator(tiToken.Config{CacheEntries: 16}), generator(tiToken.Config{})
	// A second more of leeway, since Airflow drops fractions.
	reference := jwt.NewParser(jwt.WithJSONNumber(), jwt.WithAudience("urn:airflow.apache.org:task"), jwt.WithExpirationRequired(), jwt.WithIssuedAt(),
		jwt.WithLeeway(11*time.Second), jwt.WithTimeFunc(func() time.Time { return epoch }))

	f.Fuzz(func(t *testing.T, header, payload string) {
		raw := testkit.SignText(secret, header, payload)
		tok, err := val.Validate(t.Context(), raw)
		if kindOf(t, err) != nil {
			return
		}
		claims := jwt.MapClaims{}
		_, err = reference.ParseWithClaims(raw, claims, func(*jwt.Token) (any, error) { return []byte(testkit.Secret), nil })
		require.NoError(t, err)
		_, hasGrants := claims["grants"]
		require.Equal(t, hasGrants, tok.HasGrants())

		renewed, err := gen.Generate(tok.Claims())
		if err != nil {
			require.ErrorContains(t, err, "the limit is")
			return
		}
		require.Equal(t, tok.Claims(), testkit.Must(val.Validate(t.Context(), renewed)).Claims())
	})
}

func FuzzGrantPattern(f *testing.F) {
	for _, seed := range [][2]string{{"pg_*", "pg_a"}, {"a", "a"}, {"*", ""}, {"a*b", "a*b"}, {"**", "*"}, {"", ""}} {
		f.Add(seed[0], seed[1])
	}
	valid, val := regexp.MustCompile(`^([^*]+|[^*]*\*)$`), validator(tiToken.Config{CacheEntries: 16})
	f.Fuzz(func(t *testing.T, pattern, resource string) {
		pattern, resource = strings.ToValidUTF8(pattern[:min(len(pattern), 1000)], "?"), strings.ToValidUTF8(resource, "?")
		asRegexp := `(?s)^` + regexp.QuoteMeta(strings.TrimSuffix(pattern, "*"))
		if !strings.HasSuffix(pattern, "*") {
			asRegexp += `$`
		}
		want := valid.MatchString(pattern) && regexp.MustCompile(asRegexp).MatchString(resource)

		tok := testkit.Must(val.Validate(t.Context(), signed(changes{"grants": changes{"k": []string{pattern}}})))
		require.Equal(t, want, tok.Allows("k", resource))
		require.False(t, tok.Allows("other", resource))
	})
}
