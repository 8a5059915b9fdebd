package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/execauth/execauth/tiToken/keys"
)

const (
	keyAdvice    = "To use it, set [api_auth] jwt_private_key_path to its path."
	secretAdvice = `To seal envelopes with it, give it to the gateway as -seal-key.
To sign tokens with it instead, set [api_auth] jwt_secret_cmd to "cat" and its path.
Never use one secret for both.`
)

func (t *tool) keygen(args []string) error {
	flags := t.flags("keygen [flags] FILE\n\nWrites a new key to FILE, which must not exist, for its owner alone to read.")
	kind := flags.String("type", "ed25519", "the `kind` of key: ed25519, rsa or secret")
	if err := t.parse(flags, args, 1); err != nil {
		return err
	}
	path := flags.Arg(0)
	if path == "" {
		return t.misuse(flags, "name the file to write")
	}

	generate, parse, advice := newEd25519, keys.ParsePEM, keyAdvice
	switch *kind {
	case "ed25519":
	case "rsa":
		generate = newRSA
	case "secret":
		generate, parse, advice = newSecret, keys.Secret, secretAdvice
	default:
		return t.misuse(flags, "-type is ed25519, rsa or secret")
	}

	content, err := generate()
	if err != nil {
		return err
	}
	key, err := parse(content)
	if err != nil {
		return err
	}
	if err := writeNew(path, content); err != nil {
		return err
	}
	fmt.Fprintf(t.stdout, "Wrote %s: %s\n%s\n", path, describe(key), advice)
	return nil
}

func newEd25519() ([]byte, error) {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	return encodePEM(key)
}

func newRSA() ([]byte, error) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return nil, err
	}
	return encodePEM(key)
}

func encodePEM(key any) ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

// newSecret has no final newline, and no character that airflow.cfg or a shell would change.
func newSecret() ([]byte, error) {
	random := make([]byte, 64)
	_, err := rand.Read(random)
	return base64.RawURLEncoding.AppendEncode(nil, random), err
}

// writeNew never replaces a file or follows a link, and leaves no half of a key behind.
func writeNew(path string, content []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // The user names the file.
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be a key in use; choose another name", path)
	}
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}
