//go:build interop

package interop

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// An opaqueSigner has Public and Sign, and gives no way to the private key.
type opaqueSigner struct {
	public crypto.PublicKey
	sign   func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error)
}

func (s opaqueSigner) Public() crypto.PublicKey { return s.public }

func (s opaqueSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.sign(random, digest, opts)
}

func keyInKMS(private crypto.Signer) *keys.Key {
	return testkit.Must(keys.FromSigner(opaqueSigner{private.Public(), private.Sign}))
}

func newECDSAKey(curve elliptic.Curve) *ecdsa.PrivateKey {
	return testkit.Must(ecdsa.GenerateKey(curve, rand.Reader))
}

func tokenSignedBy(key *keys.Key) string {
	return testkit.Must(testkit.Must(tiToken.NewGenerator(tiToken.Config{Key: key})).Generate(tiToken.Claims{Subject: testkit.A}))
}

func TestAirflowAcceptsTokensOfAnOpaqueSigner(t *testing.T) {
	signers := map[string]*keys.Key{}
	for algorithm, private := range map[string]crypto.Signer{
		"RS256": testkit.RSA(), "RS512": testkit.RSA(), "PS256": testkit.RSA(), "EdDSA": testkit.Ed25519(),
		"ES256": newECDSAKey(elliptic.P256()), "ES384": newECDSAKey(elliptic.P384()), "ES512": newECDSAKey(elliptic.P521()),
	} {
		signers[algorithm] = testkit.Must(keyInKMS(private).WithAlgorithms(algorithm)).WithID("kms-" + algorithm)
	}
	published := httptest.NewServer(keys.Handler(testkit.Must(keys.NewRing(nil, slices.Collect(maps.Values(signers))...))))
	defer published.Close()
	url := newAirflow(t,
		"AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+published.URL,
		"AIRFLOW__API_AUTH__JWT_ALGORITHM="+strings.Join(slices.Sorted(maps.Keys(signers)), ","),
	).startAPIServer("", "--apps", "execution") + "/execution/variables/unset"

	for algorithm, key := range signers {
		t.Run(algorithm, func(t *testing.T) {
			token := tokenSignedBy(key)
			reply := rig.Send(http.MethodGet, url, token, "")
			assert.Equal(t, http.StatusNotFound, reply.Status)
			assert.Contains(t, reply.Body, "unset", "the handler's own answer, and not the router's")

			misplaced := strings.TrimSuffix(token, testkit.Signature(token)) + testkit.Signature(tokenSignedBy(key))
			assert.Equal(t, http.StatusForbidden, rig.Send(http.MethodGet, url, misplaced, "").Status, "another token's signature")
		})
	}
}

func TestUnusualJWKsVerifyInAirflowAndHere(t *testing.T) {
	type jwk = map[string]any
	modulus := testkit.RSA().N.Bytes()
	var entries []jwk
	var tokens []string
	for name, tc := range map[string]struct {
		private crypto.Signer
		changes jwk
	}{
		"padding":             {testkit.RSA(), jwk{"n": base64.URLEncoding.EncodeToString(modulus)}},
		"standard base64":     {testkit.RSA(), jwk{"n": base64.StdEncoding.EncodeToString(modulus)}},
		"odd certificate":     {testkit.RSA(), jwk{"x5c": []string{"AAAA"}, "x5t": "AB:CD"}},
		"key_ops of a signer": {testkit.RSA(), jwk{"key_ops": []string{"sign"}}},
		"SPIFFE":              {newECDSAKey(elliptic.P256()), jwk{"use": "jwt-svid"}},
		"over 4,096 bits":     {testkit.Must(rsa.GenerateKey(rand.Reader, 4160)), nil},
	} {
		key := keyInKMS(tc.private).WithID(name)
		var doc struct{ Keys []jwk }
		assert.NoError(t, json.Unmarshal([]byte(testkit.JWKS(key)), &doc))
		maps.Copy(doc.Keys[0], tc.changes)
		entries, tokens = append(entries, doc.Keys[0]), append(tokens, tokenSignedBy(key))
	}
	path := rig.WriteFile(t, "jwks.json", testkit.Must(json.Marshal(map[string][]jwk{"keys": entries})))

	var theirs tokenResult
	newAirflow(t, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+path, "AIRFLOW__API_AUTH__JWT_ALGORITHM=RS256,ES256").
		script("tokens.py", tokenRequest{Validate: tokens}, &theirs)
	jwks := testkit.Must(keys.NewJWKS(keys.JWKSConfig{Location: path}))
	defer jwks.Close()
	ours := testkit.Must(tiToken.NewValidator(tiToken.Config{Trust: jwks}))
	for i, token := range tokens {
		assert.Empty(t, theirs.Verdicts[i].Error, entries[i]["kid"])
		_, err := ours.Validate(t.Context(), token)
		assert.NoError(t, err, entries[i]["kid"])
	}
}
