package keys_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func document(entries ...any) string {
	return string(testkit.Must(json.MarshalIndent(map[string]any{"keys": entries}, "", "  "))) + "\n"
}

func serving(doc string) keys.JWKSConfig {
	server := new(testkit.KeyServer)
	server.Answer(http.StatusOK, doc)
	return server.Config()
}

// withOperations returns an RSA key with key_ops, which go-jose cannot write.
func withOperations(id, operations string) json.RawMessage {
	jwk := testkit.Must(json.Marshal(jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: id}))
	return json.RawMessage(strings.Replace(string(jwk), "{", `{"key_ops": `+operations+",", 1))
}

func oddKeys(good *keys.Key) string {
	return document(
		json.RawMessage(`{"kty": "OKP", "crv": "Ed448", "kid": "ed448", "x": "`+strings.Repeat("A", 76)+`"}`),
		jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: "encryption", Use: "enc"},
		withOperations("wrapping", `["wrapKey"]`),
		withOperations("no list", `"wrapKey"`),
		json.RawMessage(`{"kty": "RSA", "kid": "broken", "n": "!"}`),
		jose.JSONWebKey{Key: testkit.Must(rsa.GenerateKey(rand.Reader, 1024)).Public(), KeyID: "weak"},
		jose.JSONWebKey{Key: []byte(testkit.Secret), KeyID: "secret", Algorithm: "HS512"},
		jose.JSONWebKey{Key: testkit.Ed25519(), KeyID: "private"},
		jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: "confused", Algorithm: "HS512"},
		"text", nil,
		jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: good.ID()},
	)
}

func TestOddKeysAreSkippedAndReportedOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log testkit.Log
		good := testkit.Key("RS256")
		cfg := serving(oddKeys(good))
		cfg.Logger = log.Logger()
		set := follow(t, cfg)
		pass(time.Hour)

		assert.Len(t, set.Keys(), 1)
		assert.NoError(t, knows(t, set, good))
		assert.Equal(t, 11, strings.Count(log.String(), "skipped a key"))
		for _, id := range []string{"ed448", "encryption", "wrapping", "broken", "weak", "secret", "private", "confused"} {
			assert.Contains(t, log.String(), fmt.Sprintf(`(kid \"%s\")`, id))
		}
		assert.Equal(t, 2, strings.Count(log.String(), "publish public keys only"))
	})
}

func TestECDSAKeysVerify(t *testing.T) {
	for alg, curve := range map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384(), "ES512": elliptic.P521()} {
		private := testkit.Must(ecdsa.GenerateKey(curve, rand.Reader))
		found, err := follow(t, serving(document(jose.JSONWebKey{Key: private.Public(), KeyID: "ec"}))).Find(t.Context(), "ec", alg)
		require.NoError(t, err, alg)
		assert.True(t, found[0].Verify(alg, "input", testkit.Must(jwt.GetSigningMethod(alg).Sign("input", private))), alg)
	}
}

func TestAKeyAcceptsOnlyItsStatedAndTheConfiguredAlgorithms(t *testing.T) {
	for _, tc := range []struct {
		stated           string
		configured, want []string
	}{
		{"", nil, []string{"RS256", "RS512"}},
		{"RS256", nil, []string{"RS256"}},
		{"PS256", nil, []string{"PS256"}},
		{"", []string{"RS512", "EdDSA"}, []string{"RS512"}},
		{"RS256", []string{"RS256", "RS512"}, []string{"RS256"}},
		{"RS256", []string{"RS512"}, nil},
	} {
		cfg := serving(document(jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: "k", Algorithm: tc.stated}))
		cfg.Algorithms = tc.configured
		set := follow(t, cfg)
		var accepted []string
		for _, alg := range []string{"RS256", "RS512", "PS256", "HS512"} {
			if _, err := set.Find(t.Context(), "k", alg); err == nil {
				accepted = append(accepted, alg)
			}
		}
		assert.Equal(t, tc.want, accepted, "%+v", tc)
	}
}

func TestAnAlgorithmThatAKeyLosesStopsWorking(t *testing.T) {
	withJWKS(t, func(t *testing.T, server *testkit.KeyServer, set *keys.JWKS, _ *keys.Key) {
		for _, alg := range []string{"RS512", "RS256"} {
			server.Answer(http.StatusOK, document(jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: "k", Algorithm: alg}))
			pass(time.Minute)
		}
		_, err := set.Find(t.Context(), "k", "RS512")
		assert.ErrorIs(t, err, keys.ErrUnknownKey)
	})
}

func TestAKeyAsAirflowExportsItVerifies(t *testing.T) {
	doc := document(withOperations("", `["verify"]`))
	assert.NoError(t, knows(t, follow(t, serving(doc)), testkit.Key("RS256")))
}

