package tokentest

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// WithSecret is an argument for [New] that makes the Issuer sign with secret.
// Give the program under test that secret in AIRFLOW__API_AUTH__JWT_SECRET.
func WithSecret(secret string) func(*tiToken.Config) {
	return func(cfg *tiToken.Config) {
		cfg.Key, _ = keys.Secret([]byte(secret)) // New reports the missing key.
	}
}

// KeyFile writes a new Ed25519 private key to a temporary PEM file, and returns the
// path and the key. Give the program under test the path in AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH.
func KeyFile(tb testing.TB) (path string, key *keys.Key) {
	tb.Helper()
	_, private, err := ed25519.GenerateKey(nil)
	must(tb, err)
	der, err := x509.MarshalPKCS8PrivateKey(private)
	must(tb, err)
	text := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	path = filepath.Join(tb.TempDir(), "key.pem")
	must(tb, os.WriteFile(path, text, 0o600))
	key, err = keys.ParsePEM(text)
	must(tb, err)
	return path, key
}
