package keys_test

import (
	"crypto"
	"crypto/elliptic"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"maps"
	"math/big"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

type members = map[string]any

// published returns the JWK that key is published as.
func published(key *keys.Key) members {
	var doc struct{ Keys []members }
	if err := json.Unmarshal([]byte(testkit.JWKS(key)), &doc); err != nil {
		panic(err)
	}
	return doc.Keys[0]
}

func TestAJWKIsJudgedByTheMembersInUse(t *testing.T) {
	for _, private := range []crypto.Signer{testkit.RSA(), newECDSA(elliptic.P256()), testkit.Ed25519()} {
		key := testkit.Must(keys.ParsePEM(testkit.PEM(private)))
		respelt := func(encode func([]byte) string) members {
			changes := members{}
			for _, name := range []string{"n", "e", "x", "y"} {
				if text, ok := published(key)[name].(string); ok {
					changes[name] = encode(unbase64(text))
				}
			}
			return changes
		}
		for name, tc := range map[string]struct {
			changes members
			usable  bool
		}{
			"padding":                {respelt(base64.URLEncoding.EncodeToString), true},
			"standard base64":        {respelt(base64.StdEncoding.EncodeToString), true},
			"a final line break":     {respelt(func(b []byte) string { return base64.StdEncoding.EncodeToString(b) + "\r\n" }), true},
			"x5c that Go refuses":    {members{"x5c": []string{"AAAA"}}, true},
			"x5c that is no list":    {members{"x5c": "AAAA"}, true},
			"odd x5t and x5u":        {members{"x5t": "AB:CD", "x5t#S256": "short==", "x5u": "%"}, true},
			"extras":                 {members{"D": "a", "N": 1, "pub": 2, "d": nil}, true},
			"SPIFFE's use":           {members{"use": "jwt-svid"}, true},
			"key_ops of its signer":  {members{"key_ops": []string{"sign"}}, true},
			"empty key_ops":          {members{"key_ops": []string{}}, true},
			"for encryption":         {members{"use": "enc"}, false},
			"for ENCRYPTION":         {members{"use": "ENCRYPTION"}, false},
			"SPIFFE's authority":     {members{"use": "x509-svid"}, false},
			"key_ops of encryption":  {members{"key_ops": []string{"encrypt"}}, false},
			"alg of encryption":      {members{"alg": "RSA-OAEP"}, false},
			"a factor of its secret": {members{"p": "AQAB"}, false},
			"not base64":             {respelt(func([]byte) string { return "a=b!" }), false},
			"no kty":                 {members{"kty": nil}, false},
		} {
			t.Run(key.Algorithm()+"/"+name, func(t *testing.T) {
				jwk := published(key)
				maps.Copy(jwk, tc.changes)
				err := knows(t, follow(t, serving(document(jwk))), key)
				assert.Equal(t, tc.usable, err == nil, err)
			})
		}
	}
}

func TestRSAHasOneSizeLimitEverywhere(t *testing.T) {
	for bits, usable := range map[int]bool{2047: false, 2048: true, 4097: true, 16384: true, 16385: false} {
		public := &rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), bits-1, 1), E: 65537}
		fromPEM, pemErr := keys.ParsePublicPEM(publicPEM(public))
		_, signerErr := keys.FromSigner(remote{public: public})
		set := follow(t, serving(document(members{"kty": "RSA", "e": "AQAB", "n": base64.RawURLEncoding.EncodeToString(public.N.Bytes())})))
		require.Equal(t, []bool{usable, usable, usable}, []bool{pemErr == nil, signerErr == nil, len(set.Keys()) == 1}, bits)
		if usable {
			republished := follow(t, serving(testkit.JWKS(fromPEM)))
			assert.Equal(t, set.Keys()[0].Fingerprint(), republished.Keys()[0].Fingerprint(), bits)
		}
	}
}
