//go:build interop

package interop

import (
	"encoding/json"
	"maps"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

type tokenRequest struct {
	Sign     []map[string]any `json:"sign"`
	Validate []string         `json:"validate"`
}

type tokenResult struct {
	Tokens   []string
	JWKS     json.RawMessage
	Verdicts []tokenVerdict
	Own      []tokenVerdict // on Tokens
}

type tokenVerdict struct {
	Claims map[string]any
	Error  string
}

// algorithmVariables name the algorithm for a release that needs it with an RSA key or a JWKS.
func algorithmVariables(algorithm string) []string {
	if releaseAtLeast(release, "3.2") {
		return nil
	}
	return []string{"AIRFLOW__API_AUTH__JWT_ALGORITHM=" + algorithm}
}

// keyFor returns a key, and the variable that gives Airflow the same one.
func keyFor(t *testing.T, algorithm string) (*keys.Key, string) {
	t.Helper()
	if algorithm == "HS512" {
		return testkit.Key(algorithm), "AIRFLOW__API_AUTH__JWT_SECRET=" + testkit.Secret
	}
	pem := testkit.PEM(testkit.Ed25519())
	if algorithm == "RS256" {
		pem = testkit.PEM(testkit.RSA())
	}
	return testkit.Must(keys.ParsePEM(pem)), "AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH=" + rig.WriteFile(t, "key.pem", pem)
}

func TestTokensPassBothWays(t *testing.T) {
	for _, algorithm := range testkit.Algorithms {
		t.Run(algorithm, func(t *testing.T) {
			key, variable := keyFor(t, algorithm)
			cfg := tiToken.Config{Key: key, Issuer: []string{"prod"}}
			claims := tiToken.Claims{Subject: testkit.A, Scope: tiToken.ScopeWorkload, Custom: map[string]any{"région": "é<>"}}
			ours := testkit.Must(testkit.Must(tiToken.NewGenerator(cfg)).Generate(claims))
			stranger := tiToken.Config{Key: testkit.Key("EdDSA"), Issuer: cfg.Issuer}
			foreign := testkit.Must(testkit.Must(tiToken.NewGenerator(stranger)).Generate(claims))

			var got tokenResult
			af := newAirflow(t, append(algorithmVariables(algorithm), variable, "AIRFLOW__API_AUTH__JWT_ISSUER=prod")...)
			af.script("tokens.py", tokenRequest{
				Sign:     []map[string]any{{"sub": testkit.A, "scope": "workload", "région": "é<>"}},
				Validate: []string{ours, foreign},
			}, &got)

			require.Empty(t, got.Verdicts[0].Error)
			assert.Equal(t, testkit.A, got.Verdicts[0].Claims["sub"])
			assert.Equal(t, "é<>", got.Verdicts[0].Claims["région"])
			assert.NotEmpty(t, got.Verdicts[1].Error, "Airflow accepted a stranger's token, so its yes means nothing")

			tok, err := testkit.Must(tiToken.NewValidator(cfg)).Validate(t.Context(), got.Tokens[0])
			require.NoError(t, err)
			assert.Equal(t, claims, tok.Claims())

			ourHeader, ourClaims := testkit.Peek(ours)
			theirHeader, theirClaims := testkit.Peek(got.Tokens[0])
			if !af.atLeast("3.1") { // It writes neither.
				delete(ourClaims, "jti")
				if algorithm == "HS512" {
					delete(ourHeader, "kid")
				}
			}
			assert.Equal(t, theirHeader, ourHeader, "alg, typ and kid")
			assert.ElementsMatch(t, slices.Collect(maps.Keys(theirClaims)), slices.Collect(maps.Keys(ourClaims)))
		})
	}
}

func TestJWKSWorksBothWays(t *testing.T) {
	for _, algorithm := range []string{"RS256", "EdDSA"} {
		t.Run(algorithm, func(t *testing.T) {
			ourKey, theirs := keyFor(t, algorithm)
			published := httptest.NewServer(keys.Handler(testkit.Must(keys.NewRing(testkit.Key("EdDSA"), ourKey))))
			defer published.Close()
			sign := func(key *keys.Key) string {
				return testkit.Must(testkit.Must(tiToken.NewGenerator(tiToken.Config{Key: key})).Generate(tiToken.Claims{Subject: testkit.A}))
			}

			var got tokenResult
			newAirflow(t, append(algorithmVariables(algorithm), "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+published.URL)...).script("tokens.py",
				tokenRequest{Validate: []string{sign(ourKey), sign(testkit.Key("EdDSA"))}}, &got)
			assert.Empty(t, got.Verdicts[0].Error)
			assert.NotEmpty(t, got.Verdicts[1].Error, "a key that is not published")

			newAirflow(t, append(algorithmVariables(algorithm), theirs)...).script("tokens.py", tokenRequest{Sign: []map[string]any{{"sub": testkit.B}}}, &got)
			exported := testkit.Must(keys.NewJWKS(keys.JWKSConfig{Location: rig.WriteFile(t, "jwks.json", got.JWKS)}))
			defer exported.Close()
			tok, err := testkit.Must(tiToken.NewValidator(tiToken.Config{Trust: exported})).Validate(t.Context(), got.Tokens[0])
			require.NoError(t, err)
			assert.Equal(t, testkit.B, tok.Subject())
			assert.Equal(t, tiToken.ScopeExecution, tok.Scope())
		})
	}
}

func TestTokensNeedANamedAlgorithmOnlyBefore32(t *testing.T) {
	key, private := keyFor(t, "RS256")
	ours := testkit.Sign(key, testkit.Claims(time.Now(), nil))
	works, signsWith := false, "RS512"
	if releaseAtLeast(release, "3.2") {
		works, signsWith = true, "RS256"
	}

	var got tokenResult
	newAirflow(t, private).script("tokens.py", tokenRequest{Sign: []map[string]any{{"sub": testkit.A}}, Validate: []string{ours}}, &got)
	header, _ := testkit.Peek(got.Tokens[0])
	assert.Equal(t, signsWith, header["alg"])
	assert.Equal(t, works, got.Own[0].Error == "", "Airflow on its own token: %s", got.Own[0].Error)
	assert.Equal(t, works, got.Verdicts[0].Error == "", "Airflow on ours: %s", got.Verdicts[0].Error)
	_, err := testkit.Must(tiToken.NewValidator(tiToken.Config{Key: key})).Validate(t.Context(), got.Tokens[0])
	require.NoError(t, err)

	var withJWKS tokenResult
	jwks := rig.WriteFile(t, "jwks.json", testkit.Must(keys.MarshalJWKS(key)))
	newAirflow(t, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+jwks).script("tokens.py", tokenRequest{Validate: []string{ours}}, &withJWKS)
	assert.Equal(t, works, withJWKS.Verdicts[0].Error == "", "Airflow with a JWKS: %s", withJWKS.Verdicts[0].Error)
}
