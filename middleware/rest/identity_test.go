package rest_test

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken/keys"
)

type claims = map[string]any

const (
	simple   = rest.SimpleAuthManager
	fab      = rest.FABAuthManager
	keycloak = rest.KeycloakAuthManager
	unknown  = "company.auth.OurFabAuthManager"
	ownCode  = "company.auth.ByEmployeeNumber" // for which under sets Identify

	providersToken = "a token of the identity provider"
)

func under(manager string) func(*rest.Config) {
	return func(cfg *rest.Config) {
		if cfg.AuthManager = manager; manager == ownCode {
			cfg.Identify = func(_ string, claims map[string]any) (subject, name string) {
				subject, _ = claims["employee"].(string)
				name, _ = claims["mail"].(string)
				return subject, name
			}
		}
	}
}

func keycloakClaims() claims {
	return claims{"sub": testkit.Absent{}, "user_id": "k-7", "name": "ada", "access_token": providersToken, "refresh_token": providersToken}
}

// whoIs returns the user that a handler gets with the cookie, and the answer.
func (s *site) whoIs(token string) (user rest.User, r reply) {
	req, rec := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
	cookie(token)(req)
	s.auth.RequireUser(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		user, _ = rest.FromContext(r.Context())
	})).ServeHTTP(rec, req)
	return user, reply{rec, s.T}
}

// saidOfUser returns a token's claims without those that every token has.
func saidOfUser(token string) claims {
	_, all := testkit.Peek(token)
	for _, name := range []string{"aud", "jti", "iat", "nbf", "exp", "orig_iat"} {
		delete(all, name)
	}
	return all
}

func TestATokenNamesWhomTheAuthManagerTakesItFor(t *testing.T) {
	noSub := testkit.Absent{}
	for name, c := range map[string]struct {
		manager       string
		claims        claims
		subject, name string // empty for nobody
	}{
		"default":                    {"", nil, "ada", "ada"},
		"default, Keycloak's token":  {"", keycloakClaims(), "", ""},
		"simple":                     {simple, claims{"role": "ADMIN"}, "ada", "ada"},
		"simple, no sub":             {simple, claims{"sub": noSub, "role": "ADMIN"}, "", ""},
		"FAB":                        {fab, claims{"sub": "10"}, "10", "10"},
		"FAB, a name":                {fab, nil, "", ""},
		"FAB, a simple user named 1": {fab, claims{"sub": "1", "role": "VIEWER"}, "", ""},
		"FAB, a leading zero":        {fab, claims{"sub": "01"}, "", ""},
		"FAB, a line break":          {fab, claims{"sub": "1\n"}, "", ""},
		"FAB, an Arabic digit":       {fab, claims{"sub": "١"}, "", ""},
		"Keycloak":                   {keycloak, keycloakClaims(), "k-7", "ada"},
		"Keycloak, with a sub too":   {keycloak, claims{"sub": "bob", "user_id": "k-7", "name": "ada"}, "k-7", "ada"},
		"Keycloak, only a sub":       {keycloak, nil, "", ""},
		"Keycloak, no name":          {keycloak, claims{"user_id": "k-7"}, "", ""},
		"Keycloak, an empty id":      {keycloak, claims{"user_id": "", "name": "ada"}, "", ""},
		"Keycloak, a number as id":   {keycloak, claims{"user_id": 7, "name": "ada"}, "", ""},
		"unknown":                    {unknown, nil, "ada", "ada"},
		"unknown, no sub":            {unknown, keycloakClaims(), "", ""},
		"Identify":                   {ownCode, claims{"sub": noSub, "employee": "e7", "mail": "ada@x"}, "e7", "ada@x"},
		"Identify, only a name":      {ownCode, claims{"mail": "ada@x"}, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			withSite(t, under(c.manager), func(s *site) {
				token := foreign(c.claims)
				user, r := s.whoIs(token)
				assert.Equal(s, []string{c.subject, c.name}, []string{user.Subject, user.Name})
				assert.Empty(s, r.cookies(), "Airflow may know the user, so its cookie stays")
				if c.subject == "" {
					r.isInvalid()
					assert.Contains(s, s.log.String(), "names no user")
				} else {
					assert.Equal(s, []string{"authenticate ok " + c.subject}, s.decisions)
				}

				assert.Equal(s, http.StatusTemporaryRedirect, s.get("/logout", cookie(token)).Code)
				_, all := testkit.Peek(token)
				assert.True(s, testkit.Must(s.store.IsRevoked(s.Context(), all["jti"].(string))))
			})
		})
	}
}

