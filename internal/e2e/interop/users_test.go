//go:build interop

package interop

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A userAPI is either server, with a path that needs a login.
type userAPI struct{ url, guarded string }

func (api userAPI) ask(token string, headers ...string) rig.Reply {
	return rig.Send(http.MethodGet, api.url+api.guarded, token, "", headers...)
}

func (api userAPI) logOut(t *testing.T, token string) {
	t.Helper()
	require.Equal(t, http.StatusTemporaryRedirect, rig.Send(http.MethodGet, api.url+"/api/v2/auth/logout", token, "").Status)
}

func userToken(age time.Duration, changes map[string]any) string {
	claims := testkit.Claims(time.Now().Add(-age), map[string]any{"aud": "apache-airflow", "sub": "ada", "role": "ADMIN", "scope": testkit.Absent{}})
	for name, value := range changes {
		if claims[name] = value; value == nil {
			delete(claims, name)
		}
	}
	return testkit.Sign(testkit.Key("HS512"), claims)
}

func TestLoginsAndLogoutsAreSharedWithAirflow(t *testing.T) {
	program := rig.Build(t, "examples/server")
	for name, database := range map[string]func(*testing.T) (*airflow, string){
		"SQLite": func(t *testing.T) (*airflow, string) {
			af := newAirflow(t, usersSecret)
			return af, af.database()
		},
		"PostgreSQL": func(t *testing.T) (*airflow, string) {
			url := rig.PostgreSQL(t).URL
			return newAirflow(t, usersSecret, "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN="+strings.Replace(url, "postgres://", "postgresql+psycopg2://", 1)), url
		},
	} {
		t.Run(name, func(t *testing.T) {
			af, dsn := database(t)
			theirs := userAPI{af.startAPIServer(""), "/api/v2/dags"}
			_, url := rig.StartServer(t, af.command(program, "-data", serverData, "-db", dsn))
			ours := userAPI{url, "/api/v2/me"}

			t.Run("every way round", func(t *testing.T) { everyWayRound(t, ours, theirs) })
			t.Run("a refreshed login", func(t *testing.T) { aRefreshedLogin(t, ours, theirs) })
			t.Run("a long id", func(t *testing.T) { aLongID(t, ours, theirs, name == "SQLite" || af.atLeast("3.4")) })
			t.Run("the same answers", func(t *testing.T) { theSameAnswers(t, ours, theirs) })
			t.Run("the listed differences", func(t *testing.T) { theListedDifferences(t, ours, theirs) })
		})
	}
}

func everyWayRound(t *testing.T, both ...userAPI) {
	for _, issuer := range both {
		for _, revoker := range both {
			token := rig.Login(t, issuer.url, "ada", adasPassword)
			for _, api := range both {
				assert.Equal(t, http.StatusOK, api.ask(token).Status)
				assert.Equal(t, http.StatusOK, api.ask("", "Cookie", "_token="+token).Status)
			}
			revoker.logOut(t, token)
			for _, api := range both {
				assert.JSONEq(t, `{"detail": "Invalid JWT token"}`, api.ask(token).Body)
			}
		}
	}
}

func aRefreshedLogin(t *testing.T, ours, theirs userAPI) {
	for jti, revoker := range map[string]userAPI{"ended here": ours, "ended there": theirs} {
		old := userToken(9*time.Minute, map[string]any{"jti": strings.ReplaceAll(jti, " ", "-")})
		fresh, err := http.ParseSetCookie(ours.ask("", "Cookie", "_token="+old).Header.Get("Set-Cookie"))
		require.NoError(t, err)
		assert.Equal(t, http.StatusOK, theirs.ask(fresh.Value).Status)

		revoker.logOut(t, fresh.Value)
		for _, api := range []userAPI{ours, theirs} {
			assert.Equal(t, http.StatusForbidden, api.ask(old).Status, jti)
		}
	}
}

