package rest_test

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
)

func TestOnlyACookieNearItsEndIsRefreshed(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		s.role = "VIEWER"
		time.Sleep(48*time.Minute - time.Second)
		assert.Empty(s, s.get("/me", cookie(token)).cookies())
		time.Sleep(time.Second)
		assert.Empty(s, s.get("/me", bearer(token), cookie(token)).cookies())

		r := s.get("/me", cookie(token))
		assert.Equal(s, "ada map[role:VIEWER]", r.Body.String(), "the request already has the new claims")
		assert.Equal(s, "no-store", r.Header().Get("Cache-Control"))
		assert.EqualValues(s, 3600, lifetime(r.cookie()))
		assert.Equal(s, "refresh ok ada", s.decisions[len(s.decisions)-1])
		s.get("/me", cookie(token)).isFor("ada") // A parallel request still holds the old one.
	})
	withSite(t, func(cfg *rest.Config) { cfg.Refresh = nil }, func(s *site) {
		token := s.token("ada")
		time.Sleep(59 * time.Minute)
		assert.Empty(s, s.get("/me", cookie(token)).isFor("ada").cookies(), "there is no hook")
	})
}

func TestACLITokenCannotBecomeALongLogin(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.send("POST", "/auth/token/cli", credentials("ada")).token()
		time.Sleep(55 * time.Second)
		r := s.get("/me", cookie(token))
		assert.Equal(s, "ada map[role:ADMIN]", r.Body.String())
		assert.Empty(s, r.cookies())
	})
}

func TestAHandlerCannotMakeARefreshedCookieCacheable(t *testing.T) {
	withSite(t, nil, func(s *site) {
		s.routes.Handle("/asset", s.auth.RequireUser(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Cache-Control", "public")
			w.(http.Flusher).Flush()
		})))
		token := s.token("ada")
		assert.Equal(s, "public", s.get("/asset", cookie(token)).Result().Header.Get("Cache-Control"))
		time.Sleep(50 * time.Minute)
		assert.Equal(s, "no-store", s.get("/asset", cookie(token)).Result().Header.Get("Cache-Control"))
	})
}

func TestARefreshThatFailsLeavesTheLoginAsItWas(t *testing.T) {
	for logged, refresh := range map[string]func(rest.User) (rest.User, error){
		"is down":      func(rest.User) (rest.User, error) { return rest.User{}, errors.New("the directory is down") },
		"another user": func(rest.User) (rest.User, error) { return rest.User{Name: "bob"}, nil },
		"too large for a cookie": func(u rest.User) (rest.User, error) {
			u.Claims["role"] = strings.Repeat("x", 5000)
			return u, nil
		},
	} {
		withSite(t, nil, func(s *site) {
			token := s.token("ada")
			s.refresh = refresh
			time.Sleep(50 * time.Minute)
			r := s.get("/me", cookie(token))
			assert.Equal(s, "ada map[role:ADMIN]", r.Body.String())
			assert.Empty(s, r.cookies())
			assert.Contains(s, s.log.String(), logged)
		})
	}
}

func TestAGoodCookieIsNotReplacedByOneThatWouldBeRefused(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.Tokens.Key, cfg.Tokens.Trust = testkit.Key("EdDSA"), key }, func(s *site) {
		token := foreign(nil)
		time.Sleep(9 * time.Minute)
		assert.Empty(s, s.get("/me", cookie(token)).isFor("ada").cookies())
		assert.Contains(s, s.log.String(), "unknown key")
	})
}

func TestTheEndOfALoginIsAcknowledgedOnlyOnceStored(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		s.refresh = func(rest.User) (rest.User, error) {
			s.store.set(errors.New("down"), 0)
			return rest.User{}, rest.ErrInvalidCredentials
		}
		time.Sleep(50 * time.Minute)
		assert.Empty(s, s.get("/me", cookie(token)).refuses(http.StatusServiceUnavailable, "Authentication is unavailable").cookies())
	})
}

func TestTheManagerCanEndALogin(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		s.failure = rest.ErrInvalidCredentials
		time.Sleep(50 * time.Minute)
		assert.Equal(s, []string{cleared}, s.get("/me", cookie(token)).isExpired().cookies())
		s.get("/me", bearer(token)).isInvalid()
	})
}

func TestALoginHasAnAbsoluteLimit(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.MaxLoginAge = 3 * time.Hour }, func(s *site) {
		s.refresh = func(rest.User) (rest.User, error) {
			return rest.User{Name: "ada", Claims: map[string]any{"orig_iat": time.Now().Unix()}}, nil
		}
		token, start, refreshes := s.token("ada"), time.Now(), 0
		for range 24 * 60 {
			r := s.get("/me", cookie(token))
			if r.Code != http.StatusOK {
				r.isExpired()
				break
			}
			if r.cookies() != nil {
				token, refreshes = r.cookie(), refreshes+1
			}
			time.Sleep(time.Minute)
		}
		assert.Equal(s, 3*time.Hour+time.Minute, time.Since(start))
		assert.Equal(s, 3, refreshes)
		assert.EqualValues(s, 36*60, lifetime(token), "the last token ends with the login, for Airflow too")
	})
	withSite(t, func(cfg *rest.Config) { cfg.MaxLoginAge = time.Minute }, func(s *site) {
		assert.EqualValues(s, 60, lifetime(s.token("ada")))
		fromAirflow := foreign(nil)
		time.Sleep(70 * time.Second)
		s.get("/me", bearer(fromAirflow)).isExpired()
		for _, began := range []any{"now", int64(-1 << 63)} {
			s.get("/me", bearer(foreign(map[string]any{"orig_iat": began}))).isExpired()
		}
	})
}
