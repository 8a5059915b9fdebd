package policy_test

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
)

func parseOne(name, text string) (*policy.Policy, error) {
	return policy.Parse(policy.File{Name: name, Data: []byte(text)})
}

func parse(t *testing.T, text string) *policy.Policy {
	t.Helper()
	p, err := parseOne("p.yaml", text)
	require.NoError(t, err)
	return p
}

// patterns returns those of every entry, by kind.
func patterns(p *policy.Policy) map[string][]string {
	byKind := map[string][]string{}
	for _, e := range p.Entries() {
		for _, rule := range e.Rules {
			byKind[rule.Kind] = append(byKind[rule.Kind], rule.Pattern)
		}
	}
	return byKind
}

// Operators keep their files: never change policy-v1.json to make this pass.
func TestTheFirstPolicyFormatStillOpens(t *testing.T) {
	stored := string(testkit.Must(os.ReadFile("testdata/policy-v1.json")))
	for _, text := range []string{
		stored, "\uFEFF" + strings.ReplaceAll(stored, "\n", "\r\n"),
		strings.NewReplacer("  ", "\t", "/", `\/`, "_", `\u005f`, `":`, "\"\n:").Replace(stored), // JSON that is not YAML
		string(testkit.Must(binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+stored))))),
	} {
		for _, name := range []string{"policy.json", "policy.yaml", "policy"} {
			p, err := parseOne(name, text)
			require.NoError(t, err)
			assert.Equal(t, map[string][]string{"connections": {"airflow_db", "prod_*"}, "variables": {"root_password", "secret/*"}}, patterns(p))
		}
	}
}

func TestAPolicyMayDenyNothing(t *testing.T) {
	for _, text := range []string{`{"deny": {}}`, `{"deny": {"connections": []}}`, "deny: {}", "---\ndeny:\n  connections: []\n...\n"} {
		p, err := parseOne("policy", text)
		require.NoError(t, err)
		assert.NoError(t, p.CheckDeny(policy.Access{Kind: "connections:read", Name: "région"}))
		assert.NoError(t, p.CheckDenyOnly())
	}
}

func TestEntriesKeepTheirFileAndLine(t *testing.T) {
	p, err := policy.Parse(
		policy.File{Name: "a.json", Data: []byte("{\n\"deny\": {\"connections\": [\n\"a\"]}}")},
		policy.File{Name: "b.yaml", Data: []byte(`dags:
  etl:
    bundle: main # a comment
    workers: [w1]
    report_only_until: 2027-01-31
    grants:
      "xcoms:read": [x]
callbacks:
  "connections:read":
    - pager
`)})
	require.NoError(t, err)
	want := []policy.Entry{
		{File: "a.json", Line: 2, Section: "deny", Rules: []policy.Rule{{Kind: "connections", Pattern: "a", Line: 3}}},
		{
			File: "b.yaml", Line: 2, Section: "dags", Dag: "etl", Bundle: "main", Workers: []string{"w1"},
			ReportOnlyUntil: time.Date(2027, time.February, 1, 0, 0, 0, 0, time.UTC), Rules: []policy.Rule{{Kind: "xcoms:read", Pattern: "x", Line: 7}},
		},
		{File: "b.yaml", Line: 8, Section: "callbacks", Rules: []policy.Rule{{Kind: "connections:read", Pattern: "pager", Line: 10}}},
	}
	assert.Equal(t, want, p.Entries())
	p.Entries()[1].Workers[0] = "changed"
	assert.Equal(t, want, p.Entries(), "the entries are copies")
}

func TestEverySectionButDenyNeedsCallers(t *testing.T) {
	for _, section := range []string{"shared", "callbacks", "dags"} {
		assert.EqualError(t, parse(t, "deny: {}\n"+section+": {}").CheckDenyOnly(), `p.yaml:2: the policy has the section "`+section+`"`)
	}
}

func TestANameInYAMLStaysText(t *testing.T) {
	names := []string{"no", "007", "7", "0x1F", "1e3", "1.10", "1_000", "true", "2025-01-01", "12:30", ".inf", "<<", "a b", "s3://b/*"}
	p := parse(t, "deny:\n  variables:\n  - "+strings.Join(names, "\n  - ")+"\n  - 'null'\n  - \"*\"\n")
	assert.Equal(t, append(names, "null", "*"), patterns(p)["variables"])

	var ids []string
	for _, e := range parse(t, "dags:\n  "+strings.Join(names, ": {}\n  ")+": {}").Entries() {
		ids = append(ids, e.Dag)
	}
	assert.Equal(t, names, ids)
}

