package tiToken_test

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

type (
	changes = map[string]any
	absent  = testkit.Absent
)

var (
	epoch  = time.Unix(1_800_000_000, 0)
	secret = testkit.Key("HS512")
	kinds  = []error{
		tiToken.ErrMalformed, tiToken.ErrUnknownKey, tiToken.ErrBadSignature, tiToken.ErrExpired,
		tiToken.ErrNotYetValid, tiToken.ErrWrongIssuer, tiToken.ErrWrongAudience, tiToken.ErrKeysUnavailable,
	}
)

// fixed completes cfg with the test secret and a clock that stands at epoch.
func fixed(cfg tiToken.Config) tiToken.Config {
	if cfg.Key == nil && cfg.Trust == nil {
		cfg.Key = secret
	}
	if cfg.Now == nil {
		cfg.Now = func() time.Time { return epoch }
	}
	cfg.Logger = testkit.Quiet
	return cfg
}

func validator(cfg tiToken.Config) *tiToken.Validator {
	return testkit.Must(tiToken.NewValidator(fixed(cfg)))
}
func generator(cfg tiToken.Config) *tiToken.Generator {
	return testkit.Must(tiToken.NewGenerator(fixed(cfg)))
}
func signed(c changes) string { return testkit.Sign(secret, testkit.Claims(epoch, c)) }

// kindOf returns the one kind that err has, or nil for no error.
func kindOf(t require.TestingT, err error) error {
	var found []error
	for _, kind := range kinds {
		if errors.Is(err, kind) {
			found = append(found, kind)
		}
	}
	if err == nil {
		return nil
	}
	require.Len(t, found, 1, "kinds of %q", err)
	return found[0]
}

func assertVerdict(t *testing.T, cfg tiToken.Config, raw string, want error) {
	t.Helper()
	val := validator(cfg)
	for range 2 { // The second time may come from the cache.
		tok, err := val.Validate(t.Context(), raw)
		assert.Equal(t, want, kindOf(t, err), "%v", err)
		assert.Equal(t, err == nil, tok != nil)
		for part := range strings.SplitSeq(raw, ".") {
			if err != nil && len(part) > 16 {
				assert.NotContains(t, err.Error(), part[:16])
			}
		}
	}
}

