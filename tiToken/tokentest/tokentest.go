// Package tokentest helps to test handlers that sit behind this module's middleware.
//
//	req := tokentest.New(t).Request("GET", "/variables/region", nil, tiToken.Claims{})
//	handler.ServeHTTP(rec, req)
package tokentest

import (
	"cmp"
	"crypto/rand"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// An Issuer makes real task tokens for a test, under a random secret. Its clock
// moves only with [Issuer.Advance]. An error in any of its methods ends the test.
type Issuer struct {
	// Generator and Validator share the Issuer's key and clock. Pass them to the middleware under test.
	Generator *tiToken.Generator
	Validator *tiToken.Validator

	tb      testing.TB
	start   time.Time
	elapsed atomic.Int64
}

// New returns an Issuer with Airflow's default settings. Each function in adjust,
// such as [WithSecret], may change the settings first.
func New(tb testing.TB, adjust ...func(*tiToken.Config)) *Issuer {
	tb.Helper()
	is := &Issuer{tb: tb, start: time.Now().Truncate(time.Second)}

	secret := make([]byte, 64)
	_, _ = rand.Read(secret) // It never fails.
	key, err := keys.Secret(secret)
	must(is.tb, err)
	cfg := tiToken.Config{Key: key, Now: is.Now}
	for _, f := range adjust {
		f(&cfg)
	}

	is.Generator, err = tiToken.NewGenerator(cfg)
	must(is.tb, err)
	is.Validator, err = tiToken.NewValidator(cfg)
	must(is.tb, err)
	return is
}

// Now returns the time on the Issuer's clock.
func (is *Issuer) Now() time.Time { return is.start.Add(time.Duration(is.elapsed.Load())) }

// Advance moves the Issuer's clock by step, which may be negative.
func (is *Issuer) Advance(step time.Duration) { is.elapsed.Add(int64(step)) }

// Token returns a signed token with these claims. An empty Subject becomes a random UUID.
func (is *Issuer) Token(claims tiToken.Claims) string {
	is.tb.Helper()
	claims.Subject = cmp.Or(claims.Subject, uuid.NewString())
	raw, err := is.Generator.Generate(claims)
	must(is.tb, err)
	return raw
}

// BearerRequest returns an incoming request as a worker would send it: a token with
// these claims is in the Authorization header, and nowhere else. Use it to test a router.
func (is *Issuer) BearerRequest(method, target string, body io.Reader, claims tiToken.Claims) *http.Request {
	is.tb.Helper()
	req := httptest.NewRequestWithContext(is.tb.Context(), method, target, body)
	req.Header.Set("Authorization", "Bearer "+is.Token(claims))
	return req
}

// Request returns a request as middleware.JWTBearer would pass it on, with the token in
// the context too. Use it to test a bare handler. A router that lacks JWTBearer would
// serve such a request and refuse every real request, so test a router with [Issuer.BearerRequest].
func (is *Issuer) Request(method, target string, body io.Reader, claims tiToken.Claims) *http.Request {
	is.tb.Helper()
	req := is.BearerRequest(method, target, body, claims)
	tok, err := is.Validator.Validate(req.Context(), strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer "))
	must(is.tb, err)
	return req.WithContext(tiToken.NewContext(req.Context(), tok))
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatalf("tokentest: %v", err)
	}
}
