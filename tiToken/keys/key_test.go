package keys_test

import (
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"math/big"
	"strings"
	"sync"
	"testing"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func block(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func publicPEM(public any) []byte {
	return []byte(block("PUBLIC KEY", testkit.Must(x509.MarshalPKIXPublicKey(public))))
}

func unbase64(s string) []byte { return testkit.Must(base64.RawURLEncoding.DecodeString(s)) }

func knows(t *testing.T, set keys.Set, key *keys.Key) error {
	t.Helper()
	found, err := set.Find(t.Context(), key.ID(), key.Algorithm())
	if err != nil {
		return err
	}
	signature := testkit.Must(key.Sign("input"))
	for _, candidate := range found {
		if candidate.Verify(key.Algorithm(), "input", signature) {
			return nil
		}
	}
	return keys.ErrUnknownKey
}

func TestThumbprintOfRFC7638(t *testing.T) {
	n := unbase64("0vx7agoebGcQSuuPiLJXZptN9nndrQmbXEps2aiAFbWhM78LhWx4cbbfAAtVT86zwu1RK7aPFFxuhDR1L6tSoc_BJECPebWKRXjBZCiFV4n3oknjhMstn64tZ_2W-5JsGY4Hc5n9yBXArwl93lqt7_RN5w6Cf0h4QyQ5v-65YGjQR0_FDW2QvzqY368QQMicAtaSqzs8KJZgnYb9c7d0zgdAZHzu6qMQvRL5hajrn1n91CbOpbISD08qNLyrdkt-bFTWhAI4vMQFh6WeZu0fM4lFd2NcRwr3XPksINHaQ-G_xBniIqbw0Ls1jF44-csFCur-kEgU8awapJzKnqDKgw")
	key, err := keys.ParsePublicPEM(publicPEM(&rsa.PublicKey{N: new(big.Int).SetBytes(n), E: 65537}))
	require.NoError(t, err)

	const rfc, airflow = "NzbLsXh8uDCcd-6MNwXF4W_7noWXFZAfHkxZsRGC9Xs", "8un_-nLSfWa0ZqsxiAAWX8AaNVF6-NosWm5mHssITBo"
	assert.Equal(t, rfc, key.Fingerprint())
	assert.Equal(t, airflow, key.ID())
	for _, id := range []string{rfc, airflow} {
		_, err := key.Find(t.Context(), id, "RS256")
		assert.NoError(t, err)
	}
}

func TestThumbprintAndSignatureOfRFC8037(t *testing.T) {
	key, err := keys.ParsePEM(testkit.PEM(ed25519.NewKeyFromSeed(unbase64("nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A"))))
	require.NoError(t, err)
	assert.Equal(t, "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k", key.ID())
	assert.Equal(t, key.ID(), key.Fingerprint())
	assert.Equal(t, unbase64("hgyY0il_MGCjP0JzlnLWG1PPOt7-09PGcvMg3AIbQR6dWbhijcNR4ki4iylGjg5BhVsPt9g7sVvpAr_MuM0KAg"),
		testkit.Must(key.Sign("eyJhbGciOiJFZERTQSJ9.RXhhbXBsZSBvZiBFZDI1NTE5IHNpZ25pbmc")))
}

func TestTheAlgorithmFollowsFromTheKey(t *testing.T) {
	sign := func(alg string, key any) []byte { return testkit.Must(jwt.GetSigningMethod(alg).Sign("input", key)) }
	rsaKey, secret := testkit.Key("RS256"), testkit.Key("HS512")

	assert.True(t, rsaKey.Verify("RS256", "input", sign("RS256", testkit.RSA())))
	assert.True(t, rsaKey.Verify("RS512", "input", sign("RS512", testkit.RSA())), "Airflow before 3.2")
	assert.False(t, rsaKey.Verify("RS256", "other", sign("RS256", testkit.RSA())))
	assert.False(t, rsaKey.Verify("PS256", "input", sign("PS256", testkit.RSA())))
	assert.False(t, rsaKey.Verify("HS512", "input", sign("HS512", publicPEM(testkit.RSA().Public()))))
	assert.False(t, secret.Verify("HS256", "input", sign("HS256", []byte(testkit.Secret))))
	assert.False(t, secret.Verify("none", "input", nil))

	stated := testkit.Must(rsaKey.WithAlgorithms("EdDSA", "RS512", "PS256"))
	assert.Equal(t, "RS512", stated.Algorithm())
	assert.True(t, stated.Verify("PS256", "input", sign("PS256", testkit.RSA())))
	assert.False(t, stated.Verify("RS256", "input", sign("RS256", testkit.RSA())))
	assert.Equal(t, "RS256", rsaKey.Algorithm(), "the original is unchanged")

	for _, unfit := range [][]string{{"HS512"}, {"none"}, {}} {
		_, err := rsaKey.WithAlgorithms(unfit...)
		assert.ErrorContains(t, err, "it suits RS256")
	}
}

func TestARenamedKeyKeepsItsFormerIDs(t *testing.T) {
	key := testkit.Key("EdDSA")
	assert.Equal(t, key.ID(), key.WithID("").ID())
	renamed := key.WithID("2026")
	assert.Equal(t, "2026", renamed.ID())
	assert.NoError(t, knows(t, renamed, key))
	assert.ErrorIs(t, knows(t, key, renamed), keys.ErrUnknownKey)
	assert.NoError(t, knows(t, testkit.Key("HS512"), testkit.Key("HS512").WithID("any")), "a secret ignores kid")
}

func TestASecretIsCopiedAndChecked(t *testing.T) {
	secret := []byte(testkit.Secret)
	key := testkit.Must(keys.Secret(secret))
	clear(secret)
	assert.NoError(t, knows(t, testkit.Key("HS512"), key))

	_, err := keys.Secret(nil)
	assert.ErrorContains(t, err, "empty")
	_, err = keys.Secret(publicPEM(testkit.RSA().Public()))
	assert.ErrorContains(t, err, "is a PEM key")
}

func TestAShortSecretWorksAndWarnsOnce(t *testing.T) {
	var log testkit.Log
	keys.WarnIfWeak(log.Logger(), testkit.Key("HS512"), testkit.Key("EdDSA"), nil)
	assert.Empty(t, log.String())

	short := testkit.Must(keys.Secret([]byte("hunter2")))
	keys.WarnIfWeak(log.Logger(), testkit.Must(keys.NewRing(nil, short, short.WithID("x"))))
	assert.Equal(t, 1, strings.Count(log.String(), "secret is short"))
	assert.NotContains(t, log.String(), "hunter2")
	assert.NoError(t, knows(t, short, short))
}

func TestFingerprintsTellSecretsApart(t *testing.T) {
	here := testkit.Key("HS512").Fingerprint()
	assert.Equal(t, here, testkit.Must(keys.Secret([]byte(testkit.Secret))).Fingerprint())
	assert.NotEqual(t, here, testkit.Must(keys.Secret([]byte(testkit.Secret+"\n"))).Fingerprint())
}

func TestPrintingShowsNoKeyMaterial(t *testing.T) {
	private := testkit.Ed25519()
	secret, pair := testkit.Key("HS512"), testkit.Must(keys.ParsePEM(testkit.PEM(private)))
	require.NoError(t, knows(t, secret, secret)) // It has keyed hashes in store from here on.
	for _, v := range []any{secret, *secret, pair, *pair, testkit.Must(keys.FromSigner(private)), testkit.Must(keys.NewRing(secret, pair))} {
		printed := testkit.Printed(v)
		for _, leak := range append(testkit.Spellings(testkit.Secret), testkit.Spellings(string(private.Seed()))...) {
			assert.NotContains(t, printed, leak)
		}
	}
}

func TestASecretVerifiesAlikeWhateverItVerifiedBefore(t *testing.T) {
	key := testkit.Must(testkit.Key("HS512").WithAlgorithms("HS512", "HS384", "HS256"))
	var all sync.WaitGroup
	for _, algorithm := range []string{"HS512", "HS384", "HS256", "HS512"} {
		all.Go(func() {
			for _, size := range []int{5000, 0, 1, 128, 300} {
				input := strings.Repeat("x", size)
				signature := testkit.Must(jwt.GetSigningMethod(algorithm).Sign(input, []byte(testkit.Secret)))
				assert.True(t, key.Verify(algorithm, input, signature))
				assert.False(t, key.Verify(algorithm, input+"x", signature))
				assert.False(t, key.Verify(algorithm, input, signature[:len(signature)-1]))
				assert.False(t, key.Verify(algorithm, input, nil))
			}
		})
	}
	all.Wait()
}

func TestALargeSetFindsEachOfItsKeys(t *testing.T) {
	var all []*keys.Key
	for range 20 {
		all = append(all, testkit.Key("EdDSA"))
	}
	ring := testkit.Must(keys.NewRing(nil, all...))
	for _, key := range all {
		assert.NoError(t, knows(t, ring, key))
	}
}