func TestClaimsAreJudgedAsInAirflow(t *testing.T) {
	now := epoch.Unix()
	issuers := tiToken.Config{Issuer: []string{"one", "two"}}
	for _, tc := range []struct {
		name    string
		cfg     tiToken.Config
		changes changes
		want    error
	}{
		{name: "as Airflow writes it"},
		{name: "expired 9 s ago", changes: changes{"exp": now - 9}},
		{name: "expired 10 s ago", changes: changes{"exp": now - 10}, want: tiToken.ErrExpired},
		{name: "a fraction is dropped", changes: changes{"exp": float64(now) - 9.5}, want: tiToken.ErrExpired},
		{name: "fractional times", changes: changes{"iat": float64(now) + 10.9, "exp": float64(now) + 60.5}},
		{name: "issuer 9 s ahead", changes: changes{"iat": now + 9, "nbf": now + 9}},
		{name: "issuer 10 s ahead", changes: changes{"iat": now + 10, "nbf": now + 10}},
		{name: "iat 11 s ahead", changes: changes{"iat": now + 11}, want: tiToken.ErrNotYetValid},
		{name: "nbf 11 s ahead", changes: changes{"nbf": now + 11}, want: tiToken.ErrNotYetValid},
		{name: "no leeway, 1 s left", cfg: tiToken.Config{Leeway: tiToken.NoLeeway}, changes: changes{"exp": now + 1}},
		{name: "no leeway, none left", cfg: tiToken.Config{Leeway: tiToken.NoLeeway}, changes: changes{"exp": now}, want: tiToken.ErrExpired},
		{name: "more leeway", cfg: tiToken.Config{Leeway: time.Minute}, changes: changes{"exp": now - 59}},
		{name: "no exp", changes: changes{"exp": absent{}}, want: tiToken.ErrMalformed},
		{name: "EXP is not exp", changes: changes{"exp": absent{}, "EXP": now + 60}, want: tiToken.ErrMalformed},
		{name: "null exp", changes: changes{"exp": nil}, want: tiToken.ErrMalformed},
		{name: "exp as text", changes: changes{"exp": fmt.Sprint(now + 60)}, want: tiToken.ErrMalformed},
		{name: "exp beyond any clock", changes: changes{"exp": 1e300}, want: tiToken.ErrMalformed},
		{name: "nbf that would overflow", changes: changes{"nbf": 1e19}, want: tiToken.ErrMalformed},
		{name: "exp in milliseconds", changes: changes{"exp": now * 1000}, want: tiToken.ErrMalformed},
		{name: "iat before any clock", changes: changes{"iat": -now * 1000}, want: tiToken.ErrMalformed},
		{name: "sub with one brace", changes: changes{"sub": "{" + testkit.A + ">"}, want: tiToken.ErrMalformed},
		{name: "sub with the other", changes: changes{"sub": "<" + testkit.A + "}"}, want: tiToken.ErrMalformed},
		{name: "no iat", changes: changes{"iat": absent{}}, want: tiToken.ErrMalformed},
		{name: "no nbf, no jti", changes: changes{"nbf": absent{}, "jti": absent{}}},
		{name: "jti as a number", changes: changes{"jti": 7}, want: tiToken.ErrMalformed},
		{name: "aud in a list", changes: changes{"aud": []string{"x", "urn:airflow.apache.org:task"}}},
		{name: "aud in a mixed list", changes: changes{"aud": []any{"urn:airflow.apache.org:task", 1}}, want: tiToken.ErrWrongAudience},
		{name: "another aud", changes: changes{"aud": "apache-airflow"}, want: tiToken.ErrWrongAudience},
		{name: "other auds", changes: changes{"aud": []string{"x", "y"}}, want: tiToken.ErrWrongAudience},
		{name: "no aud", changes: changes{"aud": absent{}}, want: tiToken.ErrWrongAudience},
		{name: "the second accepted aud", cfg: tiToken.Config{Audience: []string{"a", "b"}}, changes: changes{"aud": "b"}},
		{name: "expiry comes before aud", changes: changes{"aud": "x", "exp": now - 60}, want: tiToken.ErrExpired},
		{name: "any iss when none is set", changes: changes{"iss": 7}},
		{name: "the second accepted iss", cfg: issuers, changes: changes{"iss": "two"}},
		{name: "another iss", cfg: issuers, changes: changes{"iss": "on"}, want: tiToken.ErrWrongIssuer},
		{name: "iss in a list", cfg: issuers, changes: changes{"iss": []string{"one"}}, want: tiToken.ErrWrongIssuer},
		{name: "no iss", cfg: issuers, want: tiToken.ErrWrongIssuer},
		{name: "no sub", changes: changes{"sub": absent{}}, want: tiToken.ErrMalformed},
		{name: "a name as sub", changes: changes{"sub": "ada"}, want: tiToken.ErrMalformed},
		{name: "sub in odd brackets", changes: changes{"sub": "<" + testkit.A + ">"}, want: tiToken.ErrMalformed},
		{name: "sub as a URN in capitals", changes: changes{"sub": "URN:UUID:" + testkit.A}, want: tiToken.ErrMalformed},
		{name: "empty scope", changes: changes{"scope": ""}, want: tiToken.ErrMalformed},
		{name: "null scope", changes: changes{"scope": nil}, want: tiToken.ErrMalformed},
		{name: "scope in a list", changes: changes{"scope": []string{"execution"}}, want: tiToken.ErrMalformed},
	} {
		t.Run(tc.name, func(t *testing.T) { assertVerdict(t, tc.cfg, signed(tc.changes), tc.want) })
	}
}

func TestTheTwoAPIsRefuseEachOthersTokens(t *testing.T) {
	rest := tiToken.Config{API: tiToken.RESTAPI}
	user := testkit.Must(generator(rest).Generate(tiToken.Claims{Subject: "ada"}))
	assertVerdict(t, rest, user, nil)
	assertVerdict(t, tiToken.Config{}, user, tiToken.ErrWrongAudience)
	assertVerdict(t, tiToken.Config{}, testkit.Must(generator(rest).Generate(tiToken.Claims{Subject: testkit.A})), tiToken.ErrWrongAudience)
	assertVerdict(t, rest, signed(nil), tiToken.ErrWrongAudience)

	assertVerdict(t, rest, signed(changes{"aud": "apache-airflow", "nbf": absent{}}), tiToken.ErrMalformed)
	assertVerdict(t, rest, signed(changes{"aud": "apache-airflow", "sub": ""}), tiToken.ErrMalformed)

	tok := testkit.Must(validator(rest).Validate(t.Context(), signed(changes{"aud": "apache-airflow", "scope": "execution"})))
	assert.Empty(t, tok.Scope(), "a user's scope claim is only a custom claim")
}

