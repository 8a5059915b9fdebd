package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

// Operators keep their files: never change policy-v1.json to make this pass.
func TestTheFirstPolicyFormatStillOpens(t *testing.T) {
	stored := string(must(os.ReadFile("testdata/policy-v1.json")))
	for _, text := range []string{stored, "\uFEFF" + strings.ReplaceAll(stored, "\n", "\r\n")} {
		p, err := parsePolicy([]byte(text))
		require.NoError(t, err)
		assert.Equal(t, tiToken.Grants{"connections": {"AIRFLOW_DB", "PROD_*"}, "variables": {"ROOT_PASSWORD", "SECRET/*"}}, p.patterns)
	}
}

func TestAPolicyMayDenyNothing(t *testing.T) {
	for _, text := range []string{`{"deny": {}}`, `{"deny": {"connections": []}}`} {
		p, err := parsePolicy([]byte(text))
		require.NoError(t, err)
		assert.Empty(t, p.patterns[connectionKind])
	}
}

func TestAPolicyWithASlipIsRefused(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{``, "not JSON"},
		{"\xff\xfe{\x00}\x00", "not JSON in UTF-8"},
		{`{"deny": {}} {"deny": {"variables": ["a"]}}`, "not JSON"},
		{`{"deny": {"variables": ["a",]}}`, "not JSON"},
		{`null`, "want an object"},
		{`{}`, `"deny": want an object`},
		{`{"deny": null}`, `"deny": want an object`},
		{`{"deny": ["a"]}`, `"deny": want an object`},
		{`{"deny": {}, "allow": {}}`, `"allow" is not one of`},
		{`{"Deny": {}}`, `"Deny" is not one of`},
		{`{"deny": {"connection": ["a"]}}`, `"connection" is not one of`},
		{`{"deny": {"variables": ["a"]}, "deny": {}}`, `"deny" appears twice`},
		{`{"deny": {"variables": ["a"], "variable\u0073": []}}`, `"variables" appears twice`},
		{`{"deny": {"variables": null}}`, "is null"},
		{`{"deny": {"variables": "a"}}`, "lists of strings"},
		{`{"deny": {"variables": [null]}}`, `pattern ""`},
		{`{"deny": {"variables": ["*_key"]}}`, `pattern "*_key"`},
		{`{"deny": {"variables": ["key?"]}}`, `pattern "key?"`},
		{`{"deny": {"variables": ["key "]}}`, `pattern "key "`},
		{`{"deny": {"variables": ["a\tb"]}}`, "must be ASCII"},
		{`{"deny": {"variables": ["clé"]}}`, "must be ASCII"},
		{`{"deny": {}}` + strings.Repeat(" ", maxPolicySize), "larger than 4 MiB"},
	} {
		_, err := parsePolicy([]byte(c.text))
		assert.ErrorContains(t, err, c.want, "%.60s", c.text)
	}
}

func TestABadPolicyFileIsNeverTakenAsEmpty(t *testing.T) {
	dir := t.TempDir()
	bad := filepath.Join(dir, "bad.json")
	require.NoError(t, os.WriteFile(bad, []byte("{}"), 0o600))
	for _, path := range []string{bad, dir, filepath.Join(dir, "missing.json")} {
		_, err := loadPolicy(path)
		assert.ErrorContains(t, err, path)
	}
}
