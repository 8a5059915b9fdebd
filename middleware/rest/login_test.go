package rest_test

import (
	"crypto/tls"
	"errors"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
)

const form = "username=ada&password=correct+horse"

func TestLoginGivesATokenWithItsOwnLifetime(t *testing.T) {
	withSite(t, nil, func(s *site) {
		r := s.send("POST", "/auth/token", form, asForm)
		assert.EqualValues(s, 3600, lifetime(r.token()))
		assert.Equal(s, "no-store", r.Header().Get("Cache-Control"))
		assert.Empty(s, r.cookies())
		assert.Equal(s, "ada map[role:ADMIN]", s.get("/me", bearer(r.token())).Body.String())
		assert.EqualValues(s, 60, lifetime(s.send("POST", "/auth/token/cli", credentials("ada"), header("Content-Type", "application/json; charset=utf-8")).token()))
	})
	withSite(t, func(cfg *rest.Config) { cfg.Tokens.Lifetime, cfg.CLILifetime = 0, 0 }, func(s *site) {
		assert.EqualValues(s, 86400, lifetime(s.token("ada")))
		assert.EqualValues(s, 3600, lifetime(s.send("POST", "/auth/token/cli", credentials("ada")).token()))
	})
}

func TestAWrongNameAndAWrongPasswordLookTheSame(t *testing.T) {
	withSite(t, nil, func(s *site) {
		name := s.send("POST", "/auth/token", credentials(password)).refuses(http.StatusUnauthorized, "Invalid credentials")
		wrong := s.send("POST", "/auth/token", `{"username": "ada", "password": "x"}`)
		assert.Equal(s, name.Header(), wrong.Header())
		assert.Equal(s, name.Body.String(), wrong.Body.String())
		assert.Equal(s, []string{"login bad_credentials", "login bad_credentials"}, s.decisions)

		s.failure = errors.New("the directory is down")
		s.send("POST", "/auth/token", credentials("ada")).refuses(http.StatusServiceUnavailable, "Authentication is unavailable")
		assert.Contains(s, s.log.String(), "the directory is down")
	})
}

func TestABadLoginRequestIsNamed(t *testing.T) {
	withSite(t, nil, func(s *site) {
		padded := func(size int) string { return credentials("ada") + strings.Repeat(" ", size-len(credentials("ada"))) }
		for name, tc := range map[string]struct {
			reply
			want int
		}{
			"GET":                      {s.get("/auth/token?" + form), 405},
			"credentials in the query": {s.send("POST", "/auth/token?"+form, "", asForm), 422},
			"plain text":               {s.send("POST", "/auth/token", credentials("ada"), header("Content-Type", "text/plain")), 415},
			"a form for the CLI":       {s.send("POST", "/auth/token/cli", form, asForm), 415},
			"empty name":               {s.send("POST", "/auth/token", credentials("")), 400},
			"empty password":           {s.send("POST", "/auth/token", "username=ada&password=", asForm), 400},
			"no password":              {s.send("POST", "/auth/token", `{"username": "ada"}`), 422},
			"no name":                  {s.send("POST", "/auth/token", `{"password": "x"}`), 422},
			"no name in a form":        {s.send("POST", "/auth/token", "password=x", asForm), 422},
			"no password in a form":    {s.send("POST", "/auth/token", "username=ada", asForm), 422},
			"a number":                 {s.send("POST", "/auth/token", `{"username": "ada", "password": 1}`), 422},
			"broken JSON":              {s.send("POST", "/auth/token", credentials("ada")+"}"), 422},
			"broken form":              {s.send("POST", "/auth/token", form+"&%", asForm), 422},
			"64 KiB":                   {s.send("POST", "/auth/token", padded(64<<10)), 201},
			"one byte more":            {s.send("POST", "/auth/token", padded(64<<10+1)), 413},
		} {
			assert.Equal(s, tc.want, tc.Code, name)
		}
	})
}

func TestTheCookieIsSecureExactlyUnderTLS(t *testing.T) {
	const plain = "_token=token; Path=/; HttpOnly; SameSite=Lax"
	const secure = "_token=token; Path=/; HttpOnly; Secure; SameSite=Lax"
	from := func(addr string) option { return func(r *http.Request) { r.RemoteAddr = addr } }
	https := header("X-Forwarded-Proto", "https")

	withSite(t, func(cfg *rest.Config) { cfg.TrustedProxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")} }, func(s *site) {
		for name, tc := range map[string]struct {
			options []option
			want    string
		}{
			"HTTP":                    {nil, plain},
			"TLS":                     {[]option{func(r *http.Request) { r.TLS = new(tls.ConnectionState) }}, secure},
			"a trusted TLS proxy":     {[]option{from("127.0.0.1:1"), https}, secure},
			"the same, over IPv6":     {[]option{from("[::ffff:127.0.0.1]:1"), header("X-Forwarded-Proto", "HTTPS, http")}, secure},
			"a trusted plain proxy":   {[]option{from("127.0.0.1:1"), header("X-Forwarded-Proto", "http")}, plain},
			"a stranger who says TLS": {[]option{https}, plain},
		} {
			assert.Equal(s, []string{tc.want}, s.send("POST", "/login", credentials("ada"), tc.options...).cookies(), name)
		}
	})
	withSite(t, func(cfg *rest.Config) { cfg.BaseURL = "https://airflow.test" }, func(s *site) {
		assert.Equal(s, []string{secure}, s.send("POST", "/login", credentials("ada")).cookies())
	})
}