func TestAUsersTokenMayLackASubjectOnlyOnRequest(t *testing.T) {
	strict := tiToken.Config{API: tiToken.RESTAPI}
	optional := tiToken.Config{API: tiToken.RESTAPI, InsecureOptionalSubject: true}
	raw := testkit.Must(generator(optional).Generate(tiToken.Claims{Custom: changes{"user_id": "7"}}))
	_, payload := testkit.Peek(raw)
	assert.NotContains(t, payload, "sub")

	assertVerdict(t, strict, raw, tiToken.ErrMalformed)
	tok := testkit.Must(validator(optional).Validate(t.Context(), raw))
	assert.Equal(t, tiToken.Claims{Custom: changes{"user_id": "7"}}, tok.Claims())

	for _, sub := range []any{"", nil, 7} {
		assertVerdict(t, optional, signed(changes{"aud": "apache-airflow", "sub": sub}), tiToken.ErrMalformed)
	}
	_, err := tiToken.NewValidator(tiToken.Config{Key: secret, InsecureOptionalSubject: true})
	assert.ErrorContains(t, err, "only for RESTAPI")
}

func TestOnlyAWellFormedTokenFromATrustedKeyPasses(t *testing.T) {
	good := signed(nil)
	parts := strings.Split(good, ".")
	payload := string(testkit.Must(json.Marshal(testkit.Claims(epoch, nil))))
	withHeader := func(header string) string { return testkit.SignText(secret, header, payload) }
	withPayload := func(text string) string { return testkit.SignText(secret, `{"alg":"HS512"}`, text) }
	by := func(method jwt.SigningMethod, key any) string {
		return testkit.Must(jwt.NewWithClaims(method, jwt.MapClaims(testkit.Claims(epoch, nil))).SignedString(key))
	}
	last := len(good) - 1

	for name, tc := range map[string]struct {
		raw  string
		want error
	}{
		"no kid":               {withHeader(`{"alg":"HS512"}`), nil},
		"another secret":       {by(jwt.SigningMethodHS512, []byte("another")), tiToken.ErrBadSignature},
		"changed claims":       {parts[0] + "." + strings.Split(signed(changes{"sub": testkit.B}), ".")[1] + "." + parts[2], tiToken.ErrBadSignature},
		"no signature":         {parts[0] + "." + parts[1] + ".", tiToken.ErrBadSignature},
		"forged and expired":   {testkit.Sign(testkit.Must(keys.Secret([]byte("x"))), testkit.Claims(time.Unix(9, 0), nil)), tiToken.ErrBadSignature},
		"alg none":             {by(jwt.SigningMethodNone, jwt.UnsafeAllowNoneSignatureType), tiToken.ErrBadSignature},
		"no alg":               {withHeader(`{}`), tiToken.ErrBadSignature},
		"alg in lower case":    {withHeader(`{"alg":"hs512"}`), tiToken.ErrBadSignature},
		"a weaker HMAC":        {by(jwt.SigningMethodHS256, []byte(testkit.Secret)), tiToken.ErrUnknownKey},
		"a key pair":           {testkit.Sign(testkit.Key("EdDSA"), testkit.Claims(epoch, nil)), tiToken.ErrUnknownKey},
		"crit":                 {withHeader(`{"alg":"HS512","crit":["exp"]}`), tiToken.ErrMalformed},
		"an unencoded payload": {withHeader(`{"alg":"HS512","b64":false}`), tiToken.ErrMalformed},
		"kid as a number":      {withHeader(`{"alg":"HS512","kid":1}`), tiToken.ErrMalformed},
		"empty":                {"", tiToken.ErrMalformed},
		"two parts":            {parts[0] + "." + parts[1], tiToken.ErrMalformed},
		"four parts":           {good + ".x", tiToken.ErrMalformed},
		"padding":              {good + "==", tiToken.ErrMalformed},
		"stray bits":           {good[:last] + string(good[last]+1), tiToken.ErrMalformed},
		"a line feed":          {good + "\n", tiToken.ErrMalformed},
		"a carriage return":    {good[:last] + "\r" + good[last:], tiToken.ErrMalformed},
		"claims are null":      {withPayload("null"), tiToken.ErrMalformed},
		"claims are a list":    {withPayload("[]"), tiToken.ErrMalformed},
		"text after claims":    {withPayload(payload + "{}"), tiToken.ErrMalformed},
		"claims are Latin-1":   {withPayload(`{"team":"` + "\xe9" + `",` + payload[1:]), tiToken.ErrMalformed},
		"escaped sub":          {withPayload(strings.Replace(payload, `"0190`, `"\u0030190`, 1)), nil},
		"the last exp counts":  {withPayload(payload[:len(payload)-1] + `,"exp":1}`), tiToken.ErrExpired},
		"just under 32 KiB":    {signed(changes{"pad": strings.Repeat("x", 24_000)}), nil},
		"over 32 KiB":          {signed(changes{"pad": strings.Repeat("x", 24_600)}), tiToken.ErrMalformed},
	} {
		t.Run(name, func(t *testing.T) { assertVerdict(t, tiToken.Config{}, tc.raw, tc.want) })
	}
}

