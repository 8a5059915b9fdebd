package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/rest"
)

func TestDoctorWarnsOfTrapsAndCountsThemOnlyForANamedRelease(t *testing.T) {
	rsa, ed := keyPathIs+newRSAFile(t), keyPathIs+newKeyFile(t)
	jwks := jwksIs + write(t, host{ed}.output(t, "jwks"))
	const api = "AIRFLOW__API__"
	for name, tc := range map[string]struct {
		host
		want, lastWith, firstWithout string
	}{
		"RSA":             {host{rsa}, "3.0 and 3.1 only: with an RSA key", "3.1.8", "3.2"},
		"JWKS":            {host{jwks}, "with a JWKS and no", "3.0", "3.2.2"},
		"GUESS":           {host{ed, auth + "JWT_ALGORITHM=GUESS"}, "set it to EdDSA", "3.1", "3.4.0"},
		"long queue":      {host{ed, "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT=601"}, "raise jwt_expiration_time", "3.1", "3.2"},
		"audience":        {host{ed, auth + "JWT_AUDIENCE=a"}, `3.0, 3.1 and 3.2 only: users' tokens`, "3.2", "3.3"},
		"two audiences":   {host{ed, auth + "JWT_AUDIENCE=a", api + "JWT_AUDIENCE=b"}, `jwt_audience ("b") and checked`, "3.2", "3.3"},
		"client cert":     {host{ed, api + "CLIENT_SSL_CERT=c.pem"}, "present no certificate", "3.1", "3.2"},
		"private CA":      {host{ed, api + "SSL_CA_FILE=ca.pem"}, "ignore [api] ssl_ca_file", "3.2", "3.3"},
		"no public certs": {host{ed, api + "CLIENT_USE_PUBLIC_CERTS=False"}, "trust the public", "3.2", "3.3"},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Contains(t, tc.output(t, "doctor", "-strict"), tc.want)
			assert.Contains(t, tc.output(t, "doctor", "-airflow", tc.lastWith), tc.want)
			assert.Equal(t, exitRefused, tc.run(t, "", "doctor", "-strict", "-airflow", tc.lastWith).code)
			assert.NotContains(t, tc.output(t, "doctor", "-strict", "-airflow", tc.firstWithout), "warning")
		})
	}

	for _, mended := range []host{
		{withSecret}, {ed}, {rsa, auth + "JWT_ALGORITHM=RS256"}, {jwks, auth + "JWT_ALGORITHM=EdDSA"},
		{ed, auth + "JWT_AUDIENCE=a", api + "JWT_AUDIENCE=a"},
	} {
		assert.NotContains(t, mended.output(t, "doctor", "-strict", "-airflow", "3.0"), "warning")
	}
	assert.Contains(t, host{ed, api + "JWT_AUDIENCE=b"}.output(t, "doctor"), `jwt_audience ("apache-airflow"), so no login works`)
}

func TestDoctorShowsTheAuthManager(t *testing.T) {
	assert.Regexp(t, `\nusers: +the simple auth manager`, host{withSecret}.output(t, "doctor"))
	for class, want := range map[string]string{rest.FABAuthManager: "the FAB", rest.KeycloakAuthManager: "the Keycloak", "my.Own": "not known"} {
		got := host{withSecret, managerIs + class}.output(t, "doctor", "-strict")
		assert.Contains(t, got, class)
		assert.Regexp(t, `\nusers: .*`+want, got)
	}
}

func TestDoctorWarnsOfTooFewHeartbeatsFrom34On(t *testing.T) {
	const want = "on Airflow 3.4 and later: a worker tries each heartbeat only once"
	from33 := host{withSecret, "AIRFLOW_CONFIG=" + write(t, "[workers]\nmax_failed_heartbeats = 3\n")}
	assert.Contains(t, from33.output(t, "doctor", "-strict"), want)
	assert.NotContains(t, from33.output(t, "doctor", "-strict", "-airflow", "3.3.2"), "warning")
	got := from33.run(t, "", "doctor", "-strict", "-airflow", "3.4")
	assert.Equal(t, exitRefused, got.code)
	assert.Contains(t, got.stdout, want)

	for _, mended := range []host{{withSecret}, append(from33, "AIRFLOW__WORKERS__MAX_FAILED_HEARTBEATS=30")} {
		assert.NotContains(t, mended.output(t, "doctor", "-strict", "-airflow", "3.4.0b2"), "warning")
	}
}

func TestDoctorWarnsOfAReleaseThatItDoesNotKnow(t *testing.T) {
	for _, later := range []string{"3.5", "3.10.1"} {
		got := host{withSecret}.run(t, "", "doctor", "-strict", "-airflow", later)
		assert.Equal(t, exitRefused, got.code)
		assert.Contains(t, got.stdout, "warning: this tokentool knows Airflow up to 3.4; "+strings.TrimSuffix(later, ".1")+" may")
	}
}
