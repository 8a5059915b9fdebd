package seal

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/execauth/execauth/internal/textfile"
)

const minKeySize = 32

// A keyring is the keys at one time, and the envelopes that they have opened.
type keyring struct {
	keys []key // the first seals
	seen cache
}

type key struct {
	id       string
	material func() []byte // out of the reach of fmt
}

func newKeyring(secrets [][]byte) (*keyring, error) {
	if len(secrets) == 0 {
		return nil, errors.New("seal: there is no key")
	}
	ring := new(keyring)
	for i, secret := range secrets {
		k, err := deriveKey(secret)
		if err != nil {
			return nil, fmt.Errorf("seal: key %d %w", i+1, err)
		}
		ring.keys = append(ring.keys, k)
	}
	return ring, nil
}

// deriveKey makes an AES key and its public id from a secret of any length.
// Envelopes are tokens in flight, so what it derives must never change.
func deriveKey(secret []byte) (key, error) {
	if text, err := textfile.Decode(secret); err == nil && isText(text) {
		secret = bytes.TrimSpace(text) // An editor on one host must not make its key differ.
	}
	switch {
	case bytes.Contains(secret, []byte("-----BEGIN ")):
		return key{}, errors.New("is a PEM file; give a random secret that serves nothing else")
	case len(secret) < minKeySize:
		return key{}, fmt.Errorf("has %d bytes; give a random secret of at least %d", len(secret), minKeySize)
	}
	const size, idSize = 32, 8
	derived, err := hkdf.Key(sha256.New, secret, nil, "execauth envelope", size+idSize)
	if err != nil {
		return key{}, fmt.Errorf("cannot be used: %w", err)
	}
	return key{id: hex.EncodeToString(derived[size:]), material: func() []byte { return derived[:size] }}, nil
}

func isText(data []byte) bool {
	return !bytes.ContainsFunc(data, func(r rune) bool { return r > '~' || r < ' ' && r != '\n' && r != '\t' })
}
