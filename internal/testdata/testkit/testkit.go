// Package testkit holds the fixtures of this project's own tests: keys, forged
// tokens and a captured log. It is under testdata because no program runs it.
package testkit

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/tiToken/keys"
)

// A and B are two task instance ids.
const (
	A = "0190a1b2-0000-7000-8000-00000000000a"
	B = "0190a1b2-0000-7000-8000-00000000000b"
)

// Secret is long enough to draw no warning.
const Secret = "a secret for tests only, 0123456789 0123456789 0123456789 0123456789"

// Algorithms are the three that Airflow signs with by default.
var Algorithms = []string{"HS512", "RS256", "EdDSA"}

// Must returns v, and panics on a fault in a test's set-up.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// RSA is one key for the whole run, since making one is slow.
var RSA = sync.OnceValue(func() *rsa.PrivateKey { return Must(rsa.GenerateKey(rand.Reader, 2048)) })

// Ed25519 returns a new private key.
func Ed25519() ed25519.PrivateKey {
	_, key, err := ed25519.GenerateKey(rand.Reader)
	return Must(key, err)
}

// PEM encodes a private key as PKCS #8.
func PEM(key crypto.Signer) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(key))})
}

// Key returns a key for one of Algorithms. Only an EdDSA key is new each time.
func Key(algorithm string) *keys.Key {
	switch algorithm {
	case "HS512":
		return Must(keys.Secret([]byte(Secret)))
	case "RS256":
		return Must(keys.ParsePEM(PEM(RSA())))
	case "EdDSA":
		return Must(keys.ParsePEM(PEM(Ed25519())))
	}
	panic("no test key for " + algorithm)
}

// Absent as a value in Claims leaves that claim out.
type Absent struct{}

// Claims returns what Airflow would write for task A at now, with changes.
func Claims(now time.Time, changes map[string]any) map[string]any {
	claims := map[string]any{
		"jti": "0123456789abcdef0123456789abcdef", "aud": "urn:airflow.apache.org:task", "sub": A, "scope": "execution",
		"iat": now.Unix(), "nbf": now.Unix(), "exp": now.Unix() + 600,
	}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, v any) bool { _, absent := v.(Absent); return absent })
	return claims
}

// Sign returns a token with exactly these claims, which a Generator might refuse to write.
func Sign(key *keys.Key, claims map[string]any) string {
	return SignText(key, fmt.Sprintf(`{"alg":%q,"kid":%q,"typ":"JWT"}`, key.Algorithm(), key.ID()), string(Must(json.Marshal(claims))))
}

// SignText signs any header and payload.
func SignText(key *keys.Key, header, payload string) string {
	encode := base64.RawURLEncoding.EncodeToString
	input := encode([]byte(header)) + "." + encode([]byte(payload))
	return input + "." + encode(Must(key.Sign(input)))
}

// Peek returns a token's header and claims, unverified.
func Peek(raw string) (header, claims map[string]any) {
	parsed := jwt.MapClaims{}
	token, _, err := jwt.NewParser(jwt.WithJSONNumber()).ParseUnverified(raw, parsed)
	return Must(token, err).Header, parsed
}

// Call serves one request, with token as its bearer token unless that is empty.
func Call(h http.Handler, method, target, token string) *httptest.ResponseRecorder {
	req := httptest.NewRequest(method, target, nil) //nolint:noctx // It never blocks.
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	rec := httptest.NewRecorder()
	h.ServeHTTP(rec, req)
	return rec
}

// Status is a handler that answers with itself.
type Status int

func (s Status) ServeHTTP(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(s)) }

// A Log is a buffer that is safe for concurrent use.
type Log struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (l *Log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.Write(p)
}

func (l *Log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.buf.String()
}

// Logger returns a logger that writes to l.
func (l *Log) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// Quiet discards what it is given.
var Quiet = slog.New(slog.DiscardHandler)

// Printed returns v in every way that a program might print or log it.
func Printed(v any) string {
	var out strings.Builder
	nested := struct{ hidden any }{v} // fmt calls no method on an unexported field.
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
		fmt.Fprintf(&out, verb+"\n"+verb+"\n", v, nested)
	}
	slog.New(slog.NewTextHandler(&out, nil)).Info("value", "v", v)
	slog.New(slog.NewJSONHandler(&out, nil)).Info("value", "v", v)
	return out.String()
}

// Spellings returns the forms in which Printed would show secret, if it leaked.
func Spellings(secret string) []string {
	b := []byte(secret)[:12]
	return []string{
		string(b), fmt.Sprintf("%x", b), strings.Trim(fmt.Sprintf("%d", b), "[]"), base64.StdEncoding.EncodeToString(b),
		strings.TrimSuffix(strings.TrimPrefix(fmt.Sprintf("%#v", b), "[]byte{"), "}"),
	}
}

// Signature returns the part of a token that makes it a credential.
func Signature(raw string) string { return raw[strings.LastIndexByte(raw, '.')+1:] }
