package rest_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/rest"
)

func checking(manager string, check func(rest.User) (rest.User, error)) func(*rest.Config) {
	return func(cfg *rest.Config) {
		cfg.AuthManager = manager
		cfg.Check = func(_ context.Context, user rest.User) (rest.User, error) { return check(user) }
	}
}

func TestTheCheckKeepsNoApartFromCouldNotTell(t *testing.T) {
	for logged, c := range map[string]struct {
		user           rest.User
		err            error
		request, login int
		decision       string
	}{
		"is deactivated": {rest.User{}, fmt.Errorf("is deactivated: %w", rest.ErrInvalidCredentials), 403, 401, "authenticate forbidden ada"},
		"is down":        {rest.User{}, errors.New("the directory is down"), 503, 503, "authenticate hook_failed ada"},
		"another user":   {rest.User{Name: "bob"}, nil, 503, 503, "authenticate hook_failed ada"},
		"no Subject":     {rest.User{}, nil, 503, 503, "authenticate hook_failed ada"},
	} {
		check := func(user rest.User) (rest.User, error) { return user, nil }
		withSite(t, checking("", func(user rest.User) (rest.User, error) { return check(user) }), func(s *site) {
			token := s.token("ada")
			s.get("/me", cookie(token)).isFor("ada")
			time.Sleep(50 * time.Minute)

			check = func(rest.User) (rest.User, error) { return c.user, c.err }
			for _, carrying := range []option{bearer(token), cookie(token)} {
				r := s.get("/me", carrying)
				assert.Equal(s, c.request, r.Code)
				assert.Empty(s, r.cookies(), "the cookie is neither refreshed nor cleared")
				assert.Equal(s, c.decision, s.decisions[len(s.decisions)-1])
			}
			s.issuesNothing(c.login, logged)

			assert.Equal(s, http.StatusTemporaryRedirect, s.get("/logout", cookie(token)).Code, "a refused user can still log out")
			check = func(user rest.User) (rest.User, error) { return user, nil }
			s.get("/me", bearer(token)).isInvalid()
		})
	}
}

func TestWhatTheCheckAddsReachesTheHandlerButNoToken(t *testing.T) {
	withSite(t, checking(fab, func(user rest.User) (rest.User, error) {
		user.Claims["role"], user.Claims["more"].(claims)["seen"] = "Admin", true
		return rest.User{Subject: user.Subject, Name: "ada", Claims: user.Claims}, nil
	}), func(s *site) {
		s.refresh = func(user rest.User) (rest.User, error) { return user, nil }
		token := foreign(claims{"sub": "1", "more": claims{}})
		user, _ := s.whoIs(token)
		assert.NotEmpty(s, user.JTI)
		assert.Equal(s, "ada map[more:map[seen:true] role:Admin]", s.get("/me", bearer(token)).Body.String())

		time.Sleep(9 * time.Minute)
		r := s.get("/me", cookie(token))
		assert.Equal(s, "ada map[more:map[seen:true] role:Admin]", r.Body.String())
		assert.Equal(s, claims{"sub": "1", "more": claims{}}, saidOfUser(r.cookie()))
	})
}

func TestTheCheckIsNotAskedAboutABadToken(t *testing.T) {
	asked := 0
	withSite(t, checking(fab, func(user rest.User) (rest.User, error) { asked++; return user, nil }), func(s *site) {
		revoked := foreign(claims{"sub": "1"})
		s.get("/logout", bearer(revoked))
		for _, token := range []string{"junk", foreign(nil), revoked} {
			s.get("/me", bearer(token)).isInvalid()
		}
		assert.Zero(s, asked)
	})
}
