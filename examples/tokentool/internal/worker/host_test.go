package worker_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/tokentool/internal/worker"
	"github.com/execauth/execauth/tiToken/config"
)

// hidden is in every secret of these tests, and must be in no report.
const hidden = "s3cr3t"

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t *testing.T, path, content string) string {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func address(url string) *worker.Address { return new(must(worker.ParseAddress(url))) }

// soundHost returns a worker that passes, until the text of its airflow.cfg or its variables say otherwise.
// Its root is its AIRFLOW_HOME too.
func soundHost(t *testing.T, file string, variables ...string) worker.Host {
	t.Helper()
	root := t.TempDir()
	write(t, filepath.Join(root, "airflow.cfg"), file)
	environ := append([]string{"AIRFLOW_HOME=" + root, "PATH=" + os.Getenv("PATH"), apiIs + serve(t, gateway()) + "/execution/"}, variables...)
	return worker.Host{
		Settings: read(environ), Environ: environ, Root: root,
		Airflow: []worker.Address{*address(serve(t, onlyUI))},
	}
}

func read(environ []string) *config.Sources {
	return must(config.Read(config.Options{Environ: environ, Logger: slog.New(slog.DiscardHandler)}))
}

// check returns the printed report, and requires that exactly these findings count against the host, as "LEVEL: SUBJECT".
func check(ctx context.Context, t *testing.T, h worker.Host, want ...string) string {
	t.Helper()
	report := h.Check(ctx)
	var got []string
	for _, f := range slices.DeleteFunc(slices.Clone(report), func(f worker.Finding) bool { return f.Level == worker.Note || f.Level == worker.OK }) {
		got = append(got, fmt.Sprintf("%s: %s", f.Level, strings.ReplaceAll(f.Subject, h.Root+"/airflow.cfg", "airflow.cfg")))
	}
	var text strings.Builder
	require.NoError(t, report.Print(&text))
	assert.ElementsMatch(t, want, got, text.String())
	assert.Equal(t, len(want) == 0, report.Passed())
	assert.NotContains(t, text.String(), hidden)
	return text.String()
}
