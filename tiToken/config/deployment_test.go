package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	auth      = "AIRFLOW__API_AUTH__"
	secretVar = auth + "JWT_SECRET="
	// hidden is a secret that no output may hold.
	hidden = "Zq7hiddenKx93mWv"
	// withSecret starts a file that has all it needs.
	withSecret = "[api_auth]\njwt_secret = " + hidden + "\n"
)

// A deployment is the text of airflow.cfg, and variables.
type deployment struct {
	file string
	env  []string
}

func file(text string, env ...string) deployment { return deployment{text, env} }
func env(env ...string) deployment               { return deployment{env: env} }

func (d deployment) options(t *testing.T) config.Options {
	t.Helper()
	return config.Options{
		File:    write(t, "airflow.cfg", []byte(d.file)),
		Environ: append([]string{"HOME=/home/ada"}, d.env...),
		Logger:  testkit.Quiet,
	}
}

func (d deployment) load(t *testing.T) *config.Settings {
	t.Helper()
	return load(t, d.options(t))
}

// load returns good settings, in which hidden is nowhere to be seen.
func load(t *testing.T, opts config.Options) *config.Settings {
	t.Helper()
	var log testkit.Log
	opts.Logger = log.Logger()
	s, err := config.Load(t.Context(), opts)
	require.NoError(t, err)
	s.Close()
	assertHidden(t, testkit.Printed(s)+testkit.Printed(*s)+log.String())
	return s
}

// refusal returns the message for bad settings, in which hidden is nowhere to be seen.
func refusal(t *testing.T, opts config.Options) string {
	t.Helper()
	var log testkit.Log
	opts.Logger = log.Logger()
	s, err := config.Load(t.Context(), opts)
	require.Error(t, err)
	assert.Nil(t, s)
	assertHidden(t, testkit.Printed(err)+log.String())
	return err.Error()
}

func assertHidden(t *testing.T, output string) {
	t.Helper()
	for _, spelling := range testkit.Spellings(hidden) {
		assert.NotContains(t, output, spelling)
	}
}

func assertSecret(t *testing.T, want string, s *config.Settings) {
	t.Helper()
	fingerprint := testkit.Must(keys.Secret([]byte(want))).Fingerprint()
	assert.Equal(t, fingerprint, s.Execution.Key.SigningKey().Fingerprint(), "the secret is not %q", want)
	assert.Same(t, s.Execution.Key, s.REST.Key)
}

// assertWarning checks that a warning holds want, or if want is empty that there is none.
func assertWarning(t *testing.T, want string, s *config.Settings) {
	t.Helper()
	if want == "" {
		assert.Empty(t, s.Warnings)
	}
	assert.Contains(t, strings.Join(s.Warnings, "\n"), want)
}

func write(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}
