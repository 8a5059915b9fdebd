package config_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken/config"
)

func TestTheRemoteLogConnectionIsReadWithNoKey(t *testing.T) {
	for name, tc := range map[string]struct{ file, variable, want, fault string }{
		"not set":                {},
		"file":                   {file: "[api_auth]\njwt_secret_cmd = false\n[logging]\nremote_log_conn_id = s3_logs", want: "s3_logs"},
		"variable over the file": {file: "[logging]\nremote_log_conn_id = s3_logs", variable: "AIRFLOW__LOGGING__REMOTE_LOG_CONN_ID=gcs", want: "gcs"},
		"unreadable":             {file: "[logging]\nremote_log_conn_id = 5%", fault: "[logging] remote_log_conn_id"},
	} {
		t.Run(name, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "airflow.cfg")
			require.NoError(t, os.WriteFile(path, []byte(tc.file), 0o600))
			got, err := config.RemoteLogConnID(config.Options{File: path, Environ: []string{tc.variable}})
			assert.Equal(t, tc.want, got)
			if tc.fault == "" {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, tc.fault)
			}
		})
	}
}
