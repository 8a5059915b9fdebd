package config_test

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

// FuzzFile checks that any file is refused or gives settings that work, and that the secret stays hidden.
func FuzzFile(f *testing.F) {
	for _, seed := range []string{
		"[api_auth]\njwt_issuer = a, b\njwt_leeway: 1_0\njwt_algorithm = HS256,HS512\njwt_kid = ~/$A${B}\n",
		"[DEFAULT]\nx = %%\n[execution_api]\njwt_audience = %(x)s,\n\n # note\n  b\njwt_expiration_time = 6e2\n",
		"[API_AUTH]\r\nJWT_SECRET_FILE = a\r\n jwks_url = b\r\n[scheduler]\r\ntask_queued_timeout = 1.5",
		"\ufeff[api]\nbase_url = https://a:b@c/d?e\njwt_audience = é\n[webserver]\nbase_url =",
		"[core]\njwt_\u017fecret = a\njwt_\u212aid = b", // Letters that fold to "s" and "k".
		"\xff\xfe[\x00a\x00]\x00",
	} {
		f.Add([]byte(seed))
	}
	opts := config.Options{
		File: filepath.Join(f.TempDir(), "airflow.cfg"),
		// These win over the file, so no input can run a command, read a path or fetch a URL.
		Environ: []string{secretVar + testkit.Secret, pathVar, jwksVar, "HOME=/home/ada", "A=$B$B", "B=b", "LOOP=$LOOP$LOOP"},
		Logger:  testkit.Quiet,
	}

	f.Fuzz(func(t *testing.T, data []byte) {
		require.NoError(t, os.WriteFile(opts.File, data, 0o600))
		s, err := config.Load(t.Context(), opts)
		if err != nil {
			require.NotContains(t, err.Error(), testkit.Secret)
			return
		}
		defer s.Close()
		require.NotContains(t, fmt.Sprintf("%+v", s), testkit.Secret)
		for _, cfg := range []tiToken.Config{s.Execution, s.REST} {
			require.NotZero(t, cfg.Lifetime)
			require.NotZero(t, cfg.Leeway)
			require.NotEmpty(t, cfg.Audience)
			_, err := tiToken.NewGenerator(cfg)
			require.NoError(t, err)
		}
	})
}
