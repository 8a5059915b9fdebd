//go:build interop

package interop

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/rest"
)

const adasKeycloakID = "5b1f0c1e-7a54-4c0b-9d6e-2f3a8c7d9e10"

// mockKeycloak stands in for a Keycloak server that takes everyone for ada, and
// allows her everything. Airflow and its Keycloak auth manager are real.
func mockKeycloak(t *testing.T) (url, keycloaksToken string) {
	keycloaksToken = testkit.Sign(testkit.Key("EdDSA"), map[string]any{"sub": adasKeycloakID, "exp": time.Now().Add(time.Hour).Unix()})
	routes := http.NewServeMux()
	server := httptest.NewServer(routes)
	t.Cleanup(server.Close)
	for path, answer := range map[string]map[string]string{
		".well-known/openid-configuration": {"authorization_endpoint": server.URL + "/login", "end_session_endpoint": server.URL + "/logout"},
		"protocol/openid-connect/token":    {"access_token": keycloaksToken, "refresh_token": keycloaksToken, "id_token": keycloaksToken},
		"protocol/openid-connect/userinfo": {"sub": adasKeycloakID, "preferred_username": "ada"},
	} {
		routes.HandleFunc("/realms/test/"+path, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(answer)
		})
	}
	return server.URL, keycloaksToken
}

func TestUsersOfTheKeycloakAuthManager(t *testing.T) {
	keycloak, keycloaksToken := mockKeycloak(t)
	af := newAirflowOf(t, withProviders,
		usersSecret,
		"AIRFLOW__CORE__AUTH_MANAGER="+rest.KeycloakAuthManager,
		"AIRFLOW__KEYCLOAK_AUTH_MANAGER__SERVER_URL="+keycloak,
		"AIRFLOW__KEYCLOAK_AUTH_MANAGER__REALM=test",
		"AIRFLOW__KEYCLOAK_AUTH_MANAGER__CLIENT_ID=airflow",
		"AIRFLOW__KEYCLOAK_AUTH_MANAGER__CLIENT_SECRET=unused",
	)
	theirs := userAPI{af.startAPIServer(""), "/ui/auth/me"}
	server, ours := besideAirflow(t, af)
	adaHere, adaThere := person{Sub: adasKeycloakID, Name: "ada"}, person{ID: adasKeycloakID, Username: "ada"}

	t.Run("an API client is known here, and a logout on either side counts on both", func(t *testing.T) {
		for _, revoker := range []userAPI{ours, theirs} {
			token := rig.Login(t, theirs.url, "ada", adasPassword)
			_, claims := testkit.Peek(token)
			require.NotContains(t, claims, "sub")
			require.Equal(t, keycloaksToken, claims["access_token"])

			assert.Equal(t, adaThere, personIn(t, theirs.ask(token)))
			assert.Equal(t, adaHere, personIn(t, ours.ask(token)))
			assert.NotContains(t, ours.ask(token).Body, keycloaksToken)

			revoker.logOut(t, token)
			assert.Equal(t, http.StatusForbidden, ours.ask(token).Status)
			assert.Equal(t, http.StatusForbidden, theirs.ask(token).Status)
		}
	})

	t.Run("a browser is known here, stays logged in there, and can log out here", func(t *testing.T) {
		b := newBrowser()
		state := testkit.Must(url.Parse(b.get(theirs.url + "/auth/login").Header.Get("Location"))).Query().Get("state")
		require.Equal(t, http.StatusSeeOther, b.get(theirs.url+"/auth/login_callback?code=any&state="+state).Status)
		assert.Equal(t, adaHere, personIn(t, b.ask(ours)))
		assert.Equal(t, adaThere, personIn(t, b.ask(theirs)))

		kept := b.copied(theirs.url)
		b.get(ours.url + "/api/v2/auth/logout")
		assert.Equal(t, http.StatusUnauthorized, b.ask(theirs).Status)
		assert.Equal(t, http.StatusForbidden, kept.ask(theirs).Status)
		assert.Contains(t, b.get(theirs.url+"/auth/logout").Header.Get("Location"), "id_token_hint=", "as LoginURL, this page still ends Keycloak's session")
	})

	t.Run("no login is issued here", func(t *testing.T) {
		for _, name := range []string{"1", "3"} {
			assert.JSONEq(t, `{"detail": "This user must log in through Airflow"}`, ours.tryLogin(name).Body)
		}
	})

	t.Run("a token that names nobody is refused on both sides", func(t *testing.T) {
		for _, changes := range []map[string]any{nil, {"sub": nil}, {"sub": nil, "user_id": adasKeycloakID, "access_token": keycloaksToken}} {
			token := userToken(0, changes)
			assert.Equal(t, http.StatusForbidden, theirs.ask(token).Status)
			assert.Equal(t, http.StatusForbidden, ours.ask(token).Status)
		}
	})

	assert.Contains(t, server.Output.String(), "subject="+adasKeycloakID)
	assert.NotContains(t, server.Output.String(), "eyJ", "a token is in the log")
}
