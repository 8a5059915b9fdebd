package policy_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
)

func folderOf(t testing.TB, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		require.NoError(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o750))
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	return dir
}

func TestAFolderGivesThePolicyFilesDirectlyInIt(t *testing.T) {
	denies := func(name string) string { return `{"deny": {"variables": ["` + name + `"]}}` }
	dir := folderOf(t, map[string]string{
		"b.yml": denies("b"), "a.yaml": denies("a"), "c.JSON": denies("c"), "README.md": "#", "a.yaml.tmp": "[",
		"old/d.yaml": denies("d"), "..data/e.yaml": denies("e"),
	})
	require.NoError(t, os.Symlink("..data/e.yaml", filepath.Join(dir, "e.yaml")))
	assert.Equal(t, []string{"a", "b", "c", "e", "d"}, patterns(testkit.Must(policy.Load(dir, filepath.Join(dir, "old/d.yaml"))))["variables"])
	assert.Equal(t, []string{dir + `: only the .yaml, .yml and .json files directly in a folder are read; 3 skipped, such as ["README.md" "a.yaml.tmp" "old"]`},
		testkit.Must(policy.Load(dir)).Warnings())

	require.NoError(t, os.Remove(filepath.Join(dir, "..data/e.yaml")))
	_, err := policy.Load(dir)
	assert.ErrorContains(t, err, "e.yaml: no such file")

	_, err = policy.Load(folderOf(t, map[string]string{"README.md": "#", "old/d.yaml": denies("d")}))
	assert.ErrorContains(t, err, "has no .yaml, .yml or .json file")
	_, err = policy.Load(folderOf(t, map[string]string{"team.yaml/d.yaml": denies("d")}))
	assert.ErrorContains(t, err, "team.yaml is named like a policy file, but is not a regular file")
}

func TestADocumentWithNoContentIsIgnored(t *testing.T) {
	const deny = "deny: {variables: [a]}\n"
	for _, text := range []string{deny + "---", deny + "---\n# the end\n---\n", "---\n---\n" + deny} {
		assert.Equal(t, []string{"a"}, patterns(parse(t, text))["variables"], text)
	}
	for _, text := range []string{deny + "---\n---\n" + deny, deny + "--- null", deny + "--- ''"} {
		_, err := parseOne("p.yaml", text)
		assert.ErrorContains(t, err, "a second YAML document", text)
	}
}

func TestACompressedPolicyIsNamedAsSuch(t *testing.T) {
	_, err := parseOne("p.yaml", "\x1f\x8b\x08\x00")
	assert.EqualError(t, err, "p.yaml: the file is compressed with gzip; unpack it first")
}

func TestAnyFileTurnsTheCheckOfTriggersOn(t *testing.T) {
	assert.True(t, parseAll("check_triggers: true", "check_triggers: false").ChecksTriggers())
	assert.True(t, parseAll(`{"check_triggers": true}`).ChecksTriggers())
	assert.False(t, parseAll("check_triggers: false").ChecksTriggers())
	assert.Empty(t, parseAll("check_triggers: true").Entries())
	assert.ErrorContains(t, parseAll("check_triggers: true").CheckDenyOnly(), "check_triggers")
	for _, value := range []string{"yes", "1", "''", "[true]"} {
		_, err := parseOne("p.yaml", "deny: {}\ncheck_triggers: "+value)
		assert.ErrorContains(t, err, "true or false", value)
		assert.ErrorContains(t, err, "p.yaml:2: ", value)
	}
}

func TestWhatProtectsLessThanItSeemsDrawsAWarning(t *testing.T) {
	const defers = "dags:\n  etl: {grants: {\"triggers:defer\": [m.T]}}\n"
	for text, want := range map[string]string{
		"deny: {connections: [pg prod_db]}":           `0.yaml:1: "pg prod_db" is read as one name`,
		"reserve:\n  connections:\n  - pg, prod_db":   `0.yaml:3: "pg, prod_db" is read as one name`,
		"deny:\n  variables:\n  - a\n  - b;c":         `0.yaml:4: "b;c"`,
		"deny: {variables: [a b]}":                    `"a b"`,
		`{"deny": {"connections": ["pg prod_db"]}}`:   `"pg prod_db"`,
		`deny: {variables: ["a b"], connections: []}`: "",
		"dags: {ｅｔｌ: {workers: [w1]}}":                `0.yaml:1: "ｅｔｌ" has full-width letters`,
		defers:                                        `0.yaml:2: a granted trigger may use any connection`,
		defers + "check_triggers: true":               "",
	} {
		warnings := strings.Join(parseAll(text).Warnings(), "\n")
		assert.Contains(t, warnings, want, text)
		assert.Equal(t, want == "", warnings == "", text)
	}
}

// teamFiles spreads Dags over files. Each file also denies, reserves and shares some names.
func teamFiles(files, dags int) map[string]string {
	texts := map[string]string{}
	for f := range files {
		var text strings.Builder
		fmt.Fprintf(&text, "deny: {connections: [root_%d]}\nreserve: {connections: [\"team%[1]d_*\"]}\nshared: {\"variables:read\": [common_%[1]d]}\ndags:\n", f)
		for d := f; d < dags; d += files {
			fmt.Fprintf(&text, "  dag%d:\n    grants:\n      \"connections:read\":\n        - warehouse\n        - team%d_db\n      \"variables:read\":\n        - region\n        - key_%[1]d\n", d, f)
		}
		texts[fmt.Sprintf("team%d.yaml", f)] = text.String()
	}
	return texts
}

func BenchmarkFolder(b *testing.B) {
	for _, files := range []int{1, 1000} {
		dir := folderOf(b, teamFiles(files, 10_000))
		b.Run(fmt.Sprintf("load/files=%d", files), func(b *testing.B) {
			for b.Loop() {
				testkit.Must(policy.Load(dir))
			}
		})
		p, caller := testkit.Must(policy.Load(dir)), policy.Caller{DagID: "dag5000"}
		for _, name := range []string{"warehouse", "team0_db"} {
			b.Run(fmt.Sprintf("check/%s/files=%d", name, files), func(b *testing.B) {
				for b.Loop() {
					if p.CheckWorker(caller, nil) != nil || p.Check(caller, policy.Access{Kind: "connections:read", Name: name}) != nil {
						b.Fatal("refused")
					}
				}
			})
		}
	}
}
