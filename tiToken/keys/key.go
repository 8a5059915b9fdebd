package keys

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/golang-jwt/jwt/v5"
)

const (
	minRSABits = 2048  // RFC 7518, section 3.3
	maxRSABits = 16384 // bounds what one verification can cost
)

// A Key is one secret, private key or public key. Every Key verifies signatures,
// and a secret or a private key also makes them. A Key is immutable, and is a
// [Local] set that holds only itself.
type Key struct {
	ids         []string // the first is written in tokens
	possible    []string // algorithms that suit the material
	algorithms  []string // algorithms accepted; the first signs
	fingerprint string
	secretLen   int
	public      crypto.PublicKey // nil for a secret

	// Only these functions hold the material, because fmt and reflection cannot
	// see into one. They take any algorithm in possible. sign is nil for a public key.
	sign   func(algorithm, input string) ([]byte, error)
	verify func(algorithm, input string, signature []byte) bool

	alone  index
	warned *sync.Once
}

// asymmetric returns the key for public, which can sign if private is not nil.
func asymmetric(public crypto.PublicKey, private crypto.Signer) (*Key, error) {
	possible, err := algorithmsFor(public)
	if err != nil {
		return nil, err
	}
	airflow, rfc, err := thumbprints(public)
	if err != nil {
		return nil, err
	}
	k := Key{
		ids:         []string{airflow, rfc},
		possible:    possible,
		algorithms:  possible[:min(2, len(possible))], // RS512 too, which Airflow signed before 3.2.
		fingerprint: rfc,
		public:      public,
		verify: func(algorithm, input string, signature []byte) bool {
			return jwt.GetSigningMethod(algorithm).Verify(input, signature, public) == nil
		},
	}
	if private != nil {
		k.sign = func(algorithm, input string) ([]byte, error) { return signJWS(private, algorithm, input) }
	}
	return build(k), nil
}

// algorithmsFor returns the algorithms that suit public, the default first. Every
// key pair passes through here, so the limits are alike for PEM, a JWKS and a signer.
func algorithmsFor(public crypto.PublicKey) ([]string, error) {
	switch public := public.(type) {
	case *rsa.PublicKey:
		if public == nil || public.N == nil {
			break
		}
		if bits := public.N.BitLen(); bits < minRSABits || bits > maxRSABits {
			return nil, fmt.Errorf("the RSA key has %d bits; make one of %d to %d", bits, minRSABits, maxRSABits)
		}
		if public.E < 3 || public.E%2 == 0 || public.E > math.MaxInt32 {
			return nil, errors.New("the RSA key's exponent is even, too small or too large; make a key with 65537")
		}
		return []string{"RS256", "RS512", "RS384", "PS256", "PS384", "PS512"}, nil
	case ed25519.PublicKey:
		if len(public) == ed25519.PublicKeySize {
			return []string{"EdDSA"}, nil
		}
	case *ecdsa.PublicKey:
		if public == nil || public.Curve == nil || public.X == nil {
			break
		}
		algorithm, ok := map[string]string{"P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}[public.Params().Name]
		if !ok {
			return nil, fmt.Errorf("the curve %s is not supported; use P-256, P-384 or P-521", public.Params().Name)
		}
		return []string{algorithm}, nil
	default:
		return nil, fmt.Errorf("a key of type %T cannot verify tokens; use RSA, ECDSA or Ed25519", public)
	}
	return nil, fmt.Errorf("the %T is incomplete", public)
}

func build(k Key) *Key {
	k.alone = newIndex([]*Key{&k})
	return &k
}

// WithID returns a copy of the key that writes id as the key id (kid) of its tokens.
// The copy still verifies tokens that have the original's ids, but [MarshalJWKS]
// publishes the copy under id only. An empty id returns the original.
func (k *Key) WithID(id string) *Key {
	if id == "" {
		return k
	}
	c := *k
	c.ids = append([]string{id}, k.ids...)
	return build(c)
}

// WithAlgorithms returns a copy of the key that accepts only these algorithms, such as
// "PS256". An algorithm that does not suit the key is left out. The copy signs with the
// first algorithm that suits. WithAlgorithms returns an error if none suits.
func (k *Key) WithAlgorithms(algorithms ...string) (*Key, error) {
	c := *k
	c.algorithms = slices.DeleteFunc(slices.Clone(algorithms), func(alg string) bool {
		return !slices.Contains(k.possible, alg)
	})
	if len(c.algorithms) == 0 {
		return nil, fmt.Errorf("keys: the key cannot be used with %.16q; it suits %s", algorithms, strings.Join(k.possible, ", "))
	}
	return build(c), nil
}

// ID returns the key id (kid) that the key writes in tokens. Unless [Key.WithID] set
// it, the id is what Airflow derives: a thumbprint (a hash of the public key), or
// "not-used" for a secret. Airflow derives no id for an ECDSA key, so such a key has
// its RFC 7638 thumbprint. An RSA key also verifies tokens that name its RFC 7638
// thumbprint, which differs from Airflow's.
func (k *Key) ID() string { return k.ids[0] }

// Algorithm returns the algorithm that the key signs with, such as "RS256".
func (k *Key) Algorithm() string { return k.algorithms[0] }

// Fingerprint identifies the key material, so that two hosts can compare keys.
// A key pair's fingerprint is its RFC 7638 thumbprint. A secret's fingerprint is
// a short HMAC, which tells no more about the secret than any token does.
func (k *Key) Fingerprint() string { return k.fingerprint }

// Sign returns the signature of input under [Key.Algorithm]. The input is a
// token's encoded header and claims, joined by a dot. A public key returns an error.
func (k *Key) Sign(input string) ([]byte, error) {
	if k.sign == nil {
		return nil, errors.New("keys: a public key cannot sign")
	}
	return k.sign(k.Algorithm(), input)
}

// Verify reports whether the key accepts algorithm and made signature over input.
func (k *Key) Verify(algorithm, input string, signature []byte) bool {
	return slices.Contains(k.algorithms, algorithm) && k.verify(algorithm, input, signature)
}

// Find implements [Set]. It returns the key if that has this key id and accepts
// this algorithm. A secret matches any key id.
func (k *Key) Find(_ context.Context, id, algorithm string) ([]*Key, error) {
	return k.held().find(id, algorithm)
}

// SigningKey returns the key itself, or nil for a public key.
func (k *Key) SigningKey() *Key {
	if k == nil || k.sign == nil {
		return nil
	}
	return k
}

func (k *Key) held() *index {
	if k == nil {
		return new(index)
	}
	return &k.alone
}

// equal reports whether the two keys accept the same tokens.
func (k *Key) equal(other *Key) bool {
	return k.fingerprint == other.fingerprint && slices.Equal(k.ids, other.ids) && slices.Equal(k.algorithms, other.algorithms)
}

// String describes the key by its algorithm and key id, and shows no key material.
func (k *Key) String() string {
	if k == nil || len(k.ids) == 0 {
		return "no key"
	}
	return fmt.Sprintf("%s key %q", k.Algorithm(), k.ID())
}