func TestABadDocumentOrIntervalIsNamed(t *testing.T) {
	for doc, want := range map[string]string{"<html>": "not valid JSON at byte 1", "[]": `no "keys" list`, "\xff\xfe\x00\x00": "UTF-32"} {
		assert.ErrorContains(t, follow(t, serving(doc)).Health(t.Context()), want)
	}
	for _, cfg := range []keys.JWKSConfig{{Location: "x", PollInterval: -1}, {Location: "x", RetryInterval: -1}} {
		_, err := keys.NewJWKS(cfg)
		assert.ErrorContains(t, err, "negative")
	}
}

func TestAFileIsHeldToTheSizeLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "jwks.json")
	require.NoError(t, os.WriteFile(path, []byte(testkit.JWKS(testkit.Key("EdDSA"))+strings.Repeat(" ", 1<<20)), 0o600))
	assert.ErrorContains(t, follow(t, keys.JWKSConfig{Location: path, Logger: testkit.Quiet}).Health(t.Context()), "limit of 1048576 bytes")
}

func TestAKeyWithNoIDIsKnownByItsThumbprints(t *testing.T) {
	set := follow(t, serving(document(jose.JSONWebKey{Key: testkit.RSA().Public()})))
	assert.NoError(t, knows(t, set, testkit.Key("RS256")))
}

func TestAFileReadsAlikeHoweverItWasSavedAndIsPolled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "jwks.json")
		set := follow(t, keys.JWKSConfig{Location: path, Logger: testkit.Quiet})
		assert.ErrorContains(t, set.Health(t.Context()), "check the path")

		for name := range asPeopleSaveIt("") {
			id := "key for " + name
			doc := document(jose.JSONWebKey{Key: testkit.RSA().Public(), KeyID: id})
			require.NoError(t, os.WriteFile(path, []byte(asPeopleSaveIt(doc)[name]), 0o600))
			pass(5 * time.Second)
			require.Len(t, set.Keys(), 1, name)
			assert.Equal(t, id, set.Keys()[0].ID())
		}
	})
}

func TestHTTPSIsNeverDowngraded(t *testing.T) {
	key := testkit.Key("EdDSA")
	plain := httptest.NewServer(keys.Handler(key))
	defer plain.Close()
	routes := http.NewServeMux()
	routes.Handle("/keys", keys.Handler(key))
	routes.Handle("/moved", http.RedirectHandler("/keys", http.StatusFound))
	routes.Handle("/downgraded", http.RedirectHandler(plain.URL, http.StatusFound))
	secure := httptest.NewTLSServer(routes)
	defer secure.Close()
	at := func(url string) *keys.JWKS {
		return follow(t, keys.JWKSConfig{Location: url, Client: secure.Client(), Logger: testkit.Quiet})
	}

	assert.NoError(t, knows(t, at(plain.URL), key))
	assert.NoError(t, knows(t, at(secure.URL+"/moved"), key))
	assert.ErrorContains(t, knows(t, at(secure.URL+"/downgraded"), key), "redirected from HTTPS")
}

func TestThePasswordInAURLIsNeverShown(t *testing.T) {
	server := httptest.NewServer(nil)
	server.Close()
	var log testkit.Log
	set := follow(t, keys.JWKSConfig{Location: strings.Replace(server.URL, "//", "//ada:hunter2@", 1) + "/keys?key=hunter2", Logger: log.Logger()})
	err := set.Health(t.Context())
	require.ErrorContains(t, err, server.URL+"/keys")
	set.Close()
	assert.NotContains(t, err.Error()+log.String()+testkit.Printed(set), "hunter2")

	for _, bad := range []string{"", "ada:hunter2@keys.test/", "ftp://ada:hunter2@keys.test/", "https://ada:hunter2@keys.test:port/", "file:///keys.json"} {
		_, err := keys.NewJWKS(keys.JWKSConfig{Location: bad})
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func FuzzJWKS(f *testing.F) {
	f.Add(oddKeys(testkit.Key("RS256")))
	f.Add(testkit.JWKS(testkit.Key("EdDSA")))
	f.Add(document(jose.JSONWebKey{Key: testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).Public()}))
	f.Fuzz(func(t *testing.T, doc string) {
		for _, key := range follow(t, serving(doc)).Keys() {
			require.Nil(t, key.SigningKey())
			require.NotContains(t, key.Algorithm(), "HS")
			for _, size := range []int{0, 64, 256} {
				require.False(t, key.Verify(key.Algorithm(), "input", make([]byte, size)))
			}
		}
	})
}
