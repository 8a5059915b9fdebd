package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const (
	auth       = "AIRFLOW__API_AUTH__"
	withSecret = auth + "JWT_SECRET=" + testSecret
	keyPathIs  = auth + "JWT_PRIVATE_KEY_PATH="
	jwksIs     = auth + "TRUSTED_JWKS_URL="
	managerIs  = "AIRFLOW__CORE__AUTH_MANAGER="
)

// A host is the variables under which the tool runs.
type host []string

type result struct {
	code           int
	stdout, stderr string
}

// run runs the tool, and checks that it shows neither the secret nor the signature on its input.
func (h host) run(t *testing.T, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	tool := &tool{environ: append(host{"AIRFLOW_HOME=" + t.TempDir()}, h...), root: t.TempDir(), stdin: strings.NewReader(stdin), stdout: &stdout, stderr: &stderr}
	code := tool.run(t.Context(), args)
	assert.NotContains(t, stdout.String()+stderr.String(), testSecret[:12])
	if secret := strings.TrimSpace(signature(stdin)); len(secret) > 40 {
		assert.NotContains(t, stdout.String()+stderr.String(), secret)
	}
	return result{code, stdout.String(), stderr.String()}
}

// output returns what a successful run prints.
func (h host) output(t *testing.T, args ...string) string {
	t.Helper()
	got := h.run(t, "", args...)
	require.Equal(t, exitOK, got.code, got.stderr)
	return got.stdout
}

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func newKeyFile(t *testing.T) string {
	t.Helper()
	path, _ := tokentest.KeyFile(t)
	return path
}

func TestHelpNeedsNoSettings(t *testing.T) {
	assert.Contains(t, host{}.output(t, "-h"), "Exit codes:")
	for _, command := range []string{"keygen", "jwks", "mint", "inspect", "doctor"} {
		got := host{}.run(t, "", command, "-h")
		assert.Equal(t, exitOK, got.code)
		assert.Contains(t, got.stderr, "Usage: tokentool "+command)
	}
}

func TestWrongCommandLineExitsWith2AndRepeatsNoOperand(t *testing.T) {
	mint := func(args ...string) []string { return append([]string{"mint", "-sub", idA}, args...) }
	for _, args := range [][]string{
		{}, {testSecret}, {"inspect", testSecret}, {"inspect", "-token=" + testSecret}, {"inspect", "-api", "ui"},
		{"keygen"}, {"keygen", "-type", "dsa", filepath.Join(t.TempDir(), "key")}, {"doctor", "now"}, {"doctor", "-airflow", "2.11"},
		{"doctor", "-worker", "-airflow", "3.3"}, {"doctor", "-airflow-url", "http://127.0.0.1"},
		{"doctor", "-worker", "-airflow-url", testSecret}, {"doctor", "-worker", "-airflow-url", "ftp://u:" + testSecret[:12] + "@127.0.0.1"},
		{"mint"}, {"mint", "-sub", "not a UUID"}, mint("-type", "admin"), mint("-lifetime", "0s"), mint("-lifetime", "-1h"),
		mint("-grants", "null"), mint("-grants", `{"a": ["*b"]}`), mint("-claims", `{} {}`), mint("-claims", `{"exp": 1}`),
	} {
		got := host{withSecret}.run(t, "", args...)
		assert.Equal(t, exitUsage, got.code, args)
		assert.Contains(t, got.stderr, "Usage: tokentool", args)
		assert.Empty(t, got.stdout, args)
	}
}

func TestBadSettingsExitWith3AndAreNamed(t *testing.T) {
	for _, args := range [][]string{{"jwks"}, {"mint", "-sub", idA}, {"inspect"}, {"doctor"}} {
		got := host{auth + "JWT_LEEWAY=soon"}.run(t, "", args...)
		assert.Equal(t, exitFault, got.code)
		assert.Contains(t, got.stderr, "AIRFLOW__API_AUTH__JWT_LEEWAY")
		assert.Contains(t, got.stderr, "no key is configured")
		assert.Empty(t, got.stdout)
	}
}