func TestAKeyPairIsFoundByKidAndNeverUsedAsASecret(t *testing.T) {
	key := testkit.Key("RS256")
	cfg, claims := tiToken.Config{Key: key}, testkit.Claims(epoch, nil)
	assertVerdict(t, cfg, testkit.Sign(key, claims), nil)
	assertVerdict(t, cfg, testkit.Sign(key.WithID("other"), claims), tiToken.ErrUnknownKey)
	assertVerdict(t, cfg, testkit.SignText(key, `{"alg":"RS256"}`, string(testkit.Must(json.Marshal(claims)))), tiToken.ErrUnknownKey)

	public := testkit.Must(keys.Secret(testkit.Must(x509.MarshalPKIXPublicKey(testkit.RSA().Public()))))
	assertVerdict(t, cfg, testkit.Sign(public.WithID(key.ID()), claims), tiToken.ErrUnknownKey)
}

func TestTrustReplacesTheSigningKey(t *testing.T) {
	trusted := testkit.Key("EdDSA")
	cfg := tiToken.Config{Key: secret, Trust: trusted}
	assertVerdict(t, cfg, testkit.Sign(trusted, testkit.Claims(epoch, nil)), nil)
	assertVerdict(t, cfg, signed(nil), tiToken.ErrUnknownKey)
}

type brokenSet struct{}

func (brokenSet) Find(context.Context, string, string) ([]*keys.Key, error) {
	return []*keys.Key{secret}, errors.New("the vault is sealed")
}

func TestKeysOutOfReachAreNoVerdict(t *testing.T) {
	assertVerdict(t, tiToken.Config{Trust: brokenSet{}}, signed(nil), tiToken.ErrKeysUnavailable)
	assertVerdict(t, tiToken.Config{Key: new(keys.Ring)}, signed(nil), tiToken.ErrKeysUnavailable)
}

func TestAnOversizedTokenIsRefusedBeforeItIsRead(t *testing.T) {
	val, huge := validator(tiToken.Config{}), strings.Repeat("a.", 8<<20)
	assert.Less(t, allocated(func() {
		_, err := val.Validate(t.Context(), huge)
		assert.ErrorContains(t, err, "the limit is 32768")
	}), uint64(1<<20))
}

func TestEveryFaultOfAConfigIsReportedAtOnce(t *testing.T) {
	bad := tiToken.Config{
		API: 9, Audience: []string{""}, Issuer: []string{""}, Lifetime: 600, WorkloadLifetime: -time.Hour, Leeway: -time.Second, CacheBytes: -1,
	}
	_, genErr := tiToken.NewGenerator(bad)
	_, valErr := tiToken.NewValidator(bad)
	for _, name := range []string{"needs a Key", "API", "Audience", "Issuer", "\nLifetime", "WorkloadLifetime", "Leeway", "cache"} {
		assert.ErrorContains(t, genErr, name)
		assert.ErrorContains(t, valErr, name)
	}

	var unchecked *keys.Key // what a caller has who ignored an error
	_, genErr = tiToken.NewGenerator(tiToken.Config{Key: unchecked})
	_, valErr = tiToken.NewValidator(tiToken.Config{Key: unchecked})
	assert.ErrorContains(t, genErr, "needs a Key")
	assert.ErrorContains(t, valErr, "needs a Key")
}

func TestAShortSecretDrawsAWarning(t *testing.T) {
	var log testkit.Log
	_, err := tiToken.NewValidator(tiToken.Config{Key: testkit.Must(keys.Secret([]byte("short"))), Logger: log.Logger()})
	require.NoError(t, err)
	assert.Contains(t, log.String(), "secret is short")
}
