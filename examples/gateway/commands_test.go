package main

import (
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

const sampleLog, samplePolicy = "testdata/review/gateway.log", "testdata/review/policy.yaml"

func TestTheRecordAloneTeachesAPolicy(t *testing.T) {
	t.Setenv("AIRFLOW__LOGGING__REMOTE_LOG_CONN_ID", "s3_logs")
	t.Setenv("AIRFLOW__COMMON_IO__XCOM_OBJECTSTORAGE_PATH", "s3://lake@bucket/xcoms")
	r := newSealedRig(t, options{reportOnly: true}, "deny: {}")
	t.Setenv("AIRFLOW__LOGGING__REMOTE_LOG_CONN_ID", "where_it_learns")

	early := r.tokens.Token(tiToken.Claims{Subject: idA}) // It began before sealing, is rescheduled, and starts again.
	r.expect(true, early, "GET /connections/private", setState+`{"state": "up_for_reschedule"}`)
	r.expect(true, r.tokens.Token(tiToken.Claims{Subject: idA}), "GET /connections/before_run")
	r.expect(true, r.start(), "GET /connections/s3_logs", "GET /connections/pg", "GET /connections/pg")

	var record string
	for line := range strings.Lines(r.log.String()) {
		if strings.Contains(line, `"msg":"dag use"`) {
			record += line
		}
	}
	assert.Equal(t, 1, strings.Count(record, `"pg"`))
	learnt, _, err := learnFrom(t, record)
	require.NoError(t, err)
	assert.YAMLEq(t, `{check_triggers: true, shared: {"connections:read": [before_run, lake, s3_logs, where_it_learns]}, dags: {etl: {grants: {"connections:read": [pg]}}}}`, learnt)
	assert.Contains(t, learnt, "\n    # bundle: main\n")
}

func TestAnAuditorNeedsNoKeyAndNoSettings(t *testing.T) {
	t.Setenv("AIRFLOW_CONFIG", "absent.cfg")
	page := filepath.Join(t.TempDir(), "review.html")
	for want, args := range map[string][]string{
		"against 94 lines about 6 Dags": {"-review", sampleLog, sampleLog, "-policy", samplePolicy, "-html", page},
		samplePolicy + ":36":            {"-policy", samplePolicy, "-who", "hr_db"},
		"# bundle: finance":             {"-learn", sampleLog},
	} {
		var stdout strings.Builder
		require.NoError(t, run(t.Context(), parseFlags(args), &stdout, silent))
		assert.Contains(t, stdout.String(), want)
	}
	assert.Contains(t, string(must(os.ReadFile(page))), "legacy_erp")
}

func TestACommandThatMakesNoSenseIsRefused(t *testing.T) {
	log := filepath.Join(t.TempDir(), "gateway.log")
	require.NoError(t, os.WriteFile(log, must(os.ReadFile(sampleLog)), 0o600))
	for want, args := range map[string][]string{
		"-html needs -review":                           {"-html", "review.html"},
		"-strict needs -review":                         {"-strict", "-learn", log},
		"-review: -strict: the policy lacks 4 grants":   {"-review", log, "-strict", "-policy", filepath.Dir(samplePolicy)},
		"give their folder, as -policy testdata/review": {"-review", log, "-policy", samplePolicy, samplePolicy},
		"policy-v1.json is a policy file":               {"-learn", log, "-policy", samplePolicy, "testdata/policy-v1.json"},
		"each -policy takes one path":                   {"-upstream", "http://127.0.0.1:1", "-policy", samplePolicy, samplePolicy},
		"-who needs -policy":                            {"-who", "pg"},
		"give only one of":                              {"-learn", log, "-review", log},
		"-html would overwrite":                         {"-review", log, "-html", log},
		"-review: absent.log: no such file":             {"-review", log, "absent.log"},
		"is a directory":                                {"-review", "testdata"},
	} {
		assert.ErrorContains(t, run(t.Context(), parseFlags(args), io.Discard, silent), want)
	}
}

func TestEachLoadOfAPolicyRepeatsItsWarningsAndWhatItSkipped(t *testing.T) {
	dir := t.TempDir()
	for name, text := range map[string]string{"a.yaml": "deny:\n  connections: [pg prod_db]", "b.yaml.txt": "", ".gitignore": ""} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	var text logBuffer
	log := slog.New(slog.NewTextHandler(&text, nil))
	require.NoError(t, must(parseFlags([]string{"-policy", dir}).followPolicy(log)).Reload())
	require.NoError(t, run(t.Context(), parseFlags([]string{"-policy", dir, "-routes"}), io.Discard, log))
	assert.Equal(t, 3, strings.Count(text.String(), `a.yaml:2: \"pg prod_db\" is read as one name`))
	assert.Equal(t, 3, strings.Count(text.String(), `1 skipped, such as [\"b.yaml.txt\"]`))
}

func TestTheXComBackendsConnectionIsTheUserOfItsURL(t *testing.T) {
	const unknown = "unknown"
	for url, want := range map[string]string{
		"": "", "/var/xcoms": "", "file:///var/xcoms": "", "s3://lake@bucket/a@b": "lake", "s3://bucket/a@b": unknown, "s3://key:hunter2@bucket": unknown,
	} {
		t.Setenv("AIRFLOW__COMMON_IO__XCOM_OBJECTSTORAGE_PATH", url)
		got, err := xcomBackendConnection()
		if err != nil {
			got = unknown
			assert.NotContains(t, err.Error(), "hunter2")
		}
		assert.Equal(t, want, got, url)
	}
}
