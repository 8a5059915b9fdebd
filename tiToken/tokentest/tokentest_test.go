package tokentest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/tokentest"
)

var handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	tok, _ := tiToken.FromContext(r.Context())
	fmt.Fprint(w, "hello, team ", tok.Team())
})

func TestAHandlerIsTestedInThreeLines(t *testing.T) {
	rec := httptest.NewRecorder()
	handler.ServeHTTP(rec, tokentest.New(t).Request("GET", "/", nil, tiToken.Claims{Team: "a"}))
	assert.Equal(t, "hello, team a", rec.Body.String())
}

func TestARequestAlsoPassesTheRealMiddlewareUntilItExpires(t *testing.T) {
	issuer := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Lifetime = time.Minute })
	req := issuer.Request("GET", "/", nil, tiToken.Claims{})
	status := func(is *tokentest.Issuer) int {
		rec := httptest.NewRecorder()
		middleware.JWTBearer(is.Validator)(handler).ServeHTTP(rec, req)
		return rec.Code
	}

	assert.Equal(t, http.StatusOK, status(issuer))
	assert.Equal(t, http.StatusForbidden, status(tokentest.New(t)), "each Issuer has its own secret")
	issuer.Advance(70 * time.Second)
	assert.Equal(t, http.StatusForbidden, status(issuer))
}

func newRouter(val *tiToken.Validator, gen *tiToken.Generator) http.Handler {
	return middleware.JWTBearer(val)(reissue.ReissueMiddleware(gen)(middleware.RequireAuth()(handler)))
}

func TestARouterIsTestedWithTheHeaderAlone(t *testing.T) {
	issuer, rec := tokentest.New(t), httptest.NewRecorder()
	router := newRouter(issuer.Validator, issuer.Generator)
	router.ServeHTTP(rec, issuer.BearerRequest("GET", "/", nil, tiToken.Claims{}))
	assert.Equal(t, http.StatusOK, rec.Code)
}

func TestABearerRequestShowsThatARouterLacksJWTBearer(t *testing.T) {
	issuer, unguarded := tokentest.New(t), middleware.RequireAuth()(handler)
	for want, router := range map[int]http.Handler{200: middleware.JWTBearer(issuer.Validator)(unguarded), 500: unguarded} {
		rec := httptest.NewRecorder()
		router.ServeHTTP(rec, issuer.BearerRequest("GET", "/", nil, tiToken.Claims{}))
		assert.Equal(t, want, rec.Code)
	}
}

func TestAProgramThatLoadsTheSameKeyAcceptsTheTokens(t *testing.T) {
	path, key := tokentest.KeyFile(t)
	for variable, adjust := range map[string]func(*tiToken.Config){
		"AIRFLOW__API_AUTH__JWT_SECRET=shared":            tokentest.WithSecret("shared"),
		"AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH=" + path: func(cfg *tiToken.Config) { cfg.Key = key },
	} {
		settings, err := config.Load(t.Context(), config.Options{Environ: []string{variable, "AIRFLOW_HOME=" + t.TempDir()}})
		require.NoError(t, err)
		val, err := tiToken.NewValidator(settings.Execution)
		require.NoError(t, err)
		_, err = val.Validate(t.Context(), tokentest.New(t, adjust).Token(tiToken.Claims{}))
		assert.NoError(t, err, variable)
		settings.Close()
	}
}
