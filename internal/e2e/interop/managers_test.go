//go:build interop

package interop

import (
	"encoding/json"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
)

// withProviders names the file in requirements/ that has the FAB and Keycloak providers.
const withProviders = "3.3.2-managers"

// besideAirflow starts examples/server on the deployment's database. It has a
// viewer named "1" who is not in FAB, and a user named "3" who is FAB's row 2.
func besideAirflow(t *testing.T, af *airflow) (*rig.Process, userAPI) {
	data := rig.WriteFile(t, "data.json", []byte(`{"users": {
		"1": {"password": "`+adasPassword+`", "role": "VIEWER"},
		"3": {"password": "`+adasPassword+`", "fab_id": 2}}}`))
	server, url := rig.StartServer(t, af.command(rig.Build(t, "examples/server"), "-data", data, "-db", af.database(), "-audit"))
	return server, userAPI{url, "/api/v2/me"}
}

// A person is how either server describes a user.
type person struct {
	Sub, Name    string // ours
	Roles        []string
	ID, Username string // Airflow's
}

func personIn(t *testing.T, reply rig.Reply) (p person) {
	t.Helper()
	require.Equal(t, http.StatusOK, reply.Status, reply.Body)
	require.NoError(t, json.Unmarshal([]byte(reply.Body), &p))
	return p
}

func (api userAPI) tryLogin(name string) rig.Reply {
	return rig.Send(http.MethodPost, api.url+"/auth/token", "", `{"username": "`+name+`", "password": "`+adasPassword+`"}`)
}

// A browser keeps cookies, which servers on one host share, and follows no redirect.
type browser struct{ *http.Client }

func newBrowser() browser {
	return browser{&http.Client{
		Jar:           testkit.Must(cookiejar.New(nil)),
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

func (b browser) get(url string) rig.Reply {
	return rig.SendWith(b.Client, http.MethodGet, url, "", "")
}
func (b browser) ask(api userAPI) rig.Reply { return b.get(api.url + api.guarded) }

// copied returns a browser that has b's cookies for the site as they are now.
func (b browser) copied(site string) browser {
	other, u := newBrowser(), testkit.Must(url.Parse(site))
	other.Jar.SetCookies(u, b.Jar.Cookies(u))
	return other
}

func TestUsersOfTheFABAuthManager(t *testing.T) {
	af := newAirflowOf(t, withProviders,
		usersSecret,
		"AIRFLOW__CORE__AUTH_MANAGER="+rest.FABAuthManager,
		"AIRFLOW__FAB__CACHE_TTL=0", // Otherwise Airflow remembers a user for 30 s.
		"AIRFLOW__FAB__AUTH_RATE_LIMITED=False",
	)
	theirs := userAPI{af.startAPIServer(""), "/ui/auth/me"}
	for _, user := range [][2]string{{"root", "Admin"}, {"bob", "Viewer"}} { // rows 1 and 2
		name, role := user[0], user[1]
		rig.Run(t, af.cli("users", "create", "-u", name, "-r", role, "-f", name, "-l", name, "-e", name+"@example.test", "-p", adasPassword))
	}
	_, ours := besideAirflow(t, af)

	t.Run("a user of Airflow's is known here", func(t *testing.T) {
		assert.Equal(t, person{Sub: "1", Name: "root", Roles: []string{"Admin"}}, personIn(t, ours.ask(rig.Login(t, theirs.url, "root", adasPassword))))
	})

	t.Run("no login here acts as another user there", func(t *testing.T) {
		assert.JSONEq(t, `{"detail": "This user must log in through Airflow"}`, ours.tryLogin("1").Body)

		token := rig.Login(t, ours.url, "3", adasPassword)
		assert.Equal(t, person{ID: "2", Username: "bob"}, personIn(t, theirs.ask(token)))
		assert.Equal(t, http.StatusForbidden, rig.Send(http.MethodGet, theirs.url+"/auth/fab/v1/users", token, "").Status, "bob is no admin")

		// This is what the simple auth manager writes for the viewer.
		viewers := userToken(0, map[string]any{"sub": "1", "role": "VIEWER"})
		assert.Equal(t, "root", personIn(t, theirs.ask(viewers)).Username)
		assert.Equal(t, http.StatusForbidden, ours.ask(viewers).Status)
	})

	t.Run("a refreshed login is the same user there", func(t *testing.T) {
		old := userToken(9*time.Minute, map[string]any{"sub": "2", "role": nil})
		fresh, err := http.ParseSetCookie(ours.ask("", "Cookie", "_token="+old).Header.Get("Set-Cookie"))
		require.NoError(t, err)
		assert.Equal(t, "bob", personIn(t, theirs.ask(fresh.Value)).Username)
	})

	t.Run("a logout on either side ends the login on both", func(t *testing.T) {
		for issuer, name := range map[userAPI]string{ours: "3", theirs: "bob"} {
			for _, revoker := range []userAPI{ours, theirs} {
				token := rig.Login(t, issuer.url, name, adasPassword)
				require.Equal(t, http.StatusOK, theirs.ask(token).Status)
				revoker.logOut(t, token)
				assert.Equal(t, http.StatusForbidden, ours.ask(token).Status)
				assert.Equal(t, http.StatusForbidden, theirs.ask(token).Status)
			}
		}
	})

	t.Run("a logout here ends a browser's session there", func(t *testing.T) {
		b, loginPage := newBrowser(), theirs.url+"/auth/login/"
		csrf := regexp.MustCompile(`name="csrf_token"[^>]* value="([^"]+)"`).FindStringSubmatch(b.get(loginPage).Body)
		require.NotNil(t, csrf, "FAB's login form")
		form := url.Values{"username": {"bob"}, "password": {adasPassword}, "csrf_token": {csrf[1]}}
		rig.SendWith(b.Client, http.MethodPost, loginPage, "", form.Encode(), "Content-Type", "application/x-www-form-urlencoded")
		assert.Equal(t, "bob", personIn(t, b.ask(ours)).Name)

		kept := b.copied(theirs.url)
		b.get(ours.url + "/api/v2/auth/logout")
		assert.Equal(t, http.StatusOK, b.get(loginPage).Status, "the form is shown")
		assert.Equal(t, http.StatusUnauthorized, b.ask(theirs).Status)

		assert.Equal(t, http.StatusForbidden, kept.ask(theirs).Status)
		kept.get(loginPage)
		assert.Equal(t, http.StatusOK, kept.ask(theirs).Status, "FAB's session cookie, if it were left, would log the user in again")
	})

	t.Run("a deactivated user is refused on both sides", func(t *testing.T) {
		token := rig.Login(t, theirs.url, "bob", adasPassword)
		require.Equal(t, http.StatusOK, ours.ask(token).Status)
		testkit.Must(af.openDatabase().Exec("UPDATE ab_user SET active = 0 WHERE username = 'bob'"))
		want, got := theirs.ask(token), ours.ask(token)
		assert.Equal(t, []int{http.StatusForbidden, http.StatusForbidden}, []int{want.Status, got.Status})
		assert.JSONEq(t, want.Body, got.Body)
		assert.Equal(t, http.StatusUnauthorized, ours.tryLogin("3").Status)
	})
}