func TestAliasesAreReadWithinABound(t *testing.T) {
	generated := func(dags, names int) string { // as PyYAML writes a list that Dags share
		var text strings.Builder
		text.WriteString("dags:\n  first: &entry\n    grants:\n      connections:read: &id001\n" + strings.Repeat("      - pg\n", names) + "  copy: *entry\n")
		for i := range dags {
			fmt.Fprintf(&text, "  dag%d:\n    grants:\n      connections:read: *id001\n", i)
		}
		return text.String()
	}
	p := parse(t, generated(2000, 20))
	for _, dag := range []string{"first", "copy", "dag1999"} {
		assert.NoError(t, p.Check(policy.Caller{DagID: dag}, policy.Access{Kind: "connections:read", Name: "pg"}))
	}
	_, err := parseOne("p.yaml", generated(1001, 1000))
	assert.ErrorContains(t, err, "aliases expand to more than 1000000 values")
}

func TestAJSONPolicyWithASlipIsRefused(t *testing.T) {
	for _, c := range []struct{ text, want string }{
		{``, "p.json:1: the file is empty"},
		{"{}\x00", "p.json:1: the text is not UTF-8"},
		{"{\"deny\":\n{\"variables\": [\"cl\xe9\"]}}", "p.json:2: the text is not UTF-8"},
		{`{"deny": {}} {"deny": {"variables": ["a"]}}`, "not JSON"},
		{"{\"deny\": {\n\"variables\": [\n\"a\",\n]}}", "p.json:3: not JSON: remove the trailing comma before ']'"},
		{"{\"deny\": {\r\n\"variables\": [],\r\n}}", "p.json:2: not JSON: remove the trailing comma before '}'"},
		{"{\"deny\": {\"variables\": [\"a\"\n\"b\"]}}", "p.json:2: not JSON: invalid character"},
		{"{\"deny\":\n{\n", "p.json:2: not JSON: unexpected end"},
		{"deny: {}", "not JSON"},
		{strings.Repeat("[", 20000), "max depth"},
		{`null`, "is null"},
		{`{}`, "the policy is empty"},
		{`{"deny": null}`, "is null"},
		{`{"deny": ["a"]}`, "want an object, but the value is a list"},
		{"{\"deny\": {\n},\n\"allow\": {}}", `p.json:3: the member "allow" is not one of`},
		{`{"Deny": {}}`, `"Deny" is not one of`},
		{`{"deny": {"connection": ["a"]}}`, `"connection" is not one of`},
		{"{\"deny\": {\"variables\": [\"a\"]},\n\"deny\": {}}", `p.json:2: the member "deny" appears twice, first on line 1`},
		{`{"deny": {"variables": ["a"], "variable\u0073": []}}`, `"variables" appears twice`},
		{`{"deny": {"variables": null}}`, "is null"},
		{`{"deny": {"variables": "a"}}`, `want a list, but the value is "a"`},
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
		{"---\n", "only comments"},
		{"deny:\n", "p.yaml:1: the value is null"},
		{list, "p.yaml:2: the value is null"},
		{"deny: {}\nvariables: [a]\n", `p.yaml:2: the member "variables" is not one of`},
		{list + "  - a\n  variables: []\n", `p.yaml:4: the member "variables" appears twice`},
		{list + "  - a\n---\ndeny: {}\n", "p.yaml:4: a second YAML document"},
		{list + "  - a\n    - b\n", `p.yaml:3: the name "a - b" runs on`},
		{list + "    [a\n    b]\n", `p.yaml:3: the name "a b" runs on`},
		{list + "  - a\n  -\n", "p.yaml:4: the value is null"},
		{list + "  - null\n", `"null" for that name`},
		{list + "  - a: b\n", "is an object"},
		{list + "  - *\n", "in quotes"},
		{list + "  - *_key\n", "p.yaml:3: not YAML"},
		{list + "  - &a b\n", "p.yaml:3: only a list or an object may have an anchor"},
		{list + "  - !a b\n", "p.yaml:3: a policy has no tags"},
		{list + "  - !!binary YQ==\n", "p.yaml:3: a policy has no tags"},
		{list + "  - >-\n    a\n    b\n", "p.yaml:3: a policy has no blocks"},
		{list + "\t- a\n", "p.yaml:3: the line is indented with a tab"},
		{list + "  - a\x01\n", "p.yaml:3: not YAML"},
		{list + "  - 'a\n", "from line 3"},
		{"deny:\n\tvariables: [a]\n", "p.yaml:2: the line is indented with a tab"},
		{"deny:\n\u00a0\u00a0variables: [a]\n", "p.yaml:2: the line is indented with a no-break space"},
		{"dags:\n \u00a0etl: {}\n", "p.yaml:2: the line is indented with a no-break space"},
		{"shared: {xcoms:read: [a,\u00a0b]}", "p.yaml:1: a no-break space stands before a name"},
		{"dags:\n  etl:\n    bundle:\u00a0main\n    grants: {}", "p.yaml:3: the line has a no-break space"},
		{list + "  -\u00a0a\n", "p.yaml:3: the line has a no-break space"},
		{"```yaml\ndeny: {}\n```\n", "p.yaml:1: the line is a Markdown fence"},
		{"deny: &a {variables: *a}", "nested deeper"},
		{"dags:\n  a: &a {}\n  b:\n    <<: *a", `p.yaml:4: the member "<<"`},
		{"dags:\n  etl:\n    grant: {}", `p.yaml:3: the member "grant" is not one of ["bundle" "workers" "report_only_until" "grants"]`},
		{"dags:\n  etl:\n    grants:\n      connections: [pg]", `p.yaml:4: the member "connections" is not one of`},
		{"shared:\n  xcoms:read: [a*b]", `p.yaml:2: the pattern "a*b"`},
		{"dags:\n  e*l: {}", `p.yaml:2: the pattern "e*l"`},
		{"dags:\n  [etl]: {}", "p.yaml:2: want a name in quotes"},
		{"dags:\n  etl:\n    bundle: ''", "p.yaml:3: the bundle must be an exact name"},
		{"dags:\n  etl: {}\n  etl: {}", `p.yaml:3: the member "etl" appears twice`},
		{"dags:\n  etl:", "p.yaml:2: the value is null"},
		{"dags:\n  etl:\n    workers: []", `p.yaml:3: "workers" is empty`},
		{"dags:\n  etl:\n    workers: w1", "p.yaml:3: want a list"},
		{"dags:\n  etl:\n    workers: ['*.corp']", `p.yaml:3: the pattern "*.corp"`},
		{"dags:\n  etl:\n    report_only_until: true", `p.yaml:3: report_only_until is "true"; write a date`},
		{"dags:\n  etl:\n    report_only_until: 01/02/2027", "p.yaml:3: report_only_until is"},
		{"dags:\n  etl:\n    report_only_until: 2027-02-30", "p.yaml:3: report_only_until is"},
		{"dags:\n  etl:\n    report_only_until: 2027-01-31T18:00:00", "p.yaml:3: report_only_until is"},
		{"deny:\n  <<: [a]\n", `p.yaml:2: the member "<<"`},
	} {
		_, err := parseOne("p.yaml", c.text)
		assert.ErrorContains(t, err, c.want, c.text)
	}
}