func TestClaimsTooLargeForACookieGiveAClearError(t *testing.T) {
	withSite(t, nil, func(s *site) {
		s.role = strings.Repeat("x", 5000)
		r := s.send("POST", "/login", credentials("ada")).refuses(500, "The user's claims are too large for a cookie; use a bearer token")
		assert.Empty(s, r.cookies())
		assert.Contains(s, s.log.String(), "browsers keep 4096")
		s.get("/me", bearer(s.token("ada"))).isFor("ada")
	})
}

func TestAnotherSiteCannotLogAUserIn(t *testing.T) {
	withSite(t, nil, func(s *site) {
		r := s.send("POST", "/login", form, asForm, header("Sec-Fetch-Site", "cross-site")).refuses(403, "Cross-origin request refused")
		assert.Empty(s, r.cookies())
	})
}

func (s *site) redirect(next string) string {
	return s.send("POST", "/login", form+"&next="+url.QueryEscape(next), asForm).Header().Get("Location")
}

func TestARedirectNeverLeavesTheSite(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.BaseURL = "https://airflow.test/a" }, func(s *site) {
		for next, want := range map[string]string{
			"/a/dags/?x=1#y": "/a/dags/?x=1#y", "https://airflow.test/a/dags": "/a/dags", "http://example.com/a/d%2Fe": "/a/d%2Fe",
			"": "/a/", "/b": "/a/", "/ab": "/a/", "/a/../b": "/a/", "/a/%2e%2e/b": "/a/", "https://evil.test/a/x": "/a/",
		} {
			assert.Equal(s, want, s.redirect(next), next)
		}
		assert.Equal(s, "/a/x", s.send("POST", "/login?next=/a/x", form, asForm).Header().Get("Location"))
	})
}

func FuzzRedirect(f *testing.F) {
	for _, next := range []string{
		"//evil.test", "///evil.test", `/\evil.test`, `\\evil.test`, "/\t/evil.test", "/%2Fevil.test", "/./../..//evil.test", "javascript:alert(1)",
		"https:evil.test", "https:/evil.test", "http://example.com//evil.test", "http://example.com@evil.test", "/x\r\nSet-Cookie: a=b", "/?\n", " //evil.test",
	} {
		f.Add(next)
	}
	f.Fuzz(func(t *testing.T, next string) {
		withSite(t, nil, func(s *site) {
			require.Regexp(s, `^/($|[^/\\\s\x00-\x1f][^\x00-\x1f]*$)`, s.redirect(next[:min(len(next), 2000)]))
		})
	})
}

func TestSignInAndAPageForRefusals(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.Manager, cfg.Refresh = nil, nil }, func(s *site) {
		r := reply{httptest.NewRecorder(), s.T}
		require.NoError(s, s.auth.SignIn(r, httptest.NewRequest(http.MethodGet, "/", nil), rest.User{Name: "sso", Claims: map[string]any{"orig_iat": 1}}))
		s.get("/me", cookie(r.cookie())).isFor("sso")
		_, claims := testkit.Peek(r.cookie())
		assert.NotContains(s, claims, "orig_iat")
		assert.Error(s, s.auth.SignIn(r, httptest.NewRequest(http.MethodGet, "/", nil), rest.User{}), "a user needs a name")
		assert.Panics(s, func() { s.auth.TokenHandler() })
		assert.Panics(s, func() { s.auth.WithErrorHandler(nil) })

		pages := s.auth.WithErrorHandler(func(w http.ResponseWriter, _ *http.Request, f *middleware.Refusal) { w.WriteHeader(f.Status + 17) })
		assert.Equal(s, http.StatusTeapot, testkit.Call(pages.RequireUser(testkit.Status(204)), "GET", "/", "").Code)
		s.get("/me").refuses(http.StatusUnauthorized, "Not authenticated")
	})
}

func TestAServiceWithOnlyPublicKeysSharesLogins(t *testing.T) {
	withSite(t, func(cfg *rest.Config) {
		cfg.Manager, cfg.Refresh, cfg.Tokens.Key, cfg.Tokens.Trust = nil, nil, nil, key
	}, func(s *site) {
		s.get("/me", cookie(foreign(nil))).isFor("ada")
		assert.ErrorContains(s, s.auth.SignIn(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil), rest.User{Name: "x"}), "no key")
	})
}

func TestABadConfigIsNamed(t *testing.T) {
	tokens := tiToken.Config{Key: key}
	for _, tc := range []struct {
		want string
		cfg  rest.Config
	}{
		{"needs a Key", rest.Config{}},
		{"can sign", rest.Config{Tokens: tiToken.Config{Trust: key}, Manager: new(site)}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "airflow.test/a"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "localhost:8080"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "https://airflow.test//evil.test"}},
		{"can sign", rest.Config{Tokens: tiToken.Config{Trust: key}, Refresh: new(site).refreshUser}},
		{"that of task tokens", rest.Config{Tokens: tokens.WithDefaults()}},
		{"CLILifetime", rest.Config{Tokens: tokens, CLILifetime: 60}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "ftp://airflow.test/"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "/a;Domain=evil.test"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "http://airflow.test:port"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "https:///a"}},
		{"BaseURL", rest.Config{Tokens: tokens, BaseURL: "//airflow.test/a"}},
		{"TrustedOrigins", rest.Config{Tokens: tokens, TrustedOrigins: []string{"ui.test"}}},
		{"MaxLoginAge", rest.Config{Tokens: tokens, MaxLoginAge: -time.Hour}},
	} {
		_, err := rest.New(tc.cfg)
		assert.ErrorContains(t, err, tc.want)
	}
}
