package rest_test

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
)

// refusedToTheEnd checks token each second until it expires, while a purge like
// Airflow's, which knows no leeway, runs all the time.
func (s *site) refusedToTheEnd(tokens ...string) {
	s.Helper()
	for len(tokens) > 0 {
		require.NoError(s, s.store.Memory.Purge(s.Context(), time.Now()))
		var live []string
		for _, token := range tokens {
			status := s.get("/me", bearer(token)).Code
			require.NotEqual(s, http.StatusOK, status)
			if status == http.StatusForbidden {
				live = append(live, token)
			}
		}
		tokens = live
		time.Sleep(time.Second)
	}
}

func TestLogoutRevokesTheBearerTokenAndTheCookie(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.LoginURL = "/welcome" }, func(s *site) {
		ada, bob, elsewhere := s.token("ada"), s.token("bob"), s.token("ada")
		r := s.get("/logout", bearer(ada), cookie("junk"), cookie(bob))
		assert.Equal(s, http.StatusTemporaryRedirect, r.Code)
		assert.Equal(s, "/welcome", r.Header().Get("Location"))
		assert.Equal(s, []string{cleared}, r.cookies())
		assert.Equal(s, "logout ok ada", s.decisions[len(s.decisions)-1])

		s.get("/me", bearer(elsewhere)).isFor("ada")
		s.get("/me", cookie(bob)).isInvalid()
		s.refusedToTheEnd(ada, bob)

		assert.Equal(s, http.StatusSeeOther, s.send("POST", "/logout", "").Code)
		r = s.send("HEAD", "/logout", "")
		assert.Equal(s, http.StatusMethodNotAllowed, r.Code)
		assert.Equal(s, "GET, POST", r.Header().Get("Allow"))
		assert.Equal(s, "no-store", r.Header().Get("Cache-Control"))
	})
}

func TestLogoutWithAnyTokenOfALoginEndsThemAll(t *testing.T) {
	for presented := range 3 {
		withSite(t, nil, func(s *site) {
			first := s.token("ada")
			time.Sleep(49 * time.Minute)
			second := s.get("/me", cookie(first)).cookie()
			time.Sleep(9 * time.Minute)
			tokens := []string{first, second, s.get("/me", cookie(first)).cookie()}

			s.get("/logout", cookie(tokens[presented]))
			s.get("/me", cookie(first)).isInvalid()
			s.refusedToTheEnd(tokens...)
		})
	}
}

func TestAnOlderTokenCannotUndoALogoutThroughAirflow(t *testing.T) {
	withSite(t, nil, func(s *site) {
		first := s.token("ada")
		time.Sleep(50 * time.Minute)
		second := s.get("/me", cookie(first)).cookie()
		s.get("/logout", cookie(second))

		// Airflow sets the row to the older token's exp, and then purges it.
		_, claims := testkit.Peek(first)
		s.store.lost = claims["jti"].(string)
		s.refusedToTheEnd(second)
	})
}

func TestALogoutAtAirflowEndsARefreshedToken(t *testing.T) {
	withSite(t, nil, func(s *site) {
		first := s.token("ada")
		time.Sleep(50 * time.Minute)
		second := s.get("/me", cookie(first)).cookie()
		_, claims := testkit.Peek(first)
		jti := claims["jti"].(string)
		require.NoError(s, s.store.Revoke(s.Context(), jti, time.Now().Add(time.Hour))) // Airflow writes only this row.
		s.get("/me", bearer(second)).isInvalid()

		s.store.unreadable = jti
		s.get("/me", bearer(second)).refuses(http.StatusServiceUnavailable, "Authentication is unavailable")
	})
}

func TestAStrangersLogoutDoesNotReachTheStore(t *testing.T) {
	withSite(t, nil, func(s *site) {
		s.store.set(errors.New("down"), 0)
		assert.Equal(s, http.StatusTemporaryRedirect, s.get("/logout", bearer("junk")).Code)
	})
}

func TestATokenThatWillWorkLaterIsNoSuccessfulLogout(t *testing.T) {
	withSite(t, nil, func(s *site) {
		early := foreign(map[string]any{"nbf": time.Now().Unix() + 12})
		assert.Equal(s, http.StatusServiceUnavailable, s.get("/logout", bearer(early)).Code)
	})
}