func TestALoginIsIssuedOnlyIfTheAuthManagerWouldReadItRightly(t *testing.T) {
	viewer := claims{"role": "VIEWER"}
	for name, c := range map[string]struct {
		manager string
		user    rest.User
		want    claims
		logged  string // instead
	}{
		"default":                  {"", rest.User{Name: "1"}, claims{"sub": "1"}, ""},
		"default, a subject":       {"", rest.User{Name: "1", Subject: "7"}, claims{"sub": "7"}, ""},
		"simple":                   {simple, rest.User{Name: "1", Claims: viewer}, claims{"sub": "1", "role": "VIEWER"}, ""},
		"simple, nobody":           {simple, rest.User{Claims: viewer}, nil, "no Subject"},
		"FAB":                      {fab, rest.User{Name: "1", Subject: "7"}, claims{"sub": "7"}, ""},
		"FAB, only a name":         {fab, rest.User{Name: "1"}, nil, "no Subject"},
		"FAB, a name as subject":   {fab, rest.User{Name: "ada", Subject: "ada"}, nil, "row id"},
		"FAB, Python's 1":          {fab, rest.User{Subject: "+0_1"}, nil, "row id"},
		"FAB, a role":              {fab, rest.User{Subject: "7", Claims: viewer}, nil, "no role claim"},
		"Keycloak":                 {keycloak, rest.User{Name: "ada", Subject: "k-7", Claims: claims{"user_id": "k-1"}}, claims{"user_id": "k-7", "name": "ada"}, ""},
		"Keycloak, only a name":    {keycloak, rest.User{Name: "ada"}, nil, "no Subject"},
		"unknown":                  {unknown, rest.User{Name: "1", Subject: "7"}, nil, "AuthManager is unknown"},
		"Identify":                 {ownCode, rest.User{Subject: "e7", Claims: claims{"employee": "e7"}}, claims{"sub": "e7", "employee": "e7"}, ""},
		"Identify, only a name":    {ownCode, rest.User{Name: "e7", Claims: claims{"employee": "e7"}}, nil, "no Subject"},
		"Identify, another person": {ownCode, rest.User{Subject: "e7", Claims: claims{"employee": "e1"}}, nil, "another user"},
		"a task's scope":           {"", rest.User{Name: "ada", Claims: claims{"scope": "execution"}}, nil, "would refuse"},
	} {
		t.Run(name, func(t *testing.T) {
			withSite(t, under(c.manager), func(s *site) {
				s.user = &c.user
				if c.want == nil {
					s.issuesNothing(http.StatusInternalServerError, c.logged)
					return
				}
				assert.Equal(s, c.want, saidOfUser(s.token("ada")))
				assert.Equal(s, c.want, saidOfUser(s.send("POST", "/login", credentials("ada")).cookie()))
			})
		})
	}
}

// issuesNothing tries every way of logging in.
func (s *site) issuesNothing(status int, logged string) {
	s.Helper()
	for _, path := range []string{"/auth/token", "/auth/token/cli", "/login"} {
		r := s.send("POST", path, credentials("ada"))
		assert.Equal(s, status, r.Code, path)
		assert.NotContains(s, r.Body.String(), "eyJ")
		assert.Empty(s, r.cookies())
	}
	user := testkit.Must(s.Authenticate(s.Context(), "ada", password))
	rec := httptest.NewRecorder()
	assert.ErrorContains(s, s.auth.SignIn(rec, httptest.NewRequest(http.MethodGet, "/", nil), user), logged)
	assert.Empty(s, rec.Header())
	assert.Contains(s, s.log.String(), logged)
}

func TestNoLoginIsIssuedThatThisServerCouldNotVerify(t *testing.T) {
	withSite(t, func(cfg *rest.Config) { cfg.Tokens.Key, cfg.Tokens.Trust = testkit.Key("EdDSA"), key }, func(s *site) {
		s.issuesNothing(http.StatusInternalServerError, "unknown key")
	})
	withSite(t, func(cfg *rest.Config) { cfg.Tokens.Trust = new(keys.Ring) }, func(s *site) {
		s.issuesNothing(http.StatusServiceUnavailable, keys.ErrUnavailable.Error())
	})
}

func TestSignInFollowsANameThatTheCallerChanged(t *testing.T) {
	withSite(t, nil, func(s *site) {
		user, _ := s.whoIs(s.token("ada"))
		user.Name = "bob"
		r := reply{httptest.NewRecorder(), s.T}
		require.NoError(s, s.auth.SignIn(r, httptest.NewRequest(http.MethodGet, "/", nil), user))
		s.get("/me", cookie(r.cookie())).isFor("bob")
	})
}

