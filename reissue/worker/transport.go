package worker

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/tiToken"
)

// A Transport is an http.RoundTripper that sends a task's token to one server, and
// adopts the new tokens that come back in the Refreshed-API-Token header. If
// parallel calls bring several tokens, the Transport keeps the newest.
//
// Another origin never sees the token, and cannot supply a token. A request that
// another origin redirected is sent with no token. A Transport is safe for concurrent use.
type Transport struct {
	base   http.RoundTripper
	origin string

	mu      sync.Mutex
	calls   uint64
	current credential
}

type credential struct {
	raw   func() string // out of the reach of fmt
	call  uint64        // the call that brought it
	iat   int64         // zero if the token does not say
	scope string
}

// NewTransport returns a transport that sends token to the origin (scheme, host
// and port) of serverURL, through base. A nil base means http.DefaultTransport.
func NewTransport(serverURL, token string, base http.RoundTripper) (*Transport, error) {
	u, err := url.Parse(serverURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, errors.New("worker: the server's address must be an http:// or https:// URL")
	}
	if err := checkToken(token); err != nil {
		return nil, err
	}
	if base == nil {
		base = http.DefaultTransport
	}
	return &Transport{base: base, origin: origin(u), current: newCredential(token, 0)}, nil
}

// Token returns the token that the next call will send.
func (t *Transport) Token() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.current.raw()
}

// RoundTrip implements http.RoundTripper.
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if !t.staysHome(req) {
		return t.base.RoundTrip(req)
	}

	t.mu.Lock()
	t.calls++
	call, token := t.calls, t.current.raw()
	t.mu.Unlock()

	out := req.Clone(req.Context())
	if out.Header == nil {
		out.Header = http.Header{}
	}
	out.Header.Set("Authorization", "Bearer "+token)
	resp, err := t.base.RoundTrip(out)
	if err != nil {
		return nil, err
	}
	resp.Request = req // which holds no token
	if fresh := resp.Header.Get(renewal.Header); checkToken(fresh) == nil {
		t.adopt(newCredential(fresh, call))
	}
	return resp, nil
}

// CloseIdleConnections passes on the call of http.Client.CloseIdleConnections.
func (t *Transport) CloseIdleConnections() {
	(&http.Client{Transport: t.base}).CloseIdleConnections()
}

// staysHome reports whether req, and every redirect that led to it, is for the server.
func (t *Transport) staysHome(req *http.Request) bool {
	for req != nil && origin(req.URL) == t.origin {
		if req.Response == nil {
			return true
		}
		req = req.Response.Request
	}
	return false
}

func (t *Transport) adopt(fresh credential) {
	t.mu.Lock()
	defer t.mu.Unlock()
	order := cmp.Compare(fresh.call, t.current.call)
	// A queued token's iat comes from the scheduler's clock, and its successor's from the server's.
	if fresh.scope == t.current.scope && fresh.iat != 0 && t.current.iat != 0 {
		order = cmp.Or(cmp.Compare(fresh.iat, t.current.iat), order)
	}
	if order > 0 {
		t.current = fresh
	}
}

// newCredential reads a token without verifying it, only to put tokens in order.
func newCredential(raw string, call uint64) credential {
	c := credential{raw: func() string { return raw }, call: call}
	claims := jwt.MapClaims{}
	if _, _, err := jwt.NewParser().ParseUnverified(raw, claims); err == nil {
		scope, _ := claims["scope"].(string)
		c.scope = cmp.Or(scope, string(tiToken.ScopeExecution))
		if iat, err := claims.GetIssuedAt(); err == nil && iat != nil {
			c.iat = iat.Unix()
		}
	}
	return c
}

func origin(u *url.URL) string {
	port := cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	return u.Scheme + "://" + strings.ToLower(u.Hostname()) + " " + port
}

func checkToken(token string) error {
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("worker: the token is empty, or holds a space, a line break or a character outside ASCII")
	}
	return nil
}
