package keys

import (
	"crypto"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// jwkMembers is one JWK. Only the members that make up the public key are read,
// so that a certificate or another extra that Go dislikes cannot spoil a good key.
type jwkMembers map[string]json.RawMessage

func (m jwkMembers) publicKey() (crypto.PublicKey, error) {
	for _, private := range []string{"k", "d", "p", "q", "dp", "dq", "qi"} {
		if m.text(private) != "" {
			return nil, errors.New("holds a secret or a private key; publish public keys only, and replace this one")
		}
	}
	switch kind := m.text("kty"); kind {
	case "RSA":
		return m.rsaKey()
	case "EC", "OKP":
		return m.curveKey(kind)
	default:
		return nil, fmt.Errorf("its kty is %.16q, and not RSA, EC or OKP", kind)
	}
}

// rsaKey does without go-jose, whose limit of 4,096 bits is a global variable.
func (m jwkMembers) rsaKey() (crypto.PublicKey, error) {
	n, nErr := base64.RawURLEncoding.DecodeString(m.base64URL("n"))
	e, eErr := base64.RawURLEncoding.DecodeString(m.base64URL("e"))
	exponent := new(big.Int).SetBytes(e)
	if nErr != nil || eErr != nil || len(n) == 0 || len(e) == 0 || exponent.BitLen() > 31 {
		return nil, errors.New("its n or e is missing, not base64, or out of range")
	}
	return &rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(exponent.Int64())}, nil
}

func (m jwkMembers) curveKey(kind string) (crypto.PublicKey, error) {
	plain := map[string]string{"kty": kind, "crv": m.text("crv"), "x": m.base64URL("x")}
	if kind == "EC" {
		plain["y"] = m.base64URL("y")
	}
	encoded, err := json.Marshal(plain)
	if err != nil {
		return nil, err
	}
	var jwk jose.JSONWebKey
	err = jwk.UnmarshalJSON(encoded)
	return jwk.Key, err
}

// text returns a member, or "" if it is missing or not a string.
func (m jwkMembers) text(name string) (text string) {
	_ = json.Unmarshal(m[name], &text)
	return text
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", " ", "", "\r", "", "\n", "")

// base64URL returns a member as RFC 7515 spells it. Airflow also reads padding,
// line breaks and the standard alphabet.
func (m jwkMembers) base64URL(name string) string {
	return strings.TrimRight(toBase64URL.Replace(m.text(name)), "=")
}