func TestARefreshKeepsTheUserAndWhatTheAuthManagerNeeds(t *testing.T) {
	returning := func(user rest.User) func(rest.User) (rest.User, error) {
		return func(rest.User) (rest.User, error) { return user, nil }
	}
	unchanged := func(user rest.User) (rest.User, error) { return user, nil }
	renamed := func(user rest.User) (rest.User, error) { user.Name = "bob"; return user, nil }
	admin, row1, employee := claims{"role": "ADMIN"}, claims{"sub": "1"}, claims{"sub": "x", "employee": "e7"}
	tokens := func(access string) claims {
		return claims{"user_id": "k-7", "name": "ada", "access_token": access, "refresh_token": providersToken}
	}
	for name, c := range map[string]struct {
		manager string
		old     claims
		hook    func(rest.User) (rest.User, error)
		want    claims
		logged  string // instead
	}{
		"default, the role dropped":   {"", admin, returning(rest.User{Name: "ada"}), claims{"sub": "ada"}, ""},
		"default, another name":       {"", admin, renamed, nil, "another user"},
		"simple, another role":        {simple, admin, returning(rest.User{Name: "ada", Claims: claims{"role": "OP"}}), claims{"sub": "ada", "role": "OP"}, ""},
		"simple, the role dropped":    {simple, admin, returning(rest.User{Name: "ada"}), nil, "role claim"},
		"simple, FAB's token":         {simple, row1, returning(rest.User{Name: "1", Claims: admin}), nil, "role claim"},
		"FAB":                         {fab, row1, renamed, row1, ""},
		"FAB, found by name":          {fab, row1, returning(rest.User{Name: "1"}), nil, "no Subject"},
		"FAB, another row":            {fab, row1, returning(rest.User{Name: "1", Subject: "7"}), nil, "another user"},
		"Keycloak":                    {keycloak, keycloakClaims(), unchanged, tokens(providersToken), ""},
		"Keycloak, no claims":         {keycloak, keycloakClaims(), returning(rest.User{Subject: "k-7"}), tokens(providersToken), ""},
		"Keycloak, another user_id":   {keycloak, keycloakClaims(), returning(rest.User{Subject: "k-7", Claims: claims{"user_id": "k-1"}}), tokens(providersToken), ""},
		"Keycloak, its token renewed": {keycloak, keycloakClaims(), returning(rest.User{Subject: "k-7", Claims: claims{"access_token": "next"}}), tokens("next"), ""},
		"unknown":                     {unknown, row1, unchanged, nil, "no login is issued or refreshed"},
		"Identify":                    {ownCode, employee, unchanged, employee, ""},
		"Identify, its claim dropped": {ownCode, employee, returning(rest.User{Subject: "e7"}), nil, "names no user"},
		"Identify, its claim changed": {ownCode, employee, returning(rest.User{Subject: "e7", Claims: claims{"employee": "e1"}}), nil, "another user"},
	} {
		t.Run(name, func(t *testing.T) {
			withSite(t, under(c.manager), func(s *site) {
				token := foreign(c.old)
				s.refresh = c.hook
				time.Sleep(9 * time.Minute)
				_, r := s.whoIs(token)
				assert.Equal(s, http.StatusOK, r.Code)
				if c.want != nil {
					assert.Equal(s, c.want, saidOfUser(r.cookie()))
				} else {
					assert.Empty(s, r.cookies())
					assert.Contains(s, s.log.String(), c.logged)
				}
			})
		})
	}
}

func TestAProvidersTokensAreOnlyGivenOnRequest(t *testing.T) {
	all := claims{"user_id": "k-7", "name": "ada", "employee": "e7", "access_token": providersToken, "refresh_token": providersToken, "id_token": providersToken}
	for _, manager := range []string{keycloak, unknown, ownCode} {
		withSite(t, under(manager), func(s *site) {
			user, _ := s.whoIs(foreign(all))
			assert.Equal(s, providersToken, user.SecretClaim("access_token"))
			assert.Empty(s, user.SecretClaim("name"))

			s.log.Logger().Info("seen", slog.Any("user", user))
			shown := fmt.Sprintf("%v %+v %#v %s %s", user, &user, user, testkit.Must(json.Marshal(user)), s.log.String())
			assert.Contains(s, shown, "k-7")
			assert.NotContains(s, shown, providersToken)
		})
	}
	withSite(t, nil, func(s *site) {
		user, _ := s.whoIs(foreign(all))
		assert.Equal(s, providersToken, user.Claims["access_token"], "by default, a program gets back the claims that it wrote")
		assert.Empty(s, user.SecretClaim("access_token"))
	})
}

func TestALogoutClearsTheCookiesThatWouldLogTheUserInAgain(t *testing.T) {
	sent := header("Cookie", "session=a; _access_token=b; _refresh_token=c; _id_token=d; theme=e")
	for manager, want := range map[string][]string{
		simple: {"_token"}, fab: {"_token", "session"}, keycloak: {"_token", "_access_token", "_refresh_token"},
	} {
		withSite(t, under(manager), func(s *site) {
			var names []string
			for _, c := range s.get("/logout", sent).Result().Cookies() {
				assert.Negative(s, c.MaxAge)
				names = append(names, c.Name)
			}
			assert.Equal(s, want, names)
			assert.Equal(s, []string{cleared}, s.get("/logout").cookies())
		})
	}
}
