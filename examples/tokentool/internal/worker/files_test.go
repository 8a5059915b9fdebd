//go:build unix

package worker_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAMountedCredentialIsFoundAndNotRead(t *testing.T) {
	for _, path := range []string{"/var/run/secrets/kubernetes.io/serviceaccount/token", "/var/run/docker.sock"} {
		h := soundHost(t, "")
		write(t, filepath.Join(h.Root, path), hidden)
		check(t.Context(), t, h, "warning: "+path)
	}
}

func TestCodeThatATaskCanChangeCountsOnAVolume(t *testing.T) {
	plugins := t.TempDir()
	h := soundHost(t, "", "AIRFLOW__CORE__PLUGINS_FOLDER="+plugins)
	assert.NotContains(t, check(t.Context(), t, h), "dags_folder", "there is no such folder yet")

	write(t, filepath.Join(h.Root, "dags", "etl.py"), "")
	assert.Contains(t, check(t.Context(), t, h), "note: [core] dags_folder (default)")

	h.Root = "/dev" // which is always another volume than the folders' own
	check(t.Context(), t, h, "warning: [core] dags_folder (default)", "warning: [core] plugins_folder (AIRFLOW__CORE__PLUGINS_FOLDER)")
}
