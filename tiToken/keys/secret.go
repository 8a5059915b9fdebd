package keys

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"errors"
	"hash"
	"log/slog"
	"sync"

	"github.com/golang-jwt/jwt/v5"
)

// secretID is the kid that Airflow writes when it signs with a secret.
const secretID = "not-used"

// Secret returns a key that signs and verifies HS512 with a shared secret. As in
// Airflow, the bytes are used as they are and never decoded. A secret under
// 64 bytes works, and draws a warning from [WarnIfWeak].
func Secret(secret []byte) (*Key, error) {
	if len(secret) == 0 {
		return nil, errors.New("keys: the secret is empty")
	}
	if bytes.Contains(secret, []byte("-----BEGIN ")) {
		// Used as a secret, a public key would let anyone sign (RFC 8725, section 2.1).
		return nil, errors.New("keys: the secret is a PEM key; load it as a private key instead")
	}
	secret = bytes.Clone(secret)
	pools := map[string]*sync.Pool{
		"HS512": newMACPool(sha512.New, secret),
		"HS384": newMACPool(sha512.New384, secret),
		"HS256": newMACPool(sha256.New, secret),
	}

	fingerprint := hmac.New(sha256.New, secret)
	fingerprint.Write([]byte("execauth key fingerprint"))
	return build(Key{
		ids:         []string{secretID},
		possible:    []string{"HS512", "HS384", "HS256"},
		algorithms:  []string{"HS512"},
		fingerprint: hex.EncodeToString(fingerprint.Sum(nil)[:8]),
		secretLen:   len(secret),
		warned:      new(sync.Once),
		sign: func(algorithm, input string) ([]byte, error) {
			return jwt.GetSigningMethod(algorithm).Sign(input, secret)
		},
		verify: func(algorithm, input string, signature []byte) bool {
			pool := pools[algorithm]
			mac := pool.Get().(*reusedMAC)
			defer pool.Put(mac)
			return hmac.Equal(mac.sum(input), signature)
		},
	}), nil
}

// A reusedMAC saves each verification from hashing the secret and from allocating.
type reusedMAC struct {
	keyed   hash.Hash
	scratch []byte
}

func newMACPool(newHash func() hash.Hash, secret []byte) *sync.Pool {
	return &sync.Pool{New: func() any { return &reusedMAC{keyed: hmac.New(newHash, secret)} }}
}

// sum returns the MAC of input, which is valid until the next call.
func (m *reusedMAC) sum(input string) []byte {
	m.keyed.Reset()
	m.scratch = append(m.scratch[:0], input...)
	m.keyed.Write(m.scratch)
	m.scratch = m.keyed.Sum(m.scratch[:0])
	return m.scratch
}

// WarnIfWeak logs a warning for each secret in sets that is shorter than RFC 7518,
// section 3.2 asks. A secret draws one warning, however often it is passed.
// tiToken.NewGenerator and tiToken.NewValidator call WarnIfWeak.
func WarnIfWeak(log *slog.Logger, sets ...Set) {
	for _, set := range sets {
		local, ok := set.(Local)
		if !ok {
			continue
		}
		for _, k := range local.held().keys {
			if method, ok := jwt.GetSigningMethod(k.Algorithm()).(*jwt.SigningMethodHMAC); ok && k.secretLen < method.Hash.Size() {
				k.warned.Do(func() {
					log.Warn("a secret is short; sign tokens with a longer random one (in Airflow, [api_auth] jwt_secret)", "bytes", k.secretLen, "recommended_bytes", method.Hash.Size())
				})
			}
		}
	}
}
