package main

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken/config"
)

func TestAGatewayWithNoUsableKeysIsAliveButNotReady(t *testing.T) {
	// The key is the example of RFC 8037.
	const good = `{"keys": [{"kty": "OKP", "crv": "Ed25519", "kid": "k", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}]}`
	for document, status := range map[string]int{good: 200, `{"keys": []}`: 503, "broken": 503} {
		jwks := filepath.Join(t.TempDir(), "jwks.json")
		require.NoError(t, os.WriteFile(jwks, []byte(document), 0o600))
		settings := must(config.Load(t.Context(), config.Options{
			Environ: []string{"AIRFLOW_HOME=" + t.TempDir(), "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL=" + jwks}, Logger: slog.New(slog.DiscardHandler),
		}))
		t.Cleanup(settings.Close)
		_ = settings.Health(t.Context()) // This waits for the first reading.
		r := newRig(t, func(g *gateway) {
			g.checkKeys = usableKeys(settings)
			g.metrics.watchKeys(settings.KeysLoadedAt)
		})

		r.expect(status, noToken, "GET /execution/health/ping")
		assert.Equal(t, status, r.page("/readyz").Code, document)
		assert.NotContains(t, r.page("/readyz").Body.String(), jwks)
		r.expect(http.StatusOK, noToken, "GET /execution/health")
		assert.Equal(t, http.StatusOK, r.page("/healthz").Code)

		age := `\d`
		if document == "broken" {
			age = `\+Inf`
		}
		assert.Regexp(t, "\nexecauth_keys_age_seconds "+age, r.page("/metrics").Body.String())
	}
}

func TestAGatewayThatIsShuttingDownIsNotReady(t *testing.T) {
	running, stop := context.WithCancel(t.Context())
	probes := newRig(t).gateway.probes(running)
	stop()
	for path, status := range map[string]int{"/readyz": http.StatusServiceUnavailable, "/healthz": http.StatusOK} {
		w := httptest.NewRecorder()
		probes.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
		assert.Equal(t, status, w.Code, path)
	}
}
