package rest_test

import (
	"errors"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestRefusalsAreAirflows(t *testing.T) {
	withSite(t, nil, func(s *site) {
		r := s.get("/me").refuses(http.StatusUnauthorized, "Not authenticated")
		assert.Equal(s, "Bearer", r.Header().Get("WWW-Authenticate"))
		assert.Empty(s, r.cookies())
		s.get("/me", cookie("")).refuses(http.StatusUnauthorized, "Not authenticated")
		s.get("/me", bearer("junk")).isInvalid()
		s.get("/me", bearer(foreign(map[string]any{"exp": 1}))).isExpired()
		s.get("/me", bearer(foreign(map[string]any{"nbf": testkit.Absent{}}))).isInvalid()
		s.get("/me", bearer(testkit.Sign(key, testkit.Claims(time.Now(), nil)))).isInvalid() // a task's token
		for _, scope := range []string{"execution", "workload", "callback"} {
			s.get("/me", bearer(foreign(map[string]any{"scope": scope}))).isInvalid() // the same, under a shared audience
		}
		s.get("/me", bearer(foreign(map[string]any{"scope": []string{"openid"}}))).isFor("ada")
	})
}

func TestTheBearerTokenWinsWithNoFallback(t *testing.T) {
	withSite(t, nil, func(s *site) {
		ada, bob := s.token("ada"), s.token("bob")
		s.get("/me", cookie(ada), bearer(bob)).isFor("bob")
		assert.Empty(s, s.get("/me", cookie(ada), bearer("junk")).isInvalid().cookies())
		s.get("/me", cookie(ada), header("Authorization", "Basic cHJveHk6cHJveHk=")).isFor("ada")
	})
}

func TestTheQueryIsReadSecondAndOnlyIfSwitchedOn(t *testing.T) {
	withSite(t, nil, func(s *site) {
		s.get("/me?access_token="+s.token("ada")).refuses(http.StatusUnauthorized, "Not authenticated")
	})
	withSite(t, func(cfg *rest.Config) { cfg.InsecureQueryToken = true }, func(s *site) {
		ada, bob := s.token("ada"), s.token("bob")
		assert.Equal(s, "no-store", s.get("/me?access_token="+ada, cookie(bob)).isFor("ada").Header().Get("Cache-Control"))
		s.get("/me?access_token="+ada, bearer(bob)).isFor("bob")
		s.get("/me?access_token=junk", cookie(bob)).isInvalid()
		s.get("/me?access_token="+ada, bearer("junk")).isInvalid()
		s.get("/logout?access_token=" + ada)
		s.get("/me", bearer(ada)).isInvalid()
	})
}

func TestAStaleCookieBesideAGoodOneCausesNoLoop(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.BaseURL = "/a/" }, func(s *site) {
		stale := s.token("bob")
		time.Sleep(2 * time.Hour)
		login := s.send("POST", "/login", credentials("ada"), cookie(stale))
		assert.Equal(s, []string{"_token=token; Path=/a/; HttpOnly; SameSite=Lax", cleared}, login.cookies())
		assert.Equal(s, "no-store", login.Header().Get("Cache-Control"))

		good := login.Result().Cookies()[0].Value
		assert.Empty(s, s.get("/me", cookie(stale), cookie(good)).isFor("ada").cookies())
		assert.Empty(s, s.get("/me", cookie(good), cookie(stale)).isFor("ada").cookies())
		assert.Equal(s, []string{"_token=; Path=/a/; Max-Age=0; HttpOnly; SameSite=Lax", cleared}, s.get("/me", cookie(stale)).cookies())

		s.get("/me", append(slices.Repeat([]option{cookie("junk")}, 8), cookie(good))...).isInvalid()
	})
}

func TestATabLeftOpenOvernightIsLoggedOut(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		time.Sleep(12 * time.Hour)
		assert.Equal(s, []string{cleared}, s.get("/me", cookie(token)).isExpired().cookies())
		r := s.get("/logout", cookie(token))
		assert.Equal(s, http.StatusTemporaryRedirect, r.Code)
		assert.Equal(s, []string{cleared}, r.cookies())
	})
}

func TestAnotherSiteCannotChangeStateWithTheCookie(t *testing.T) {
	withSite(t, func(cfg *rest.Config) {
		cfg.BaseURL, cfg.TrustedOrigins = "http://public.test", []string{"https://ui.test"}
	}, func(s *site) {
		token, crossSite := s.token("ada"), header("Sec-Fetch-Site", "cross-site")
		for _, from := range []option{crossSite, header("Sec-Fetch-Site", "same-site"), header("Origin", "https://evil.test")} {
			assert.Empty(s, s.send("DELETE", "/me", "", cookie(token), from).refuses(403, "Cross-origin request refused").cookies())
			s.get("/me", cookie(token), from).isFor("ada")
			s.send("DELETE", "/me", "", bearer(token), from).isFor("ada")
		}
		s.send("POST", "/me", "", cookie(token), header("Sec-Fetch-Site", "same-origin")).isFor("ada")
		s.send("POST", "/me", "", cookie(token), header("Origin", "http://public.test")).isFor("ada")
		s.send("POST", "/me", "", cookie(token), crossSite, header("Origin", "https://ui.test")).isFor("ada")
	})
}

func TestWhatCannotBeCheckedGives503AndKeepsTheCookie(t *testing.T) {
	check := func(s *site, token string) {
		for _, path := range []string{"/me", "/logout"} {
			r := s.get(path, cookie("junk"), cookie(token), cookie(token)).refuses(http.StatusServiceUnavailable, "Authentication is unavailable")
			assert.Empty(s, r.cookies())
			assert.Equal(s, "5", r.Header().Get("Retry-After"))
		}
	}
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		s.store.set(errors.New("down"), 0)
		check(s, token)
		assert.Error(s, s.auth.Revoke(s.Context(), "jti", time.Time{}))

		s.store.set(nil, time.Hour)
		start := time.Now()
		check(s, token)
		assert.Equal(s, 10*time.Second, time.Since(start), "a store that hangs is given up")

		s.store.set(nil, 0)
		s.get("/me", cookie(token)).isFor("ada")
	})
	withSite(t, func(cfg *rest.Config) { cfg.Tokens.Trust = new(keys.Ring) }, func(s *site) { check(s, foreign(nil)) })
}
