package keys

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"encoding/asn1"
	"errors"
	"fmt"
	"math/big"
	"sync/atomic"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const (
	signTimeout    = 2 * time.Second // well inside the 5 s that the Task SDK waits for a response
	maxSignerCalls = 64
)

// FromSigner returns a key that signs through signer, so that the private key
// can stay in a key management service or a hardware module. The signer's public
// key must be RSA, ECDSA or Ed25519. Its Sign must be safe for concurrent use,
// and return an ECDSA signature as ASN.1, as crypto/ecdsa does.
//
// Verifying never calls the signer. [Key.Sign] returns an error if the signer
// fails, panics, takes over 2 s, or returns a signature that does not verify.
// Key.Sign also withholds a PSS signature whose salt has a length that Airflow refuses.
//
// At most 64 calls to the signer run at once, and further calls wait within their 2 s.
// A call cannot be cancelled, so an overdue call keeps its place until it returns. While
// all 64 are overdue, Key.Sign fails at once. Give the signer's own client a timeout.
func FromSigner(signer crypto.Signer) (*Key, error) {
	if signer == nil {
		return nil, errors.New("keys: the signer is nil")
	}
	k, err := asymmetric(signer.Public(), signer)
	if err != nil {
		return nil, fmt.Errorf("keys: the signer's public key: %w", err)
	}

	calls, unguarded := &signerCalls{running: make(chan struct{}, maxSignerCalls)}, k.sign
	k.sign = func(algorithm, input string) ([]byte, error) {
		signature, err := calls.do(func() ([]byte, error) { return unguarded(algorithm, input) })
		if err != nil {
			return nil, fmt.Errorf("keys: the signer failed: %w", err)
		}
		// A faulty RSA signature can give the private key away, so it must not leave.
		if !k.verify(algorithm, input, signature) {
			return nil, fmt.Errorf("keys: the signer's signature does not verify as %s under its public key; "+
				"check the version and algorithm of its key", algorithm)
		}
		if !hasStandardSalt(k.public, algorithm, input, signature) {
			return nil, fmt.Errorf("keys: the signer ignored the salt length of %s, so Airflow would refuse the token; "+
				"make its salt as long as the hash, or use RS256", algorithm)
		}
		return signature, nil
	}
	return k, nil
}

// hasStandardSalt reports whether a PSS signature's salt is as long as its hash (RFC 7518,
// section 3.5). golang-jwt accepts any length, and PyJWT only that length. Other algorithms have no salt.
func hasStandardSalt(public crypto.PublicKey, algorithm, input string, signature []byte) bool {
	lenient, isPSS := jwt.GetSigningMethod(algorithm).(*jwt.SigningMethodRSAPSS)
	if !isPSS {
		return true
	}
	strict := *lenient
	strict.VerifyOptions = &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash}
	return strict.Verify(input, signature, public) == nil
}

// signerCalls bounds the wait for a signer, and the calls that it can leave hanging.
type signerCalls struct {
	running chan struct{} // holds an item for each call under way
	overdue atomic.Int32  // calls under way that have passed signTimeout
}

func (c *signerCalls) do(sign func() ([]byte, error)) ([]byte, error) {
	if c.overdue.Load() >= maxSignerCalls {
		return nil, fmt.Errorf("%d earlier calls have not returned", maxSignerCalls)
	}
	timeout := time.After(signTimeout)
	select {
	case c.running <- struct{}{}:
	case <-timeout:
		return nil, fmt.Errorf("it was busy with %d other calls for %s", maxSignerCalls, signTimeout)
	}

	var signature []byte
	var err error
	done := make(chan struct{})
	go func() {
		late := time.AfterFunc(signTimeout, func() { c.overdue.Add(1) })
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("it panicked: %v", cause)
			}
			if !late.Stop() {
				c.overdue.Add(-1)
			}
			<-c.running
			close(done)
		}()
		signature, err = sign()
	}()
	select {
	case <-done:
		return signature, err
	case <-timeout:
		return nil, fmt.Errorf("no answer in %s", signTimeout)
	}
}

// signJWS returns the signature of input in the form of RFC 7518, section 3.
// golang-jwt names the parameters, but signs only with a private key in memory.
func signJWS(signer crypto.Signer, algorithm, input string) ([]byte, error) {
	sign := func(opts crypto.SignerOpts) ([]byte, error) {
		return crypto.SignMessage(signer, rand.Reader, []byte(input), opts)
	}
	switch method := jwt.GetSigningMethod(algorithm).(type) {
	case *jwt.SigningMethodRSA:
		return sign(method.Hash)
	case *jwt.SigningMethodRSAPSS:
		return sign(&rsa.PSSOptions{Hash: method.Hash, SaltLength: rsa.PSSSaltLengthEqualsHash})
	case *jwt.SigningMethodECDSA:
		der, err := sign(method.Hash)
		if err != nil {
			return nil, err
		}
		return fixedWidth(der, method.KeySize)
	default:
		return sign(crypto.Hash(0)) // Ed25519 takes the whole message.
	}
}

// fixedWidth turns an ASN.1 ECDSA signature into its two numbers, of size bytes each.
func fixedWidth(der []byte, size int) ([]byte, error) {
	var numbers struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &numbers); err != nil || max(numbers.R.BitLen(), numbers.S.BitLen()) > 8*size {
		return nil, errors.New("its signature is not ASN.1 ECDSA on the key's curve")
	}
	signature := make([]byte, 2*size)
	numbers.R.FillBytes(signature[:size])
	numbers.S.FillBytes(signature[size:])
	return signature, nil
}
