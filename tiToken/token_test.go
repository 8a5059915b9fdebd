package tiToken_test

import (
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
)

func tokenWith(t *testing.T, c changes) *tiToken.TIToken {
	t.Helper()
	tok, err := validator(tiToken.Config{}).Validate(t.Context(), signed(c))
	require.NoError(t, err)
	return tok
}

func TestAnAbsentScopeMeansExecution(t *testing.T) {
	assert.Equal(t, tiToken.ScopeExecution, tokenWith(t, changes{"scope": absent{}}).Scope())
	assert.Equal(t, tiToken.ScopeWorkload, tokenWith(t, changes{"scope": "workload", "Scope": "execution"}).Scope())
}

func TestEverySpellingOfAUUIDGivesOneSubject(t *testing.T) {
	for _, sub := range []string{testkit.A, strings.ToUpper(testkit.A), strings.ReplaceAll(testkit.A, "-", ""), "{" + testkit.A + "}", "urn:uuid:" + testkit.A} {
		tok := tokenWith(t, changes{"sub": sub})
		assert.Equal(t, uuid.MustParse(testkit.A), tok.ID())
		assert.Equal(t, testkit.A, tok.Subject())
	}
}

func TestClaimsSurviveRenewalUnchanged(t *testing.T) {
	for _, custom := range []string{
		`{"big": 123456789012345678901234567890, "exact": 0.10, "none": null, "deep": {"list": [1, "é<>", true]}}`,
		`{"team": "a", "grants": {"variables:read": ["x", "y*"], "xcoms:write": []}}`,
		`{"grants": {}}`,
		`{"EXP": 1, "Grants": {}}`,
	} {
		var members map[string]json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(custom), &members))
		c := changes{}
		for name, value := range members {
			c[name] = value
		}

		_, before := testkit.Peek(signed(c))
		_, after := testkit.Peek(testkit.Must(generator(tiToken.Config{}).Generate(tokenWith(t, c).Claims())))
		assert.NotEqual(t, before["jti"], after["jti"])
		after["jti"] = before["jti"]
		assert.Equal(t, before, after, custom)
	}
}

func TestATokenCannotBeChangedThroughItsClaims(t *testing.T) {
	tok := tokenWith(t, changes{"grants": changes{"k": []string{"x"}}, "list": []string{"x"}})
	claims := tok.Claims()
	claims.Grants["k"][0] = "*"
	claims.Custom["list"].([]any)[0] = "changed"
	assert.False(t, tok.Allows("k", "y"))
	assert.Equal(t, []any{"x"}, tok.Claims().Custom["list"])
}

func TestGrantsAllowOnlyWhatTheyList(t *testing.T) {
	tok := tokenWith(t, changes{"grants": tiToken.Grants{"c": {"pg_*", "exact"}, "all": {"*"}, "none": {}}})
	for _, tc := range []struct {
		kind, resource string
		want           bool
	}{
		{"c", "pg_", true}, {"c", "pg_a/b", true}, {"c", "exact", true}, {"all", "anything", true},
		{"c", "pg", false}, {"c", "PG_a", false}, {"c", "xpg_a", false}, {"c", "exactly", false}, {"c", "*", false}, {"c", "", false},
		{"none", "exact", false}, {"unlisted", "exact", false},
	} {
		assert.Equal(t, tc.want, tok.Allows(tc.kind, tc.resource), "%+v", tc)
	}

	plain := tokenWith(t, nil)
	assert.False(t, plain.HasGrants())
	assert.True(t, plain.Allows("c", "anything"))
}

func TestAMalformedClaimGrantsNothing(t *testing.T) {
	for _, claim := range []string{
		`null`, `"*"`, `[]`, `7`, `{"k": "*"}`, `{"k": ["x", 1]}`, `{"k": ["x", null]}`, `{"k": ["x", ""]}`, `{"k": ["x", "a*b"]}`, `{"k": ["x"], "j": null}`,
	} {
		tok := tokenWith(t, changes{"grants": json.RawMessage(claim)})
		assert.True(t, tok.HasGrants(), claim)
		assert.False(t, tok.Allows("k", "x"), claim)
		assert.Equal(t, tiToken.Claims{Subject: testkit.A, Scope: tiToken.ScopeExecution, Grants: tiToken.Grants{}}, tok.Claims(), claim)
		assert.Error(t, json.Unmarshal([]byte(claim), new(tiToken.Grants)), claim)
	}
	assert.Empty(t, tokenWith(t, changes{"team": []string{"a"}}).Team())
}

func TestPrintingShowsNoTokenSecretOrCustomClaim(t *testing.T) {
	cfg := fixed(tiToken.Config{})
	val, raw := validator(cfg), signed(changes{"upstream": "an upstream credential"})
	tok := testkit.Must(val.Validate(t.Context(), raw))
	assert.Contains(t, tok.String(), testkit.A)

	for _, v := range []any{cfg, &cfg, val, generator(cfg), tok, *tok, tiToken.NewContext(t.Context(), tok)} {
		printed := testkit.Printed(v)
		for _, private := range []string{testkit.Secret, testkit.Signature(raw), "an upstream credential", `{"upstream":"an`} {
			for _, leak := range testkit.Spellings(private) {
				assert.NotContains(t, printed, leak, "%T", v)
			}
		}
	}
}

func TestAContextWithNoTokenSaysSo(t *testing.T) {
	_, ok := tiToken.FromContext(t.Context())
	assert.False(t, ok)
	_, ok = tiToken.FromContext(tiToken.NewContext(t.Context(), nil))
	assert.False(t, ok)
}

func TestHasSubjectAgreesWithSubject(t *testing.T) {
	key := testkit.Key("HS512")
	for api, subjects := range map[tiToken.API][]string{
		tiToken.ExecutionAPI: {testkit.A, strings.ToUpper(testkit.A), "{" + testkit.A + "}"}, tiToken.RESTAPI: {"ada", testkit.A},
	} {
		val := testkit.Must(tiToken.NewValidator(tiToken.Config{Key: key, API: api, Audience: []string{"a"}}))
		for _, subject := range subjects {
			tok := testkit.Must(val.Validate(t.Context(), testkit.Sign(key, testkit.Claims(time.Now(), map[string]any{"sub": subject, "aud": "a"}))))
			for _, s := range []string{subject, "", testkit.A, testkit.B, testkit.A + "x", strings.Repeat("\x00", 36)} {
				assert.Equal(t, tok.Subject() == s, tok.HasSubject(s), "%q is %q", subject, s)
			}
		}
	}
}

func TestTheDefaultClockTellsTheSystemsTime(t *testing.T) {
	now := tiToken.Config{}.WithDefaults().Now
	now() // The fake clock begins in 2000, so to the first reading in it, the wall clock has stepped.
	synctest.Test(t, func(t *testing.T) {
		for _, step := range []time.Duration{0, time.Millisecond, 8 * time.Millisecond, time.Hour} {
			time.Sleep(step)
			assert.True(t, time.Now().Equal(now()), step)
		}
	})
}
