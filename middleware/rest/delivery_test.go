package rest_test

import (
	"bufio"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/rest"
)

type hijackable struct{ http.ResponseWriter }

func (hijackable) Hijack() (net.Conn, *bufio.ReadWriter, error) { return nil, nil, nil }

func TestAuditTellsOfARefreshExactlyIfTheCookieWentOut(t *testing.T) {
	type chain func(auth *rest.Auth, w http.ResponseWriter, r *http.Request)
	guard := func(auth *rest.Auth, handle func(http.ResponseWriter)) http.Handler {
		return auth.RequireUser(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { handle(w) }))
	}
	guarded := func(handle func(http.ResponseWriter)) chain {
		return func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) { guard(auth, handle).ServeHTTP(w, r) }
	}
	timed := func(handle func(http.ResponseWriter)) chain {
		return func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			http.TimeoutHandler(guard(auth, handle), time.Second, "").ServeHTTP(w, r)
		}
	}
	public := func(w http.ResponseWriter) { w.Header().Set("Cache-Control", "public") }
	ownCookie := func(w http.ResponseWriter) {
		public(w)
		w.Header().Set("Set-Cookie", "theme=dark")
		w.WriteHeader(http.StatusOK)
	}

	for name, c := range map[string]struct {
		serve chain
		sent  bool
	}{
		"nothing written":      {guarded(public), true},
		"an error":             {guarded(func(w http.ResponseWriter) { http.Error(w, "no", http.StatusConflict) }), true},
		"Set-Cookie replaced":  {guarded(ownCookie), true},
		"in time":              {timed(ownCookie), true},
		"too late":             {timed(func(http.ResponseWriter) { time.Sleep(time.Minute) }), false},
		"begun, then too late": {timed(func(w http.ResponseWriter) { w.WriteHeader(http.StatusOK); time.Sleep(time.Minute) }), false},
		"a buffer further in": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			inner := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { ownCookie(w) })
			auth.RequireUser(http.TimeoutHandler(inner, time.Second, "")).ServeHTTP(w, r)
		}, true},
		"a status written afterwards, as by echo": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			guard(auth, public).ServeHTTP(w, r)
			w.WriteHeader(http.StatusConflict)
		}, true},
		"written past the wrapper, as by gin": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			guard(auth, func(http.ResponseWriter) { w.WriteHeader(http.StatusOK) }).ServeHTTP(w, r)
		}, true},
		"a panic that is recovered further out": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			defer func() { _ = recover(); w.WriteHeader(http.StatusInternalServerError) }()
			guard(auth, func(w http.ResponseWriter) { public(w); panic("oh") }).ServeHTTP(w, r)
		}, false},
		"a panic that is answered through our writer, as by echo": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			var kept http.ResponseWriter
			defer func() { _ = recover(); kept.WriteHeader(http.StatusInternalServerError) }()
			guard(auth, func(w http.ResponseWriter) { kept = w; panic("oh") }).ServeHTTP(w, r)
		}, false},
		"a hijack": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			guard(auth, func(w http.ResponseWriter) { _, _, _ = http.NewResponseController(w).Hijack() }).ServeHTTP(hijackable{w}, r)
		}, false},
		"a hijack that fails": {guarded(func(w http.ResponseWriter) { _, _, _ = http.NewResponseController(w).Hijack() }), true},
		"a logout": {func(auth *rest.Auth, w http.ResponseWriter, r *http.Request) {
			auth.RequireUser(auth.LogoutHandler()).ServeHTTP(w, r)
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			withSite(t, nil, func(s *site) {
				req, rec := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
				cookie(s.token("ada"))(req)
				time.Sleep(50 * time.Minute)
				c.serve(s.auth, rec, req)
				time.Sleep(time.Minute) // for a handler that is late
				synctest.Wait()

				out := rec.Result().Header
				hasToken := slices.ContainsFunc(out["Set-Cookie"], func(line string) bool { return strings.HasPrefix(line, "_token=eyJ") })
				assert.Equal(s, c.sent, hasToken, "the cookie")
				assert.Equal(s, c.sent, slices.Contains(s.decisions, "refresh ok ada"), "the audit")
				if hasToken {
					assert.Equal(s, "no-store", out.Get("Cache-Control"))
				}
			})
		})
	}
}

func TestARefreshUnderASubPathClearsTheCookieAtTheRoot(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.BaseURL = "/a/" }, func(s *site) {
		token := s.token("ada")
		time.Sleep(50 * time.Minute)
		assert.Equal(s, []string{"_token=token; Path=/a/; HttpOnly; SameSite=Lax", cleared}, s.get("/me", cookie(token)).cookies())
		assert.Equal(s, []string{"_token=; Path=/a/; Max-Age=0; HttpOnly; SameSite=Lax", cleared}, s.get("/guarded/logout", cookie(token)).cookies())
	})
}

func TestAnInnerRoutersPatternIsSeenFurtherOut(t *testing.T) {
	withSite(t, nil, func(s *site) {
		inner := http.NewServeMux()
		inner.Handle("/dags/{id}", http.NotFoundHandler())
		token := s.token("ada")
		for range 2 { // The second time, the cookie is refreshed.
			req := httptest.NewRequest(http.MethodGet, "/dags/etl", nil)
			cookie(token)(req)
			s.auth.RequireUser(inner).ServeHTTP(httptest.NewRecorder(), req)
			assert.Equal(s, "/dags/{id}", req.Pattern)
			time.Sleep(50 * time.Minute)
		}
	})
}

func TestSecureCookieHoldsOverPlainHTTP(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.SecureCookie = true }, func(s *site) {
		assert.Equal(s, []string{"_token=token; Path=/; HttpOnly; Secure; SameSite=Lax"}, s.send("POST", "/login", credentials("ada")).cookies())
	})
}
