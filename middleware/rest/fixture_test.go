package rest_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const password = "correct horse"

var key = testkit.Key("HS512")

// A site is a server on synctest's clock, with tokens that last an hour. It is its own manager.
type site struct {
	*testing.T
	auth      *rest.Auth
	routes    *http.ServeMux
	store     *flakyStore
	log       testkit.Log
	decisions []string

	role    string
	user    *rest.User // if set, whom every login is for
	failure error      // of the manager
	refresh func(rest.User) (rest.User, error)
}

func withSite(t *testing.T, adjust func(*rest.Config), test func(*site)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &site{T: t, routes: http.NewServeMux(), store: new(flakyStore), role: "ADMIN"}
		cfg := rest.Config{
			Tokens: tiToken.Config{Key: key, Lifetime: time.Hour, Logger: s.log.Logger()}, CLILifetime: time.Minute, Manager: s, Refresh: s.refreshUser, Store: s.store,
			Observer: func(_ context.Context, d audit.Decision) {
				s.decisions = append(s.decisions, strings.TrimSpace(fmt.Sprintln(d.Stage, d.Reason, d.Subject)))
			},
		}
		if adjust != nil {
			adjust(&cfg)
		}
		s.auth = testkit.Must(rest.New(cfg))
		defer s.auth.Close()
		synctest.Wait() // for the first purge

		if cfg.Manager != nil {
			s.routes.Handle("/auth/token", s.auth.TokenHandler())
			s.routes.Handle("/auth/token/cli", s.auth.CLITokenHandler())
			s.routes.Handle("/login", s.auth.LoginHandler())
		}
		s.routes.Handle("/logout", s.auth.LogoutHandler())
		s.routes.Handle("/guarded/logout", s.auth.RequireUser(s.auth.LogoutHandler()))
		s.routes.Handle("/me", s.auth.RequireUser(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			user, _ := rest.FromContext(r.Context())
			fmt.Fprint(w, user.Name, " ", user.Claims)
		})))
		test(s)
		assert.NotContains(t, s.log.String(), password)
		assert.NotContains(t, s.log.String(), "eyJ")
	})
}

func (s *site) Authenticate(_ context.Context, name, given string) (rest.User, error) {
	switch {
	case s.failure != nil:
		return rest.User{}, s.failure
	case s.user != nil:
		return *s.user, nil
	case name != "ada" && name != "bob":
		return rest.User{}, fmt.Errorf("no user %s: %w", name, rest.ErrInvalidCredentials)
	case given != password:
		return rest.User{}, rest.ErrInvalidCredentials
	}
	return rest.User{Name: name, Claims: map[string]any{"role": s.role}}, nil
}

func (s *site) refreshUser(_ context.Context, user rest.User) (rest.User, error) {
	if s.refresh != nil {
		return s.refresh(user)
	}
	user.Claims["role"] = s.role
	return user, s.failure
}

type flakyStore struct {
	revoke.Memory
	mu      sync.Mutex
	failure error
	delay   time.Duration
	purges  []time.Time

	lost, unreadable string // ids of records
}

func (f *flakyStore) set(failure error, delay time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.failure, f.delay = failure, delay
}

func (f *flakyStore) answer(ctx context.Context) error {
	f.mu.Lock()
	failure, delay := f.failure, f.delay
	f.mu.Unlock()
	select {
	case <-time.After(delay):
	case <-ctx.Done():
	}
	return errors.Join(failure, ctx.Err())
}

func (f *flakyStore) Revoke(ctx context.Context, jti string, until time.Time) error {
	if err := f.answer(ctx); err != nil {
		return err
	}
	return f.Memory.Revoke(ctx, jti, until)
}

func (f *flakyStore) IsRevoked(ctx context.Context, jti string) (bool, error) {
	if err := f.answer(ctx); err != nil || jti == f.lost {
		return false, err
	}
	if jti == f.unreadable {
		return false, errors.New("unreadable")
	}
	return f.Memory.IsRevoked(ctx, jti)
}

func (f *flakyStore) Purge(ctx context.Context, cutoff time.Time) error {
	f.mu.Lock()
	f.purges = append(f.purges, cutoff)
	f.mu.Unlock()
	if err := f.answer(ctx); err != nil {
		return err
	}
	return f.Memory.Purge(ctx, cutoff)
}

type option func(*http.Request)

func header(name, value string) option { return func(r *http.Request) { r.Header.Add(name, value) } }
func bearer(token string) option       { return header("Authorization", "Bearer "+token) }
func cookie(token string) option       { return header("Cookie", "_token="+token) }

var asForm = header("Content-Type", "application/x-www-form-urlencoded")

type reply struct {
	*httptest.ResponseRecorder
	t *testing.T
}

func (s *site) send(method, target, body string, options ...option) reply {
	req, rec := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder()
	for _, apply := range options {
		apply(req)
	}
	s.routes.ServeHTTP(rec, req)
	return reply{rec, s.T}
}

func (s *site) get(target string, options ...option) reply {
	return s.send("GET", target, "", options...)
}

func credentials(name string) string {
	return fmt.Sprintf(`{"username": %q, "password": %q}`, name, password)
}

func (s *site) token(name string) string {
	return s.send("POST", "/auth/token", credentials(name)).token()
}

// foreign returns a token for ada as another issuer with the key might write it.
func foreign(changes map[string]any) string {
	user := map[string]any{"aud": "apache-airflow", "sub": "ada", "scope": testkit.Absent{}}
	maps.Copy(user, changes)
	return testkit.Sign(key, testkit.Claims(time.Now(), user))
}

func (r reply) token() string {
	r.t.Helper()
	require.Equal(r.t, http.StatusCreated, r.Code, r.Body.String())
	var body map[string]string
	require.NoError(r.t, json.Unmarshal(r.Body.Bytes(), &body))
	return body["access_token"]
}

// cookies returns each Set-Cookie line, with a token written as "token".
func (r reply) cookies() (lines []string) {
	for _, line := range r.Header().Values("Set-Cookie") {
		if c := testkit.Must(http.ParseSetCookie(line)); c.Value != "" {
			line = strings.Replace(line, c.Value, "token", 1)
		}
		lines = append(lines, line)
	}
	return lines
}

func (r reply) cookie() string {
	r.t.Helper()
	require.Len(r.t, r.cookies(), 1)
	return testkit.Must(http.ParseSetCookie(r.Header().Get("Set-Cookie"))).Value
}

func (r reply) refuses(status int, detail string) reply {
	r.t.Helper()
	assert.Equal(r.t, status, r.Code)
	assert.JSONEq(r.t, fmt.Sprintf(`{"detail": %q}`, detail), r.Body.String())
	return r
}

func (r reply) isFor(name string) reply {
	r.t.Helper()
	assert.Equal(r.t, http.StatusOK, r.Code)
	assert.Equal(r.t, name, strings.Fields(r.Body.String())[0])
	return r
}

func (r reply) isInvalid() reply {
	r.t.Helper()
	return r.refuses(http.StatusForbidden, "Invalid JWT token")
}
func (r reply) isExpired() reply {
	r.t.Helper()
	return r.refuses(http.StatusUnauthorized, "Token Expired")
}

const cleared = "_token=; Path=/; Max-Age=0; HttpOnly; SameSite=Lax"

func lifetime(token string) int64 {
	_, claims := testkit.Peek(token)
	return testkit.Must(claims["exp"].(json.Number).Int64()) - testkit.Must(claims["iat"].(json.Number).Int64())
}