func TestMintWritesEachKindOfToken(t *testing.T) {
	h := host{withSecret, "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT=3600"}
	for name, tc := range map[string]struct {
		args     []string
		lifetime int64
		claims   string
	}{
		"execution": {nil, 600, `{"aud": "urn:airflow.apache.org:task", "scope": "execution"}`},
		"workload":  {[]string{"-type", "workload"}, 3600, `{"aud": "urn:airflow.apache.org:task", "scope": "workload"}`},
		"callback":  {[]string{"-type", "callback"}, 3600, `{"aud": "urn:airflow.apache.org:task", "scope": "callback"}`},
		"user":      {[]string{"-type", "user", "-claims", `{"role": "ADMIN"}`}, 86400, `{"aud": "apache-airflow", "role": "ADMIN"}`},
		"narrowed": {
			[]string{"-type", "workload", "-lifetime", "90s", "-team", "a", "-grants", `{"variables:read": ["etl/*"]}`}, 90,
			`{"aud": "urn:airflow.apache.org:task", "scope": "workload", "team": "a", "grants": {"variables:read": ["etl/*"]}}`,
		},
		"no grants": {[]string{"-grants", "{}"}, 600, `{"aud": "urn:airflow.apache.org:task", "scope": "execution", "grants": {}}`},
	} {
		t.Run(name, func(t *testing.T) {
			claims := peek(strings.TrimSpace(h.output(t, append([]string{"mint", "-sub", idA}, tc.args...)...)))
			seconds := func(name string) int64 { return must(claims[name].(json.Number).Int64()) }
			assert.Equal(t, tc.lifetime, seconds("exp")-seconds("iat"))
			assert.Equal(t, idA, claims["sub"])
			for _, name := range []string{"sub", "jti", "iat", "nbf", "exp"} {
				delete(claims, name)
			}
			assert.JSONEq(t, tc.claims, string(must(json.Marshal(claims))))
		})
	}
}

func TestMintPrintsOnlyTheTokenAndKeepsEveryDigit(t *testing.T) {
	got := host{auth + "JWT_SECRET=short"}.run(t, "", "mint", "-sub", idA, "-claims", `{"n": 9007199254740993}`)
	assert.Contains(t, got.stderr, "warning: a secret is short")
	claims := peek(strings.TrimSuffix(got.stdout, "\n"))
	assert.Equal(t, json.Number("9007199254740993"), claims["n"])
}

func TestDoctorShowsSourcesAndAFingerprintToCompare(t *testing.T) {
	path := write(t, "[api_auth]\njwt_secret = "+testSecret)
	fromFile := host{auth + "JWT_LEEWAY=3"}.output(t, "doctor", "-strict", "-config", path)
	assert.Regexp(t, `jwt_secret +\(hidden\) +.*file:2\n`, fromFile)
	assert.Regexp(t, `jwt_leeway +3 +AIRFLOW__API_AUTH__JWT_LEEWAY\n`, fromFile)

	fingerprint := must(keys.Secret([]byte(testSecret))).Fingerprint()
	assert.Contains(t, fromFile, fingerprint)
	assert.Contains(t, host{withSecret}.output(t, "doctor"), fingerprint)
	assert.NotContains(t, host{withSecret + "\n"}.output(t, "doctor"), fingerprint)
}

func TestDoctorWarnsAndFailsOnlyIfStrict(t *testing.T) {
	published := host{}.output(t, "jwks", newKeyFile(t))
	for want, h := range map[string]host{
		"newline":                  {withSecret + "\n"},
		"secret is short":          {auth + "JWT_SECRET=short"},
		"signed here is refused":   {keyPathIs + newKeyFile(t), jwksIs + write(t, published)},
		"skipped a key in the JWK": {jwksIs + write(t, strings.Replace(published, "[", "[{},", 1))},
	} {
		assert.Regexp(t, "\nwarning: .*"+want, h.output(t, "doctor"))
		assert.Equal(t, exitRefused, h.run(t, "", "doctor", "-strict").code, want)
	}
}

func TestDoctorFailsOnAJWKSThatDoesNotLoad(t *testing.T) {
	got := host{jwksIs + write(t, "<html>")}.run(t, "", "doctor")
	assert.Equal(t, exitFault, got.code)
	assert.Contains(t, got.stdout, "trusted_jwks_url")
	assert.Contains(t, got.stderr, "not valid JSON")
}
