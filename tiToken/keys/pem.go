package keys

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/textfile"
)

// ParsePEM returns the private key in data, which must not be encrypted. An RSA key
// signs RS256, and an Ed25519 key EdDSA. An ECDSA key signs ES256, ES384 or ES512,
// by its curve. The key may be written as PKCS #8, PKCS #1 or SEC 1, and may name
// its curve or spell the curve out.
//
// A byte-order mark, UTF-16, CRLF, blank lines, indentation, and text or certificates
// around the key make no difference. Data over 4 MiB is refused.
func ParsePEM(data []byte) (*Key, error) {
	return parsePEM(data, privateKey)
}

// ParsePublicPEM returns a key that only verifies, from the public key or first
// certificate in data. The text may be saved in any way that [ParsePEM] accepts.
// A certificate is only a container here: neither its dates nor its issuer are checked.
func ParsePublicPEM(data []byte) (*Key, error) {
	return parsePEM(data, publicKey)
}

func parsePEM(data []byte, choose func([]*pem.Block) (*Key, error)) (*Key, error) {
	blocks, err := pemBlocks(data)
	if err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	key, err := choose(blocks)
	if err != nil {
		return nil, fmt.Errorf("keys: %w", err)
	}
	return key, nil
}

// pemBlocks returns at least one block, or says why there is none.
func pemBlocks(data []byte) ([]*pem.Block, error) {
	if len(data) > textfile.MaxSize {
		return nil, fmt.Errorf("the key file is larger than the limit of %d bytes", textfile.MaxSize)
	}
	decoded, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	// encoding/pem finds a boundary only at the start of a line.
	var text []byte
	for line := range bytes.Lines(decoded) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			text = append(append(text, line...), '\n')
		}
	}

	var blocks []*pem.Block
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		blocks = append(blocks, block)
	}
	switch {
	case len(blocks) > 0:
		return blocks, nil
	case len(text) == 0:
		return nil, errors.New("the key file is empty; put a PEM key in it")
	case bytes.Contains(text, []byte(`-----\n`)):
		return nil, errors.New(`the PEM block has "\n" written out; replace each with a real line break`)
	case bytes.Contains(text, []byte("-----BEGIN")):
		return nil, errors.New("the PEM block is damaged or cut short; copy it again, with its BEGIN and END lines and its line breaks")
	case bytes.HasPrefix(text, []byte("ssh-")):
		return nil, errors.New("this is an OpenSSH public key; make a PEM key with: openssl genpkey -algorithm ed25519")
	case text[0] == '{':
		return nil, errors.New("this is JSON, not PEM; a JWKS belongs in trusted_jwks_url")
	default:
		return nil, errors.New(`there is no "-----BEGIN" line; convert a DER key with: openssl pkey -inform DER`)
	}
}

func isPrivate(block *pem.Block) bool { return strings.HasSuffix(block.Type, "PRIVATE KEY") }

func privateKey(blocks []*pem.Block) (*Key, error) {
	i := slices.IndexFunc(blocks, isPrivate)
	if i < 0 {
		return nil, fmt.Errorf("found a %.40q where a private key belongs; use the file with the matching PRIVATE KEY block",
			strings.ToLower(blocks[0].Type))
	}
	if slices.ContainsFunc(blocks[i+1:], isPrivate) {
		return nil, errors.New("found several private keys; keep only the one that signs")
	}

	var parsed any
	var err error
	switch block := blocks[i]; {
	case block.Type == "ENCRYPTED PRIVATE KEY", strings.Contains(block.Headers["Proc-Type"], "ENCRYPTED"):
		return nil, errors.New("the private key is encrypted; remove the passphrase with: openssl pkey -in KEY -out PLAIN")
	case block.Type == "OPENSSH PRIVATE KEY":
		return nil, errors.New("the private key is in OpenSSH format; convert an RSA key with: ssh-keygen -p -m PKCS8 -f KEY, " +
			"or make a new one with: openssl genpkey -algorithm ed25519")
	case block.Type == "RSA PRIVATE KEY":
		parsed, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	case block.Type == "EC PRIVATE KEY":
		parsed, err = x509.ParseECPrivateKey(block.Bytes)
	case block.Type == "PRIVATE KEY":
		parsed, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	}
	if err != nil {
		explicit := withExplicitCurve(blocks[i].Bytes)
		if explicit == nil {
			return nil, fmt.Errorf("the private key is damaged or of an unknown kind; copy it again, "+
				"or make a key of type RSA, Ed25519, P-256, P-384 or P-521: %w", err)
		}
		parsed = explicit
	}
	signer, ok := parsed.(crypto.Signer)
	if !ok {
		return nil, errors.New("the private key is not RSA, ECDSA or Ed25519; make one with: openssl genpkey -algorithm ed25519")
	}
	return asymmetric(signer.Public(), signer)
}

func publicKey(blocks []*pem.Block) (*Key, error) {
	for _, block := range blocks {
		var public crypto.PublicKey
		var err error
		switch block.Type {
		case "PUBLIC KEY":
			public, err = x509.ParsePKIXPublicKey(block.Bytes)
		case "RSA PUBLIC KEY":
			public, err = x509.ParsePKCS1PublicKey(block.Bytes)
		case "CERTIFICATE":
			var cert *x509.Certificate
			if cert, err = x509.ParseCertificate(block.Bytes); err == nil {
				public = cert.PublicKey
			}
		default:
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("the public key is damaged or of an unknown kind; copy it again: %w", err)
		}
		return asymmetric(public, nil)
	}
	return nil, fmt.Errorf("found a %.40q where a public key belongs; extract one with: openssl pkey -in KEY -pubout",
		strings.ToLower(blocks[0].Type))
}