func TestALogoutDuringASlowRefreshOutlastsItsToken(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.MaxLoginAge = 24 * time.Hour }, func(s *site) {
		token := s.token("ada")
		time.Sleep(50 * time.Minute)
		s.refresh = func(user rest.User) (rest.User, error) {
			s.get("/logout", cookie(token))
			time.Sleep(5 * time.Minute)
			return user, nil
		}
		s.refusedToTheEnd(s.get("/me", cookie(token)).cookie())
	})
}

func TestLogoutHasTheLastWordOnTheCookie(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		time.Sleep(50 * time.Minute)
		assert.Equal(s, []string{cleared}, s.get("/guarded/logout", cookie(token)).cookies())
	})
}

func TestAnotherSiteCannotLogAUserOut(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token, crossSite := s.token("ada"), header("Sec-Fetch-Site", "cross-site")
		for _, options := range [][]option{
			{cookie(token), crossSite}, {cookie(token), header("Referer", "http://evil.test/page")}, {crossSite}, {cookie(token), bearer("x"), crossSite},
			{cookie(token), header("Origin", "http://evil.test"), header("Referer", "http://example.com/page")},
		} {
			assert.Empty(s, s.get("/logout", options...).refuses(http.StatusForbidden, "Cross-origin request refused").cookies())
		}
		s.get("/me", cookie(token)).isFor("ada")
		assert.Equal(s, http.StatusTemporaryRedirect, s.get("/logout", cookie(token), header("Referer", "http://example.com/page")).Code)
		assert.Equal(s, http.StatusTemporaryRedirect, s.get("/logout", bearer(token), crossSite).Code)
	})
}

func TestAClientThatHangsUpIsStillLoggedOut(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token := s.token("ada")
		gone, cancel := context.WithCancel(s.Context())
		cancel()
		s.get("/logout", bearer(token), func(r *http.Request) { *r = *r.WithContext(gone) })
		s.get("/me", bearer(token)).isInvalid()
	})
}

func TestATokenWithNoIDCanStillBeRevoked(t *testing.T) {
	withSite(t, nil, func(s *site) {
		ada, bob := foreign(map[string]any{"jti": testkit.Absent{}}), foreign(map[string]any{"jti": "", "sub": "bob"})
		s.get("/me", bearer(ada)).isFor("ada")
		s.get("/logout", bearer(ada))
		s.get("/me", bearer(ada)).isInvalid()
		s.get("/me", bearer(bob)).isFor("bob")
	})
}

func TestRevokeByID(t *testing.T) {
	withSite(t, nil, func(s *site) {
		token, exp := s.token("ada"), time.Now().Add(90*time.Minute)
		long := foreign(map[string]any{"jti": "long", "exp": exp.Unix()})
		_, claims := testkit.Peek(token)
		require.NoError(s, s.auth.Revoke(s.Context(), claims["jti"].(string), time.Time{}))
		require.NoError(s, s.auth.Revoke(s.Context(), "long", exp))
		s.refusedToTheEnd(token, long)
		assert.Error(s, s.auth.Revoke(s.Context(), "", exp))
	})
}

func TestCleanUpRunsEveryTwoLifetimesOffTheRequestPath(t *testing.T) {
	withSite(t, nil, func(s *site) {
		start, token := time.Now(), s.token("ada")
		_, claims := testkit.Peek(token)
		s.get("/logout", bearer(token))
		s.get("/me", bearer(token))

		s.store.set(errors.New("down"), 0)
		time.Sleep(3 * time.Hour)
		assert.Contains(s, s.log.String(), "cannot purge")
		assert.True(s, testkit.Must(s.store.Memory.IsRevoked(s.Context(), claims["jti"].(string))))
		s.store.set(nil, 0)
		time.Sleep(time.Hour)
		synctest.Wait()
		assert.False(s, testkit.Must(s.store.Memory.IsRevoked(s.Context(), claims["jti"].(string))))

		s.auth.Close()
		time.Sleep(24 * time.Hour)
		cutoff := start.Add(-10 * time.Second)
		assert.Equal(s, []time.Time{cutoff, cutoff.Add(2 * time.Hour), cutoff.Add(4 * time.Hour)}, s.store.purges)
	})
}
