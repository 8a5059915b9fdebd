package keys_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestARedirectCarriesNoSecretOfTheURLOn(t *testing.T) {
	key := testkit.Key("EdDSA")
	var seen testkit.Log
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintln(&seen, r.URL, r.Header)
		keys.Handler(key).ServeHTTP(w, r)
	}))
	defer other.Close()
	first := httptest.NewServer(http.RedirectHandler(other.URL+"/moved", http.StatusFound))
	defer first.Close()

	location := strings.Replace(first.URL, "//", "//ada:hunter2@", 1) + "/keys?sig=hunter2"
	for _, client := range []*http.Client{nil, {CheckRedirect: func(*http.Request, []*http.Request) error { return nil }}} {
		assert.NoError(t, knows(t, follow(t, keys.JWKSConfig{Location: location, Client: client}), key))
	}
	assert.Equal(t, 2, strings.Count(seen.String(), "/moved"))
	assert.NotRegexp(t, "hunter2|Referer|Authorization", seen.String())
	assert.Nil(t, http.DefaultClient.CheckRedirect)
}

func TestARefusedRedirectIsNotFollowedAndShowsNoSecret(t *testing.T) {
	plain := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request went out in the clear") }))
	defer plain.Close()
	secure := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		target := map[string]string{"/plain": plain.URL, "/loop": "/loop", "/broken": "https://%/"}[r.URL.Path]
		w.Header().Set("Location", target+"?"+r.URL.RawQuery)
		w.WriteHeader(http.StatusFound)
	}))
	defer secure.Close()
	strict := *secure.Client()
	strict.CheckRedirect = func(*http.Request, []*http.Request) error { return errors.New("the caller's own policy") }

	for _, tc := range []struct {
		path   string
		client *http.Client
		want   string
	}{
		{"/plain", secure.Client(), "redirected from HTTPS"},
		{"/loop", secure.Client(), "after 10 redirects"},
		{"/broken", secure.Client(), "Location"},
		{"/loop", &strict, "the caller's own policy"},
	} {
		var log testkit.Log
		err := follow(t, keys.JWKSConfig{Location: secure.URL + tc.path + "?sig=hunter2", Client: tc.client, Logger: log.Logger()}).Health(t.Context())
		require.ErrorContains(t, err, tc.want)
		assert.NotContains(t, err.Error()+log.String(), "hunter2")
	}
}
