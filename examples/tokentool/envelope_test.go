package main

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestInspectExplainsAnEnvelopeAndHidesTheTokenInside(t *testing.T) {
	h, key, other := host{withSecret}, filepath.Join(t.TempDir(), "seal.key"), write(t, strings.Repeat("x", 32))
	h.output(t, "keygen", "-type", "secret", key)
	token := strings.TrimSpace(h.output(t, "mint", "-sub", idA))
	req, rec := httptest.NewRequest(http.MethodPatch, "/run", nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+token)
	must(seal.New(seal.Config{Keys: [][]byte{must(os.ReadFile(key))}})).Start(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1\u001b[2J"}}`)
	})).ServeHTTP(rec, req)
	envelope := rec.Header().Get("Refreshed-API-Token")

	for _, tc := range []struct {
		host host
		args []string
		code int
		want string
	}{
		{h, []string{"-seal-key", other, "-seal-key", key}, exitOK, `^envelope: Dag "etl", run "r1\\x1b.*\naccepted: .*\n.*\nclaims: .*` + idA},
		{host{withSecret + "2"}, []string{"-seal-key", key}, exitRefused, `^envelope: .*\nrefused: bad signature`},
		{h, []string{"-seal-key", other}, exitRefused, "^refused: .*foreign, or has been withdrawn"},
		{h, nil, exitFault, "give the gateway's key as -seal-key"},
		{h, []string{"-seal-key", write(t, "short")}, exitFault, "at least 32"},
	} {
		got := tc.host.run(t, envelope, append([]string{"inspect"}, tc.args...)...)
		assert.Equal(t, tc.code, got.code, tc.want)
		assert.Regexp(t, tc.want, got.stdout+got.stderr)
		assert.NotContains(t, got.stdout+got.stderr, signature(token))
	}
}

func TestInspectExplainsACallbacksEnvelope(t *testing.T) {
	h, key := host{withSecret}, strings.Repeat("k", 32)
	mint := func(kind string) string { return strings.TrimSpace(h.output(t, "mint", "-type", kind, "-sub", idA)) }
	req, rec := httptest.NewRequest(http.MethodPatch, "/run", nil), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+mint("callback"))
	authenticate := middleware.JWTBearer(must(tiToken.NewValidator(tiToken.Config{Key: must(keys.Secret([]byte(testSecret)))})))
	authenticate(must(seal.New(seal.Config{Keys: [][]byte{[]byte(key)}})).Start(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Refreshed-API-Token", mint("execution"))
		w.WriteHeader(http.StatusNoContent)
	}))).ServeHTTP(rec, req)

	got := h.run(t, rec.Header().Get("Refreshed-API-Token"), "inspect", "-seal-key", write(t, key))
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, `^envelope: a callback, started at .*\n.*"callbacks".*\naccepted: `, got.stdout)
}
