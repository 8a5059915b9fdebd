package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/execauth/execauth/tiToken"
)

func parseOne(name, text string) (*policy, error) { return parsePolicy([]file{{name, []byte(text)}}) }

// Operators keep their files: never change policy-v1.json to make this pass.
func TestTheFirstPolicyFormatStillOpens(t *testing.T) {
	stored := string(must(os.ReadFile("testdata/policy-v1.json")))
	for _, text := range []string{
		stored, "\uFEFF" + strings.ReplaceAll(stored, "\n", "\r\n"),
		strings.NewReplacer("  ", "\t", "/", `\/`, "_", `\u005f`, `":`, "\"\n:").Replace(stored), // JSON that is not YAML
		must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(stored)),
	} {
		for _, name := range []string{"policy.json", "policy.yaml", "policy"} {
			p, err := parseOne(name, text)
			require.NoError(t, err)
			assert.Equal(t, tiToken.Grants{"connections": {"AIRFLOW_DB", "PROD_*"}, "variables": {"ROOT_PASSWORD", "SECRET/*"}}, p.patterns)
		}
	}
}

func TestAPolicyMayDenyNothing(t *testing.T) {
	for _, text := range []string{`{"deny": {}}`, `{"deny": {"connections": []}}`, "deny: {}", "---\ndeny:\n  connections: []\n...\n"} {
		p, err := parseOne("policy", text)
		require.NoError(t, err)
		assert.Empty(t, p.patterns[connectionKind])
	}
}

func TestPolicyFilesAddUp(t *testing.T) {
	p, err := parsePolicy([]file{
		{"a.json", []byte(`{"deny": {"connections": ["a"], "variables": ["v"]}}`)},
		{"b.yaml", []byte("deny:\n  connections: [b] # a comment\n")},
	})
	require.NoError(t, err)
	assert.Equal(t, tiToken.Grants{"connections": {"a", "b"}, "variables": {"v"}}, p.deny)
}

func TestANameInYAMLStaysText(t *testing.T) {
	names := []string{"no", "007", "0x1F", "1e3", "1.10", "1_000", "true", "2025-01-01", "12:30", ".inf", "<<", "a b", "s3://b/*"}
	p, err := parseOne("p.yaml", "deny:\n  variables:\n  - "+strings.Join(names, "\n  - ")+"\n  - 'null'\n  - \"*\"\n")
	require.NoError(t, err)
	names = append(names, "null", "*")
	assert.Equal(t, names, p.deny[variableKind])

	var printed strings.Builder
	require.NoError(t, p.print(&printed))
	again, err := parseOne("p.yaml", printed.String())
	require.NoError(t, err, printed.String())
	assert.ElementsMatch(t, names, again.deny[variableKind])
}

func TestAJSONPolicyWithASlipIsRefused(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{``, "p.json:1: the file is empty"},
		{"{\x00}\x00", "p.json:1: the text is not UTF-8"},
		{"{\"deny\":\n{\"variables\": [\"cl\xe9\"]}}", "p.json:2: the text is not UTF-8"},
		{`{"deny": {}} {"deny": {"variables": ["a"]}}`, "not JSON"},
		{"{\"deny\": {\n\"variables\": [\n\"a\",\n]}}", "p.json:3: not JSON: remove the trailing comma before ']'"},
		{"{\"deny\": {\r\n\"variables\": [],\r\n}}", "p.json:2: not JSON: remove the trailing comma before '}'"},
		{"{\"deny\": {\"variables\": [\"a\"\n\"b\"]}}", "p.json:2: not JSON: invalid character"},
		{"{\"deny\":\n{\n", "p.json:2: not JSON: unexpected end"},
		{"deny: {}", "not JSON"},
		{strings.Repeat("[", 20000), "max depth"},
		{`null`, "want an object"},
		{`{}`, "the policy is empty"},
		{`{"deny": null}`, `"deny": want an object`},
		{`{"deny": ["a"]}`, `"deny": want an object`},
		{"{\"deny\": {\n},\n\"allow\": {}}", `p.json:3: the member "allow" is not one of`},
		{`{"Deny": {}}`, `"Deny" is not one of`},
		{`{"deny": {"connection": ["a"]}}`, `"connection" is not one of`},
		{"{\"deny\": {\"variables\": [\"a\"]},\n\"deny\": {}}", `p.json:2: the member "deny" appears twice, first on line 1`},
		{`{"deny": {"variables": ["a"], "variable\u0073": []}}`, `"variables" appears twice`},
		{`{"deny": {"variables": null}}`, "is null"},
		{`{"deny": {"variables": "a"}}`, `"variables": want a list`},
		{`{"deny": {"variables": [null]}}`, "is null"},
		{`{"deny": {"variables": [7]}}`, "want a name in quotes"},
		{`{"deny": {"variables": [["a"]]}}`, "is a list"},
		{`{"deny": {"variables": [""]}}`, `pattern ""`},
		{"{\"deny\": {\"variables\": [\n\"a\",\n\"*_key\"]}}", `p.json:3: the pattern "*_key"`},
		{`{"deny": {"variables": ["key?"]}}`, `pattern "key?"`},
		{`{"deny": {"variables": ["key "]}}`, `pattern "key "`},
		{`{"deny": {"variables": ["a\tb"]}}`, "must be ASCII"},
		{`{"deny": {"variables": ["clé"]}}`, "must be ASCII"},
	} {
		_, err := parseOne("p.json", c.text)
		assert.ErrorContains(t, err, c.want, "%.60s", c.text)
	}
}

