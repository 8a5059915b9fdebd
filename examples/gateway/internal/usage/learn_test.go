package usage

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func parseOne(name, text string) (*policy.Policy, error) {
	return policy.Parse(policy.File{Name: name, Data: []byte(text)})
}

func learnFrom(t *testing.T, log string, known ...string) (printed, notes string, err error) {
	t.Helper()
	name := filepath.Join(t.TempDir(), "gateway.log")
	require.NoError(t, os.WriteFile(name, []byte(log), 0o600))
	var stdout, stderr strings.Builder
	err = Learn([]string{name}, must(policy.Load(known...)), &stdout, slog.New(slog.NewTextHandler(&stderr, nil)))
	return stdout.String(), stderr.String(), err
}

func accessLine(dag, grant, resource string, more ...string) string {
	line := map[string]string{"msg": AccessMessage, "outcome": "would_refuse", "dag": dag, "grant": grant, "resource": resource}
	for i := 0; i < len(more); i += 2 {
		line[more[i]] = more[i+1]
	}
	return string(must(json.Marshal(line))) + "\n"
}

func TestALearntPolicyIsSortedAndSmallest(t *testing.T) {
	log := strings.Join([]string{
		accessLine("report", "xcoms:read", "etl"), accessLine("etl", "variables:read", "no"), accessLine("etl", "variables:read", "007", "outcome", "allowed"),
		"plain text about a dag access\n", "{\n", `{"msg": "dag access", "outcome": 7}` + "\n", "\xff\x00\n",
		strings.Repeat(" ", maxLogLine) + accessLine("etl", "connections:read", "in_a_long_line"),
		accessLine("etl", "variables:read", "another_programs", "msg", "not a dag access"),
		accessLine("etl", "assets:write", "orders", "uri", "s3://orders"), accessLine("etl", "assets:write", "s3://orders"),
		accessLine("etl", "assets:read", "a*", "uri", "s3://a"), accessLine("etl", "variables:read", "no"),
		accessLine("etl", "connections:read", "stolen", "msg", "auth refused", "reason", "not_granted"),
		accessLine("etl", "variables:read", "*"), accessLine("etl", "variables:read", "a*"), accessLine("e*", "variables:read", "a"),
		strings.Replace(accessLine("etl", "variables:read", "région"), "é", "\xe9", 1),
		strings.TrimSpace(accessLine("etl", "connections:read", "pg")),
	}, "")
	const want = `dags:
  etl:
    grants:
      "assets:read":
        - "s3://a"
      "assets:write":
        - "s3://orders"
      "connections:read":
        - pg
      "variables:read":
        - "007"
        - "no"
  report:
    grants:
      "xcoms:read":
        - etl
`
	for _, saved := range []string{log, "\ufeff" + strings.ReplaceAll(log, "\n", "\r\n")} {
		policy, notes, err := learnFrom(t, saved)
		require.NoError(t, err)
		assert.Equal(t, want, policy)
		assert.Regexp(t, `(?s)only a prefix can grant it.* lines=3.*the gateway refused it.* lines=1 .*stolen.*not UTF-8`, notes)
	}
}

func TestWhatAGivenPolicyAllowsIsNotLearntAgain(t *testing.T) {
	known := filepath.Join(t.TempDir(), "known.yaml")
	require.NoError(t, os.WriteFile(known, []byte(`dags: {etl: {bundle: main, grants: {"variables:read": ["run_*"]}}}`), 0o600))
	log := accessLine("etl", "variables:read", "run_1", "bundle", "main") + accessLine("etl", "variables:read", "region", "bundle", "main") +
		accessLine("etl", "variables:read", "run_2", "bundle", "usurper") + accessLine("other", "variables:read", "region", "bundle", "main")
	policy, notes, err := learnFrom(t, log, known)
	require.NoError(t, err)
	assert.YAMLEq(t, `dags: {etl: {bundle: main, grants: {"variables:read": [region]}}, other: {grants: {"variables:read": [region]}}}`, policy)
	assert.Regexp(t, "names another bundle.*usurper", notes)
}

func TestALogWithNoDecisionsTeachesNothing(t *testing.T) {
	for _, log := range []string{"", `time=now level=WARN msg="dag access" dag=etl`, `{"msg": "starting"}`} {
		policy, _, err := learnFrom(t, log)
		assert.ErrorContains(t, err, "-log-format json")
		assert.Empty(t, policy)
	}
	policy, _, err := learnFrom(t, `{"msg": "auth decision"}`)
	require.NoError(t, err)
	_, err = parseOne("p.yaml", policy)
	assert.NoError(t, err, "tasks that use only what is their own need no grant")
}

// lineSource is a log that is never whole in memory.
type lineSource struct {
	line   func(i int) string
	i, end int
	rest   string
}

func (s *lineSource) Read(p []byte) (int, error) {
	if s.rest == "" {
		if s.i == s.end {
			return 0, io.EOF
		}
		s.rest, s.i = s.line(s.i), s.i+1
	}
	n := copy(p, s.rest)
	s.rest = s.rest[n:]
	return n, nil
}

func TestAMillionLinesAreLearntInBoundedMemory(t *testing.T) {
	heap := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	var lines []string
	for i := range 500 {
		lines = append(lines, accessLine(fmt.Sprint("dag", i), "variables:read", "v"))
		for range 9 {
			lines = append(lines, `{"msg":"auth decision","outcome":"allowed"}`+"\n")
		}
	}
	l, before, most := newLearner(new(policy.Policy)), heap(), uint64(0)
	require.NoError(t, l.read(&lineSource{end: 1_000_000, line: func(i int) string {
		if i%250_000 == 249_999 {
			most = max(most, heap())
		}
		return lines[i%len(lines)]
	}}))
	assert.Len(t, l.entries(), 500)
	assert.Less(t, most, before+4<<20)

	long := strings.Repeat("x", 4000)
	err := newLearner(new(policy.Policy)).read(&lineSource{end: 1_000_000, line: func(i int) string { return accessLine("etl", "variables:read", fmt.Sprint(long, i)) }})
	assert.ErrorContains(t, err, "cover names that vary with a prefix")
}

func FuzzANameStaysText(f *testing.F) {
	for _, name := range []string{
		"a\n  other:\n    grants: {}", `"]}, "*": {`, "null", "~", "- x", "a: b", "#", "&a", "!t", "<<", "---", " a ", "\x00\x1b\u0085\u2028\ufeff\U0001F600", "1e3", `\`, "a*",
	} {
		f.Add(name, name)
	}
	f.Fuzz(func(t *testing.T, dag, name string) {
		l := newLearner(new(policy.Policy))
		l.note([]byte(accessLine(dag, "assets:read", name)))
		var printed strings.Builder
		require.NoError(t, Print(&printed, l.entries()))
		p, err := parseOne("p.yaml", printed.String())
		require.NoError(t, err, printed.String())

		entries := p.Entries()
		require.Len(t, entries, 1)
		if e := entries[0]; !isExact(dag) || !isExact(name) || len(quote(dag)) > maxDagID {
			assert.Equal(t, "deny", e.Section)
		} else if utf8.ValidString(dag) && utf8.ValidString(name) {
			require.Len(t, e.Rules, 1)
			assert.Equal(t, []string{dag, name}, []string{e.Dag, e.Rules[0].Pattern})
			assert.Error(t, p.Check(policy.Caller{DagID: dag}, policy.Access{Kind: "assets:read", Name: name + "x"}))
		}
	})
}
