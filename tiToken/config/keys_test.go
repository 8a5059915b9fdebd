package config_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

const (
	pathVar = auth + "JWT_PRIVATE_KEY_PATH="
	jwksVar = auth + "TRUSTED_JWKS_URL="
)

func rsaFile(t *testing.T) string {
	t.Helper()
	return write(t, "key.pem", testkit.PEM(testkit.RSA()))
}

func jwksFile(t *testing.T, key *keys.Key) string {
	t.Helper()
	return write(t, "jwks.json", testkit.Must(keys.MarshalJWKS(key)))
}

// verdict signs a token with key, and validates it under cfg.
func verdict(t *testing.T, cfg tiToken.Config, key keys.Local) error {
	t.Helper()
	signing := cfg
	signing.Key = key
	raw := testkit.Must(testkit.Must(tiToken.NewGenerator(signing)).Generate(tiToken.Claims{Subject: testkit.A}))
	_, err := testkit.Must(tiToken.NewValidator(cfg)).Validate(t.Context(), raw)
	return err
}

// following returns settings whose JWKS is still open.
func following(t *testing.T, opts config.Options) *config.Settings {
	t.Helper()
	s, err := config.Load(t.Context(), opts)
	require.NoError(t, err)
	t.Cleanup(s.Close)
	return s
}

func TestPrivateKeyWinsAndTheSecretIsNotEvenRead(t *testing.T) {
	for text, warning := range map[string]string{
		withSecret: "is not used",
		"[api_auth]\njwt_secret_cmd = no-such-program": "is not used",
		"[api_auth]\njwt_secret =":                     "",
	} {
		s := file(text, pathVar+rsaFile(t)).load(t)
		assert.Equal(t, testkit.Key("RS256").Fingerprint(), s.PrivateKey.Fingerprint())
		assert.Same(t, s.PrivateKey, s.Execution.Key)
		assert.Same(t, s.PrivateKey, s.REST.Key)
		assertWarning(t, warning, s)
	}
}

func TestAlgorithmAndKidApplyToTheKey(t *testing.T) {
	s := file(withSecret + "jwt_algorithm = HS256, HS512\njwt_kid = k1").load(t)
	assert.Equal(t, []string{"HS256", "HS512"}, s.Algorithms)
	assert.Equal(t, `HS256 key "k1"`, s.Execution.Key.SigningKey().String())
	assert.NoError(t, verdict(t, s.Execution, testkit.Must(keys.Secret([]byte(hidden)))))
	assert.Empty(t, s.Warnings)

	s = env(pathVar+rsaFile(t), auth+"JWT_ALGORITHM=RS512", auth+"JWT_KID=k2").load(t)
	assert.Equal(t, `RS512 key "k2"`, s.PrivateKey.String())
	assert.ErrorIs(t, verdict(t, s.Execution, testkit.Key("RS256")), tiToken.ErrUnknownKey)
	assertWarning(t, "JWT_KID): works here, but makes Airflow refuse", s)
	assertWarning(t, "JWT_ALGORITHM): works here, but makes Airflow refuse", s)

	assert.Empty(t, env(pathVar+rsaFile(t), auth+"JWT_ALGORITHM=RS256", auth+"JWT_KID="+testkit.Key("RS256").ID()).load(t).Warnings)
}