// aLongID logs out a token whose jti has 36 characters, as other issuers make them.
func aLongID(t *testing.T, ours, theirs userAPI, fitsTheColumn bool) {
	token := userToken(0, map[string]any{"jti": testkit.A})
	require.Equal(t, http.StatusOK, theirs.ask(token).Status)
	ours.logOut(t, token)
	assert.Equal(t, http.StatusForbidden, ours.ask(token).Status)
	assert.Equal(t, fitsTheColumn, theirs.ask(token).Status == http.StatusForbidden)
}

func theSameAnswers(t *testing.T, ours, theirs userAPI) {
	good := userToken(0, nil)
	login := func(body string, headers ...string) func(userAPI) rig.Reply {
		return func(api userAPI) rig.Reply {
			return rig.Send(http.MethodPost, api.url+"/auth/token", "", body, headers...)
		}
	}
	ask := func(token string, headers ...string) func(userAPI) rig.Reply {
		return func(api userAPI) rig.Reply { return api.ask(token, headers...) }
	}
	for name, send := range map[string]func(userAPI) rig.Reply{
		"no token":                     ask(""),
		"junk":                         ask("junk"),
		"expired":                      ask(userToken(time.Hour, nil)),
		"expired, for another service": ask(userToken(time.Hour, map[string]any{"aud": "x"})),
		"from the future":              ask(userToken(-time.Hour, nil)),
		"no nbf":                       ask(userToken(0, map[string]any{"nbf": nil})),
		"no sub":                       ask(userToken(0, map[string]any{"sub": nil})),
		"no jti":                       ask(userToken(0, map[string]any{"jti": nil})),
		"a task's token":               ask(testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), nil))),
		"a bad header, a good cookie":  ask("junk", "Cookie", "_token="+good),
		"Basic, and a good cookie":     ask("", "Authorization", "Basic eDp5", "Cookie", "_token="+good),
		"an expired cookie":            ask("", "Cookie", "_token="+userToken(time.Hour, nil)),
		"wrong password":               login(`{"username": "ada", "password": "x"}`),
		"wrong name":                   login(`{"username": "x", "password": "x"}`),
		"empty password":               login(`{"username": "ada", "password": ""}`),
		"no password":                  login(`{"username": "ada"}`),
		"a form":                       login("username=ada&password=correct+horse", "Content-Type", "application/x-www-form-urlencoded"),
		"plain text":                   login("ada", "Content-Type", "text/plain"),
	} {
		want, got := send(theirs), send(ours)
		assert.Equal(t, want.Status, got.Status, name)
		if want.Status >= 400 && want.Status != http.StatusUnprocessableEntity { // That one's detail is pydantic's.
			assert.JSONEq(t, want.Body, got.Body, name)
		}
	}
}

// theListedDifferences checks three of the differences in docs/compatibility.md.
func theListedDifferences(t *testing.T, ours, theirs userAPI) {
	for name, c := range map[string]struct {
		method, path, body string
		headers            []string
		theirs, ours       int
	}{
		"a logout that another origin causes": {
			http.MethodGet, "/api/v2/auth/logout", "", []string{"Sec-Fetch-Site", "cross-site"},
			http.StatusTemporaryRedirect, http.StatusForbidden,
		},
		"further members in a login body": {
			http.MethodPost, "/auth/token", `{"username": "ada", "password": "correct horse", "more": 1}`, nil,
			http.StatusUnprocessableEntity, http.StatusCreated,
		},
		"a form sent to the CLI route": {
			http.MethodPost, "/auth/token/cli", "username=ada&password=correct+horse", []string{"Content-Type", "application/x-www-form-urlencoded"},
			http.StatusUnprocessableEntity, http.StatusUnsupportedMediaType,
		},
	} {
		assert.Equal(t, c.theirs, rig.Send(c.method, theirs.url+c.path, "", c.body, c.headers...).Status, name)
		assert.Equal(t, c.ours, rig.Send(c.method, ours.url+c.path, "", c.body, c.headers...).Status, name)
	}
}
