package keys

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
)

// The structures of SEC 1, appendix C, and RFC 5208, as far as they are needed.
type (
	pkcs8Key struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}
	sec1Key struct {
		Version int
		Scalar  []byte
		Curve   asn1.RawValue `asn1:"optional,explicit,tag:0"`
	}
	explicitCurve struct {
		Version int
		Field   struct {
			Type  asn1.ObjectIdentifier
			Prime *big.Int
		}
		Equation  struct{ A, B []byte }
		Generator []byte
		Order     *big.Int
	}
)

// withExplicitCurve reads an ECDSA private key that spells out its curve in place
// of naming it, which crypto/x509 cannot. openssl writes that with -param_enc
// explicit. It returns nil for any other key, and for a curve that tokens cannot use.
func withExplicitCurve(der []byte) *ecdsa.PrivateKey {
	var wrapper pkcs8Key
	var parameters []byte
	if parses(der, &wrapper) {
		der, parameters = wrapper.Key, wrapper.Algorithm.Parameters.FullBytes
	}
	var key sec1Key
	var stated explicitCurve
	if !parses(der, &key) || !parses(parameters, &stated) && !parses(key.Curve.Bytes, &stated) {
		return nil
	}
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		if size := (curve.Params().BitSize + 7) / 8; stated.is(curve) && len(key.Scalar) <= size {
			private, _ := ecdsa.ParseRawPrivateKey(curve, append(make([]byte, size-len(key.Scalar)), key.Scalar...))
			return private
		}
	}
	return nil
}

func parses[T any](der []byte, into *T) bool {
	_, err := asn1.Unmarshal(der, into)
	return err == nil
}

func (c explicitCurve) is(curve elliptic.Curve) bool {
	p := curve.Params()
	equal := func(want *big.Int, got []byte) bool { return want.Cmp(new(big.Int).SetBytes(got)) == 0 }
	// A point is one byte for its form, then x, and then y unless the form is compressed.
	compressed := elliptic.MarshalCompressed(curve, p.Gx, p.Gy)
	whole := append(bytes.Clone(compressed[1:]), p.Gy.FillBytes(make([]byte, len(compressed)-1))...)
	return c.Field.Prime.Cmp(p.P) == 0 && c.Order.Cmp(p.N) == 0 &&
		equal(new(big.Int).Sub(p.P, big.NewInt(3)), c.Equation.A) && equal(p.B, c.Equation.B) &&
		len(c.Generator) > 0 && (bytes.Equal(c.Generator, compressed) || bytes.Equal(c.Generator[1:], whole))
}
