package main

import (
	"database/sql"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// serveUnder serves, under an auth manager, a viewer named "1" who has no row in FAB, and bob who has.
func serveUnder(t *testing.T, manager, dsn string, env ...string) string {
	t.Helper()
	env = append(env, secretVariable, "AIRFLOW_HOME="+t.TempDir(), "AIRFLOW__CORE__AUTH_MANAGER="+manager)
	settings := must(config.Load(t.Context(), config.Options{Environ: env, Logger: slog.New(slog.DiscardHandler)}))
	t.Cleanup(settings.Close)
	store, closeStore, err := openStore(t.Context(), dsn)
	require.NoError(t, err)
	t.Cleanup(closeStore)

	d := &data{Users: users{"1": {Password: password, Role: "VIEWER"}, "bob": {Password: password, Role: "OP", FABID: 2}}}
	site, stop, err := newUsers(settings, d, store, options{}, nil, "")
	require.NoError(t, err)
	t.Cleanup(stop)
	server := httptest.NewServer(site)
	t.Cleanup(server.Close)
	return server.URL
}

// airflowsToken returns a user's token that is near enough to its end to be refreshed.
func airflowsToken(t *testing.T, sub string, custom map[string]any) string {
	t.Helper()
	return tokentest.New(t, tokentest.WithSecret(testSecret), func(cfg *tiToken.Config) {
		cfg.API, cfg.InsecureOptionalSubject = tiToken.RESTAPI, true
	}).Token(tiToken.Claims{Subject: sub, Custom: custom, NotAfter: time.Now().Add(29 * time.Second)})
}

func TestALoginNameBecomesASubjectOnlyUnderTheSimpleAuthManager(t *testing.T) {
	for manager, subjects := range map[string]map[string]string{
		rest.SimpleAuthManager:      {"1": "1", "bob": "bob"},
		rest.FABAuthManager:         {"1": "", "bob": "2"},
		rest.KeycloakAuthManager:    {"1": "", "bob": ""},
		"company.OurFabAuthManager": {"1": "", "bob": ""},
		"":                          {"1": "", "bob": ""},
	} {
		url := serveUnder(t, manager, "")
		for name, subject := range subjects {
			if subject != "" {
				assert.Contains(t, send("GET", url+"/api/v2/me", login(t, url, name), "").Body, `"sub":"`+subject+`"`)
				continue
			}
			for _, path := range []string{"/auth/token", "/auth/token/cli", "/"} {
				got := send("POST", url+path, "", `{"username": "`+name+`", "password": "`+password+`"}`)
				assert.Contains(t, got.Body, "must log in through Airflow", manager)
				assert.Empty(t, got.Header.Get("Set-Cookie"))
			}
		}
	}
}

func TestAKeycloakUserIsShownWithoutKeycloaksTokens(t *testing.T) {
	url := serveUnder(t, rest.KeycloakAuthManager, "")
	token := airflowsToken(t, "", map[string]any{"user_id": "k-7", "name": "bob", "access_token": "hush", "refresh_token": "hush"})
	for path, want := range map[string]string{"/": ">bob<", "/api/v2/me": `"name":"bob","sub":"k-7"`} {
		got := send("GET", url+path, "", "", "Cookie", "_token="+token)
		assert.Contains(t, got.Body, want)
		assert.NotContains(t, got.Body, "hush")
		assert.Empty(t, got.Header.Get("Set-Cookie"), "Keycloak's bob is not ours to refresh")
	}
}

func TestARefreshKeepsTheUserAndTheTeams(t *testing.T) {
	for _, c := range []struct {
		manager, sub string
		custom       map[string]any
		want         string
		refreshed    bool
	}{
		{rest.SimpleAuthManager, "bob", map[string]any{"role": "ADMIN", "teams": []string{"a"}}, `"role":"OP","sub":"bob","teams":["a"]`, true},
		{rest.SimpleAuthManager, "eve", map[string]any{"role": "ADMIN"}, `"role":"ADMIN","sub":"eve"`, false},
		{rest.FABAuthManager, "2", nil, `"name":"bob","sub":"2"`, true},
		{rest.FABAuthManager, "1", nil, `"name":"FAB user 1","sub":"1"`, false},
	} {
		got := send("GET", serveUnder(t, c.manager, "")+"/api/v2/me", "", "", "Cookie", "_token="+airflowsToken(t, c.sub, c.custom))
		assert.Contains(t, got.Body, c.want)
		assert.Equal(t, c.refreshed, got.Header.Get("Set-Cookie") != "", c.want)
	}
}

func TestFABsTablesDecideWhoIsAdmitted(t *testing.T) {
	path := filepath.Join(t.TempDir(), "airflow.db")
	db := must(sql.Open("sqlite", path+"?_pragma=busy_timeout(10000)"))
	defer db.Close()
	must(db.Exec(`
		CREATE TABLE ab_user (id, username, active); CREATE TABLE ab_role (id, name);
		CREATE TABLE ab_user_role (user_id, role_id); CREATE TABLE ab_user_group (user_id, group_id); CREATE TABLE ab_group_role (group_id, role_id);
		INSERT INTO ab_user VALUES (1, 'admin', 1), (2, 'robert', 1), (3, 'unset', NULL), (4, 'newcomer', 1);
		INSERT INTO ab_role VALUES (1, 'Admin'), (2, 'Viewer'), (3, 'Op');
		INSERT INTO ab_user_role VALUES (1, 1), (2, 2); INSERT INTO ab_user_group VALUES (2, 9); INSERT INTO ab_group_role VALUES (9, 2), (9, 3)`))
	url := serveUnder(t, rest.FABAuthManager, path)
	bob := login(t, url, "bob")
	me := func(token string, status int, has string) {
		t.Helper()
		got := send("GET", url+"/api/v2/me", token, "")
		assert.Equal(t, status, got.Status)
		assert.Contains(t, got.Body, has)
	}
	me(bob, http.StatusOK, `"name":"robert","roles":["Op","Viewer"],"sub":"2"`)
	me(airflowsToken(t, "4", nil), http.StatusOK, `"name":"newcomer","roles":[]`)
	for _, id := range []string{"3", "5", "99999999999999999999"} {
		me(airflowsToken(t, id, nil), http.StatusForbidden, "Invalid JWT token")
	}

	must(db.Exec("UPDATE ab_user SET active = 0 WHERE id = 2"))
	me(bob, http.StatusForbidden, "Invalid JWT token")
	assert.Equal(t, http.StatusUnauthorized, send("POST", url+"/auth/token", "", `{"username": "bob", "password": "`+password+`"}`).Status)

	must(db.Exec("DROP TABLE ab_role"))
	me(airflowsToken(t, "1", nil), http.StatusServiceUnavailable, "unavailable")
}

func TestTheCookieIsSecureIfAirflowHasACertificate(t *testing.T) {
	url := serveUnder(t, rest.SimpleAuthManager, "", "AIRFLOW__API__SSL_CERT=/etc/airflow/cert.pem")
	assert.Contains(t, send("POST", url+"/", "", `{"username": "bob", "password": "`+password+`"}`).Header.Get("Set-Cookie"), "; Secure")
}

func TestANameThatFABWouldReadAsARowNeedsAStatedAuthManager(t *testing.T) {
	numbers := []string{"1", "01", "+1", "-1", " 1\n", "\u00a01\u0085", "1_0", "\u0661", "\uff11", "\U00010d41"}
	others := []string{"bob", "1a", "1.0", "1 0", "_1", "1__0", "+", "\u00b2"}
	d := &data{Users: users{}}
	for _, name := range slices.Concat(numbers, others) {
		d.Users[name] = user{Password: password, Role: "VIEWER"}
	}
	for _, c := range []struct{ env, refused []string }{
		{[]string{secretVariable}, numbers},
		{[]string{secretVariable, "AIRFLOW__CORE__AUTH_MANAGER=" + rest.SimpleAuthManager}, nil},
		{nil, nil}, // Nobody shares a random secret.
	} {
		settings := must(config.Load(t.Context(), config.Options{
			Environ: append(c.env, "AIRFLOW_HOME="+t.TempDir()), RandomSecret: true, Logger: slog.New(slog.DiscardHandler),
		}))
		site, stop, err := newUsers(settings, d, nil, options{}, nil, "")
		require.NoError(t, err)
		t.Cleanup(stop)
		server := httptest.NewServer(site)
		t.Cleanup(server.Close)

		for name := range d.Users {
			body := string(must(json.Marshal(object{"username": name, "password": password})))
			for _, path := range []string{"/auth/token", "/auth/token/cli", "/"} {
				got, refused := send("POST", server.URL+path, "", body), slices.Contains(c.refused, name)
				assert.Equal(t, refused, got.Status >= http.StatusBadRequest, "%q at %s", name, path)
				assert.Equal(t, refused, strings.Contains(got.Body, "[core] auth_manager"), "%q at %s", name, path)
			}
		}
		if c.refused != nil {
			got := send("GET", server.URL+"/api/v2/me", "", "", "Cookie", "_token="+airflowsToken(t, "1", map[string]any{"role": "VIEWER"}))
			assert.Empty(t, got.Header.Get("Set-Cookie"), "an earlier login is not refreshed")
		}
	}
}
