package main

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestDoctorWorkerNeedsNoKeyAndFailsOnlyUnderStrict(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Header.Get("Authorization") != "":
			w.Header().Set("Execauth-Envelope", "refused")
			w.WriteHeader(http.StatusForbidden)
		case strings.HasPrefix(r.URL.Path, "/gateway/"):
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "Missing auth token", http.StatusUnauthorized)
		default:
			http.NotFound(w, r)
		}
	}))
	defer server.Close()
	sound := host{"AIRFLOW__CORE__EXECUTION_API_SERVER_URL=" + server.URL + "/gateway/execution/"}
	args := []string{"doctor", "-worker", "-airflow-url", server.URL}
	assert.Contains(t, sound.output(t, append(args, "-strict")...), "Warnings: 0.")

	for variable, want := range map[string]string{
		withSecret: "warning: [api_auth] jwt_secret (AIRFLOW__API_AUTH__JWT_SECRET)",
		"AIRFLOW__API__CLIENT_USE_PUBLIC_CERTS=yes": "is neither True nor False",
	} {
		assert.Contains(t, append(sound, variable).output(t, args...), want)
		assert.Equal(t, exitRefused, append(sound, variable).run(t, "", append(args, "-strict")...).code)
	}

	broken := sound.run(t, "", append(args, "-config", write(t, testSecret))...)
	assert.Equal(t, exitFault, broken.code)
	assert.Contains(t, broken.stderr, "file:1: this line is above the first section")
}