func TestALargePolicyLoads(t *testing.T) {
	var text strings.Builder
	text.WriteString("dags:\n")
	for i := range 10_000 {
		fmt.Fprintf(&text, "  dag%d: {grants: {variables:read: [%s]}}\n", i, strings.Repeat("x", 1000))
	}
	name := filepath.Join(t.TempDir(), "large.yaml")
	require.NoError(t, os.WriteFile(name, []byte(text.String()), 0o600))
	p, err := policy.Load(name)
	require.NoError(t, err)
	assert.Len(t, p.Entries(), 10_000)
}

func TestABadPolicyFileIsNeverTakenAsEmpty(t *testing.T) {
	dir := t.TempDir()
	bad, huge := filepath.Join(dir, "bad.json"), filepath.Join(dir, "huge.json")
	require.NoError(t, os.WriteFile(bad, []byte("{}"), 0o600))
	require.NoError(t, os.WriteFile(huge, []byte(`{"deny": {}}`+strings.Repeat(" ", 32<<20)), 0o600))
	for _, path := range []string{bad, huge, dir, filepath.Join(dir, "missing.json")} {
		_, err := policy.Load("testdata/policy-v1.json", path)
		assert.ErrorContains(t, err, path)
	}
}

func FuzzPolicy(f *testing.F) {
	f.Add(`{"deny": {"variables": ["a*"]}, "dags": {"etl": {"workers": ["w"], "report_only_until": "2027-01-31"}}}`)
	f.Add("shared: &a {xcoms:read: [x]}\ncallbacks: *a\ndags:\n  e*: {bundle: b, grants: *a}")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parseOne("p", text)
		if err != nil {
			require.Regexp(t, `^p:`, err.Error())
			return
		}
		for _, e := range p.Entries() {
			for _, rule := range e.Rules {
				if e.Section == "deny" {
					assert.Error(t, p.CheckDeny(policy.Access{Kind: rule.Kind + ":read", Name: rule.Pattern}))
				} else {
					assert.Contains(t, policy.Kinds(), rule.Kind)
				}
			}
		}
	})
}
