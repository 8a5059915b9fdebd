package config_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken/config"
)

func TestTheXComBackendsConnectionIsTheUserOfItsURL(t *testing.T) {
	const unknown = "unknown"
	for url, want := range map[string]string{
		"": "", "/var/xcoms": "", "file:///var/xcoms": "", "s3://lake@bucket/a@b": "lake", "s3://bucket/a@b": unknown, "s3://key:hunter2@bucket": unknown,
	} {
		file, empty := filepath.Join(t.TempDir(), "airflow.cfg"), filepath.Join(t.TempDir(), "airflow.cfg")
		require.NoError(t, os.WriteFile(file, []byte("[common.io]\nxcom_objectstorage_path = "+url), 0o600))
		require.NoError(t, os.WriteFile(empty, nil, 0o600))
		for _, opts := range []config.Options{{File: file, Environ: []string{}}, {File: empty, Environ: []string{"AIRFLOW__COMMON_IO__XCOM_OBJECTSTORAGE_PATH=" + url}}} {
			got, err := config.XComBackendConnID(opts)
			if err != nil {
				got = unknown
				assert.NotContains(t, err.Error(), "hunter2")
			}
			assert.Equal(t, want, got, url)
		}
	}
}