func TestAYAMLPolicyWithASlipIsRefused(t *testing.T) {
	const list = "deny:\n  variables:\n"
	for _, c := range []struct{ text, want string }{
		{"# nothing\n", "p.yaml:1: the file has only comments"},
		{"---\n", "is null"},
		{"deny:\n", `p.yaml:1: "deny": want an object`},
		{list, `p.yaml:2: "variables": want a list`},
		{"deny: {}\nvariables: [a]\n", `p.yaml:2: the member "variables" is not one of`},
		{list + "  - a\n  variables: []\n", `p.yaml:4: the member "variables" appears twice`},
		{list + "  - a\n---\ndeny: {}\n", "p.yaml:4: a second YAML document"},
		{list + "  - a\n    - b\n", `p.yaml:3: the name "a - b" runs on`},
		{list + "    [a\n    b]\n", `p.yaml:3: the name "a b" runs on`},
		{list + "  - a\n  -\n", "p.yaml:4: " + `"variables": want a name in quotes, but the value is null`},
		{list + "  - null\n", "want a name in quotes"},
		{list + "  - a: b\n", "is an object"},
		{list + "  - *\n", "in quotes"},
		{list + "  - *_key\n", "p.yaml:3: not YAML"},
		{list + "  - &a b\n", "p.yaml:3: a policy has no anchors"},
		{list + "  - !a b\n", "p.yaml:3: a policy has no tags"},
		{list + "  - !!binary YQ==\n", "p.yaml:3: a policy has no tags"},
		{list + "  - >-\n    a\n    b\n", "p.yaml:3: a policy has no blocks"},
		{list + "\t- a\n", "p.yaml:3: not YAML"},
		{list + "  - a\x01\n", "p.yaml:3: not YAML"},
		{list + "  - 'a\n", "from line 3"},
		{"deny:\n  <<: {variables: [a]}\n", `p.yaml:2: the member "<<"`},
	} {
		_, err := parseOne("p.yaml", c.text)
		assert.ErrorContains(t, err, c.want, c.text)
	}
}

func TestALargePolicyLoads(t *testing.T) {
	var text strings.Builder
	text.WriteString("deny:\n  variables:\n")
	for i := range 10_000 {
		fmt.Fprintf(&text, "  - v%d_%s\n", i, strings.Repeat("x", 1000))
	}
	name := filepath.Join(t.TempDir(), "large.yaml")
	require.NoError(t, os.WriteFile(name, []byte(text.String()), 0o600))
	p, err := newFollowed("policy", []string{name}, parsePolicy)
	require.NoError(t, err)
	assert.Len(t, p.current().deny[variableKind], 10_000)
}

func TestABadPolicyFileIsNeverTakenAsEmpty(t *testing.T) {
	dir := t.TempDir()
	bad, huge := filepath.Join(dir, "bad.json"), filepath.Join(dir, "huge.json")
	require.NoError(t, os.WriteFile(bad, []byte("{}"), 0o600))
	require.NoError(t, os.WriteFile(huge, []byte(`{"deny": {}}`+strings.Repeat(" ", maxFileSize)), 0o600))
	for _, path := range []string{bad, huge, dir, filepath.Join(dir, "missing.json")} {
		_, err := newFollowed("policy", []string{"testdata/policy-v1.json", path}, parsePolicy)
		assert.ErrorContains(t, err, path)
	}
}
