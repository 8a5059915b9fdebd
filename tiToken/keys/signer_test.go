package keys_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// A remote is a key in a KMS: it has Public and Sign, and nothing else.
type remote struct {
	public crypto.PublicKey
	sign   func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error)
}

func (r remote) Public() crypto.PublicKey { return r.public }

func (r remote) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return r.sign(random, digest, opts)
}

// delayed returns a key whose signer calls wait before each signature.
func delayed(wait func()) *keys.Key {
	private := testkit.Ed25519()
	return testkit.Must(keys.FromSigner(remote{private.Public(), func(random io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
		wait()
		return private.Sign(random, message, opts)
	}}))
}

func newECDSA(curve elliptic.Curve) *ecdsa.PrivateKey {
	return testkit.Must(ecdsa.GenerateKey(curve, rand.Reader))
}

func TestASignerSignsWithEveryAlgorithmOfItsKey(t *testing.T) {
	for algorithm, private := range map[string]crypto.Signer{
		"RS256": testkit.RSA(), "RS384": testkit.RSA(), "RS512": testkit.RSA(),
		"PS256": testkit.RSA(), "PS384": testkit.RSA(), "PS512": testkit.RSA(),
		"ES256": newECDSA(elliptic.P256()), "ES384": newECDSA(elliptic.P384()), "ES512": newECDSA(elliptic.P521()),
		"EdDSA": testkit.Ed25519(),
	} {
		t.Run(algorithm, func(t *testing.T) {
			key, err := keys.FromSigner(remote{private.Public(), private.Sign})
			require.NoError(t, err)
			assert.Equal(t, testkit.Must(keys.ParsePEM(testkit.PEM(private))).String(), key.String(), "the default algorithm and the kid")

			key = testkit.Must(key.WithAlgorithms(algorithm)).WithID("renamed")
			for range 8 { // Half of all numbers in a P-521 signature start with a zero byte.
				signature, err := key.Sign("input")
				require.NoError(t, err)
				require.NoError(t, jwt.GetSigningMethod(algorithm).Verify("input", signature, private.Public()))
			}
		})
	}
}

func TestASignerWithAnUnfitKeyIsRefused(t *testing.T) {
	_, err := keys.FromSigner(nil)
	assert.ErrorContains(t, err, "is nil")
	for _, tc := range []struct {
		public crypto.PublicKey
		want   string
	}{
		{nil, "use RSA, ECDSA or Ed25519"},
		{(*rsa.PublicKey)(nil), "incomplete"},
		{new(rsa.PublicKey), "incomplete"},
		{new(ecdsa.PublicKey), "incomplete"},
		{ed25519.PublicKey("short"), "incomplete"},
		{&ecdsa.PublicKey{Curve: elliptic.P256()}, "incomplete"},
		{&rsa.PublicKey{N: big.NewInt(35), E: 65537}, "6 bits"},
		{&rsa.PublicKey{N: testkit.RSA().N, E: 1}, "exponent"},
		{newECDSA(elliptic.P224()).Public(), "P-224"},
	} {
		_, err := keys.FromSigner(remote{public: tc.public})
		assert.ErrorContains(t, err, tc.want)
	}
}

func TestAFaultySignerGivesAnErrorAndNoSignature(t *testing.T) {
	type signFunc = func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error)
	answer := func(signature []byte, err error) signFunc {
		return func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return signature, err }
	}
	huge := new(big.Int).Lsh(big.NewInt(1), 300)
	ec := newECDSA(elliptic.P256()).Public()
	for name, tc := range map[string]struct {
		remote
		want string
	}{
		"error":             {remote{ec, answer([]byte("half"), errors.New("access denied"))}, "access denied"},
		"panic":             {remote{ec, func(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { panic("no session") }}, "panicked: no session"},
		"another key":       {remote{ec, newECDSA(elliptic.P256()).Sign}, "does not verify as ES256"},
		"not ASN.1":         {remote{ec, answer(make([]byte, 64), nil)}, "not ASN.1"},
		"numbers too large": {remote{ec, answer(asn1.Marshal([]*big.Int{huge, huge}))}, "not ASN.1"},
		"nothing":           {remote{testkit.RSA().Public(), answer(nil, nil)}, "does not verify as RS256"},
	} {
		t.Run(name, func(t *testing.T) {
			key := testkit.Must(keys.FromSigner(tc.remote))
			for range 70 { // More than can run at once, so a fault must give its place back.
				signature, err := key.Sign("input")
				require.ErrorContains(t, err, tc.want)
				require.Nil(t, signature)
			}
		})
	}
}

func TestAHangingSignerCostsBoundedTimeAndCallsAndRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int32
		back := make(chan struct{})
		key := delayed(func() { calls.Add(1); <-back })

		start := time.Now()
		var requests sync.WaitGroup
		for range 500 {
			requests.Go(func() {
				_, err := key.WithID("a copy shares the bound").Sign("input")
				assert.ErrorContains(t, err, "2s")
			})
		}
		requests.Wait()
		synctest.Wait()
		_, err := key.Sign("input")
		assert.ErrorContains(t, err, "64 earlier calls have not returned")
		assert.Equal(t, 2*time.Second, time.Since(start))
		assert.EqualValues(t, 64, calls.Load())

		close(back)
		synctest.Wait()
		assert.NoError(t, knows(t, key, key))
	})
}

func TestABurstWaitsItsTurnAtAHealthySigner(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := delayed(func() { time.Sleep(100 * time.Millisecond) })
		var requests sync.WaitGroup
		for range 500 {
			requests.Go(func() { assert.NoError(t, knows(t, key, key)) })
		}
		requests.Wait()
	})
}

func TestASignerThatIgnoresTheSaltLengthGivesAnError(t *testing.T) {
	private := testkit.RSA()
	for _, salt := range []int{rsa.PSSSaltLengthAuto, 20} {
		key := testkit.Must(keys.FromSigner(remote{private.Public(), func(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
			return rsa.SignPSS(random, private, opts.HashFunc(), digest, &rsa.PSSOptions{SaltLength: salt})
		}}))
		for _, algorithm := range []string{"PS256", "PS384", "PS512"} {
			signature, err := testkit.Must(key.WithAlgorithms(algorithm)).Sign("input")
			assert.ErrorContains(t, err, "ignored the salt length of "+algorithm)
			assert.Nil(t, signature)
		}
	}
}
