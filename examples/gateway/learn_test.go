package main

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

	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
)

func learnFrom(t *testing.T, log string, flags ...string) (policy, notes string, err error) {
	t.Helper()
	name := filepath.Join(t.TempDir(), "gateway.log")
	require.NoError(t, os.WriteFile(name, []byte(log), 0o600))
	var stdout, stderr strings.Builder
	err = run(t.Context(), parseFlags(append(flags, "-learn", name)), &stdout, slog.New(slog.NewTextHandler(&stderr, nil)))
	return stdout.String(), stderr.String(), err
}

func accessLine(dag, grant, resource string, more ...string) string {
	line := map[string]string{"msg": accessMessage, "outcome": wouldRefuse, "dag": dag, "grant": grant, "resource": resource}
	for i := 0; i < len(more); i += 2 {
		line[more[i]] = more[i+1]
	}
	return string(must(json.Marshal(line))) + "\n"
}

func TestALearntPolicyIsSortedAndSmallest(t *testing.T) {
	log := strings.Join([]string{
		accessLine("report", readXComs, "etl"), accessLine("etl", readVariables, "no"), accessLine("etl", readVariables, "007", "outcome", granted),
		"plain text about a dag access\n", "{\n", `{"msg": "dag access", "outcome": 7}` + "\n", "\xff\x00\n",
		strings.Repeat(" ", maxLogLine) + accessLine("etl", readConnections, "in_a_long_line"),
		accessLine("etl", readVariables, "another_programs", "msg", "not a dag access"),
		accessLine("etl", writeAssets, "orders", "uri", "s3://orders"), accessLine("etl", writeAssets, "s3://orders"),
		accessLine("etl", readAssets, "a*", "uri", "s3://a"), accessLine("etl", readVariables, "no"),
		accessLine("etl", readConnections, "stolen", "msg", "auth refused", "reason", "not_granted"),
		accessLine("etl", readVariables, "*"), accessLine("etl", readVariables, "a*"), accessLine("e*", readVariables, "a"),
		strings.Replace(accessLine("etl", readVariables, "région"), "é", "\xe9", 1),
		strings.TrimSpace(accessLine("etl", readConnections, "pg")),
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
	log := accessLine("etl", readVariables, "run_1", "bundle", "main") + accessLine("etl", readVariables, "region", "bundle", "main") +
		accessLine("etl", readVariables, "run_2", "bundle", "usurper") + accessLine("other", readVariables, "region", "bundle", "main")
	policy, notes, err := learnFrom(t, log, "-policy", known)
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
		lines = append(lines, accessLine(fmt.Sprint("dag", i), readVariables, "v"))
		for range 9 {
			lines = append(lines, `{"msg":"auth decision","outcome":"allowed"}`+"\n")
		}
	}
	l, before, most := newLearner(newPolicy()), heap(), uint64(0)
	require.NoError(t, l.read(&lineSource{end: 1_000_000, line: func(i int) string {
		if i%250_000 == 249_999 {
			most = max(most, heap())
		}
		return lines[i%len(lines)]
	}}))
	assert.Len(t, l.policy().dags, 500)
	assert.Less(t, most, before+4<<20)

	long := strings.Repeat("x", 4000)
	err := newLearner(newPolicy()).read(&lineSource{end: 1_000_000, line: func(i int) string { return accessLine("etl", readVariables, fmt.Sprint(long, i)) }})
	assert.ErrorContains(t, err, "cover names that vary with a prefix")
}

func FuzzANameStaysText(f *testing.F) {
	for _, name := range []string{
		"a\n  other:\n    grants: {}", `"]}, "*": {`, "null", "~", "- x", "a: b", "#", "&a", "!t", "<<", "---", " a ", "\x00\x1b\u0085\u2028\ufeff\U0001F600", "1e3", `\`, "a*",
	} {
		f.Add(name, name)
	}
	f.Fuzz(func(t *testing.T, dag, name string) {
		l := newLearner(newPolicy())
		l.note([]byte(accessLine(dag, readAssets, name)))
		var printed strings.Builder
		require.NoError(t, l.policy().print(&printed))
		p, err := parseOne("p.yaml", printed.String())
		require.NoError(t, err, printed.String())

		if !isExact(dag) || !isExact(name) || len(quote(dag)) > maxDagID {
			assert.Empty(t, p.dags)
		} else if utf8.ValidString(dag) && utf8.ValidString(name) {
			assert.Equal(t, map[string][]dagEntry{dag: {{grants: tiToken.Grants{readAssets: {name}}}}}, p.dags)
			assert.False(t, p.allows(seal.Task{DagID: dag}, access{kind: readAssets, name: name + "x"}))
		}
		assert.Empty(t, p.shared)
	})
}