func TestECDSAKeySignsAndWarnsOfWhatAirflowNeeds(t *testing.T) {
	text := testkit.PEM(testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
	path, published := pathVar+write(t, "key.pem", text), jwksVar+jwksFile(t, testkit.Must(keys.ParsePEM(text)).WithID("k1"))
	const named, id, needs = auth + "JWT_ALGORITHM=ES256", auth + "JWT_KID=k1", "in Airflow only with jwt_algorithm = ES256"
	for name, tc := range map[string]struct {
		deployment
		warning string
	}{
		"all that Airflow needs": {env(path, named, id, published), ""},
		"no algorithm":           {env(path, id, published), needs},
		"no JWKS":                {env(path, named, id), needs},
		"no kid":                 {env(path, named), needs},
	} {
		t.Run(name, func(t *testing.T) {
			s := following(t, tc.options(t))
			assert.Equal(t, "ES256", s.PrivateKey.Algorithm())
			assert.NoError(t, verdict(t, s.Execution, s.Execution.Key))
			assertWarning(t, tc.warning, s)
		})
	}
}

func TestBadKeySettingNamesItsCause(t *testing.T) {
	block := func(kind string, content []byte) string {
		return write(t, "key.pem", pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: content}))
	}
	public := testkit.Must(x509.MarshalPKIXPublicKey(testkit.RSA().Public()))
	inline := "-----BEGIN PRIVATE KEY-----\n" + hidden
	for name, tc := range map[string]struct {
		deployment
		want string
	}{
		"missing file":            {file(withSecret, pathVar+filepath.Join(t.TempDir(), "key.pem")), "check the path"},
		"encrypted":               {env(pathVar + block("ENCRYPTED PRIVATE KEY", public)), "remove the passphrase"},
		"OpenSSH":                 {env(pathVar + block("OPENSSH PRIVATE KEY", public)), "ssh-keygen"},
		"public key":              {env(pathVar + block("PUBLIC KEY", public)), "where a private key belongs"},
		"certificate":             {env(pathVar + block("CERTIFICATE", public)), "where a private key belongs"},
		"too large":               {env(pathVar + write(t, "key.pem", make([]byte, 4<<20+1))), "larger than the limit"},
		"PEM for a path":          {env(pathVar + inline), "holds a key itself"},
		"base64 for a path":       {env(pathVar + base64.StdEncoding.EncodeToString([]byte(inline))), "holds a key itself"},
		"JWKS for a URL":          {env(jwksVar + `{"keys":[{"kty":"oct","k":"` + hidden + `"}]}`), "holds a key itself"},
		"bad URL":                 {env(jwksVar + "https://ada:" + hidden + "@/"), "valid http:// or https:// URL"},
		"password with no scheme": {env(jwksVar + "ada:" + hidden + "@host/keys"), "no scheme"},
		"query with no scheme":    {env(jwksVar + "host/keys?token=" + hidden), "no scheme"},
		"unknown algorithm":       {file(withSecret + "jwt_algorithm = hs512"), "must be GUESS, or one or more of HS256"},
		"none in a list":          {file(withSecret + "jwt_algorithm = HS512,none"), "must be GUESS"},
		"RS256 for a secret":      {file(withSecret + "jwt_algorithm = RS256"), "it suits HS512"},
		"HS512 for a key":         {env(pathVar+rsaFile(t), auth+"JWT_ALGORITHM=HS512"), "it suits RS256"},
		"HS512 for a key set":     {env(jwksVar+jwksFile(t, testkit.Key("RS256")), auth+"JWT_ALGORITHM=HS512"), "suits only a secret"},
	} {
		t.Run(name, func(t *testing.T) {
			opts := tc.options(t)
			opts.RandomSecret = true
			message := refusal(t, opts)
			assert.Contains(t, message, tc.want)
			assert.NotContains(t, message, "\n", "one fault")
		})
	}
}

func TestJWKSAloneOnlyVerifies(t *testing.T) {
	key := testkit.Key("EdDSA")
	server := httptest.NewTLSServer(keys.Handler(key))
	defer server.Close()

	opts := env(jwksVar + strings.Replace(server.URL, "://", "://ada:"+hidden+"@", 1) + "/keys?token=" + hidden).options(t)
	opts.HTTPClient, opts.RandomSecret = server.Client(), true
	s := following(t, opts)
	for _, cfg := range []tiToken.Config{s.Execution, s.REST} {
		assert.Equal(t, keys.Local(nil), cfg.Key)
		assert.NoError(t, verdict(t, cfg, key))
	}
	assert.False(t, s.Random)
	assert.Empty(t, s.Warnings)
	s.Close() // fmt reads the JWKS without its lock.
	assertHidden(t, testkit.Printed(s)+testkit.Printed(s.JWKS))
}

func TestJWKSIsAllThatIsTrusted(t *testing.T) {
	published := testkit.Key("EdDSA")
	for signing, warning := range map[string]string{secretVar + hidden: "will not validate", pathVar + rsaFile(t): ""} {
		s := following(t, env(jwksVar+jwksFile(t, published), signing).options(t))
		assert.NoError(t, verdict(t, s.Execution, published))
		assert.ErrorIs(t, verdict(t, s.Execution, s.Execution.Key), tiToken.ErrUnknownKey)
		assert.ErrorIs(t, verdict(t, s.REST, s.REST.Key), tiToken.ErrUnknownKey)
		assertWarning(t, warning, s)
	}
}

func TestAlgorithmLimitsTheJWKSAndSetsALeftOverSecretAside(t *testing.T) {
	rsa, ed := testkit.Key("RS256"), testkit.Key("EdDSA")
	both := write(t, "jwks.json", testkit.Must(keys.MarshalJWKS(testkit.Must(keys.NewRing(rsa, ed)))))
	s := following(t, file(withSecret+"jwt_algorithm = EdDSA", jwksVar+both).options(t))
	assert.NoError(t, verdict(t, s.Execution, ed))
	assert.ErrorIs(t, verdict(t, s.Execution, rsa), tiToken.ErrUnknownKey)
	assert.Equal(t, keys.Local(nil), s.Execution.Key)
	assertWarning(t, "tokens can only be verified", s)
}

func TestJWKSThatIsDownDoesNotStopTheStart(t *testing.T) {
	var log testkit.Log
	opts := env(jwksVar + filepath.Join(t.TempDir(), "jwks.json")).options(t)
	opts.Logger = log.Logger()
	assert.ErrorIs(t, following(t, opts).JWKS.Health(t.Context()), keys.ErrUnavailable)
	assert.Contains(t, log.String(), "check the path")
}
