package testkit

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/execauth/execauth/tiToken/keys"
)

// A KeyServer is a JWKS endpoint with no network, so it works on synctest's clock.
type KeyServer struct {
	mu      sync.Mutex
	status  int
	body    string
	delay   time.Duration
	fetches int
}

// JWKS returns the document that publishes these keys.
func JWKS(published ...*keys.Key) string {
	return string(Must(keys.MarshalJWKS(Must(keys.NewRing(nil, published...)))))
}

// Publish serves these keys from now on.
func (s *KeyServer) Publish(published ...*keys.Key) { s.Answer(http.StatusOK, JWKS(published...)) }

// Answer serves this response from now on.
func (s *KeyServer) Answer(status int, body string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status, s.body = status, body
}

// Delay makes each answer, as it stood when asked for, take this long.
func (s *KeyServer) Delay(d time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay = d
}

// Fetches counts the requests so far.
func (s *KeyServer) Fetches() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fetches
}

// Config returns the settings for a JWKS that follows s.
func (s *KeyServer) Config() keys.JWKSConfig {
	return keys.JWKSConfig{Location: "https://keys.test/jwks.json", Client: &http.Client{Transport: s}, Logger: Quiet}
}

// RoundTrip implements http.RoundTripper.
func (s *KeyServer) RoundTrip(req *http.Request) (*http.Response, error) {
	s.mu.Lock()
	s.fetches++
	resp, delay := &http.Response{StatusCode: s.status, Body: io.NopCloser(strings.NewReader(s.body)), Request: req}, s.delay
	s.mu.Unlock()

	select {
	case <-time.After(delay):
		return resp, nil
	case <-req.Context().Done():
		return nil, req.Context().Err()
	}
}
