package keys_test

import (
	"context"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const taskID = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A secret is replaced while its tokens are still in use.
func ExampleRing() {
	oldKey, err := keys.Secret([]byte(strings.Repeat("old ", 16)))
	check(err)
	newKey, err := keys.Secret([]byte(strings.Repeat("new ", 16)))
	check(err)

	ring, err := keys.NewRing(oldKey)
	check(err)
	cfg := tiToken.Config{Key: ring}
	gen, err := tiToken.NewGenerator(cfg)
	check(err)
	val, err := tiToken.NewValidator(cfg)
	check(err)
	inFlight, err := gen.Generate(tiToken.Claims{Subject: taskID})
	check(err)

	check(ring.Replace(oldKey, newKey))                       // 1. Every server trusts the new key.
	check(ring.Replace(newKey, oldKey))                       // 2. Every server signs with it.
	_, during := val.Validate(context.Background(), inFlight) // A token of the old key still passes.
	check(ring.Replace(newKey))                               // 3. Once the old tokens have run out, the old key goes.
	_, after := val.Validate(context.Background(), inFlight)

	fmt.Println(during)
	fmt.Println(after)
	// Output:
	// <nil>
	// bad signature: signed with another HS512 key, or changed since
}

// One service signs and publishes; another only verifies.
func ExampleNewJWKS() {
	key, err := keys.ParsePEM(newPEMKey())
	check(err)
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)
	raw, err := gen.Generate(tiToken.Claims{Subject: taskID})
	check(err)
	issuer := httptest.NewServer(keys.Handler(key))
	defer issuer.Close()

	jwks, err := keys.NewJWKS(keys.JWKSConfig{Location: issuer.URL})
	check(err)
	defer jwks.Close()
	val, err := tiToken.NewValidator(tiToken.Config{Trust: jwks})
	check(err)

	tok, err := val.Validate(context.Background(), raw)
	check(err)
	fmt.Println(tok.ID())
	// Output: 0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b
}

// The private key stays in a key management service.
func ExampleFromSigner() {
	signer, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader) // A KMS client's crypto.Signer goes here.
	check(err)

	key, err := keys.FromSigner(signer)
	check(err)
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: key})
	check(err)

	_, err = gen.Generate(tiToken.Claims{Subject: taskID})
	fmt.Println(key.Algorithm(), err)
	// Output: ES256 <nil>
}

// A server signs with a key file that may be replaced, and publishes its public keys.
func ExampleNewFile() {
	dir, err := os.MkdirTemp("", "keys")
	check(err)
	defer os.RemoveAll(dir)
	path, mux := filepath.Join(dir, "key.pem"), http.NewServeMux()
	check(os.WriteFile(path, newPEMKey(), 0o600))

	file, err := keys.NewFile(keys.FileConfig{Path: path})
	check(err)
	defer file.Close()
	mux.Handle("/.well-known/jwks.json", keys.Handler(file))
	gen, err := tiToken.NewGenerator(tiToken.Config{Key: file})
	check(err)

	_, err = gen.Generate(tiToken.Claims{Subject: taskID})
	fmt.Println(file.SigningKey().Algorithm(), err)
	// Output: EdDSA <nil>
}

// newPEMKey stands in for reading a file made by: openssl genpkey -algorithm ed25519.
func newPEMKey() []byte {
	_, private, err := ed25519.GenerateKey(nil)
	check(err)
	der, err := x509.MarshalPKCS8PrivateKey(private)
	check(err)
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
}
