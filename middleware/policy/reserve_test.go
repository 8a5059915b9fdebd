package policy_test

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// The seed is fixed, so that a run can be repeated; -rapid.seed 0 picks a new one.
func init() { testkit.Must(0, flag.Set("rapid.seed", "1")) }

// parseAll names its files 0.yaml, 1.yaml and so on.
func parseAll(texts ...string) *policy.Policy {
	var files []policy.File
	for i, text := range texts {
		files = append(files, policy.File{Name: fmt.Sprintf("%d.yaml", i), Data: []byte(text)})
	}
	return testkit.Must(policy.Parse(files...))
}

func onWorker(name string) *tls.ConnectionState {
	return &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{{{DNSNames: []string{name}}}}}
}

const finance = `
reserve: {connections: ["payroll_*", hr/db], variables: [salary]}
deny: {connections: [payroll_root]}
callbacks: {"connections:read": [payroll_pager]}
dags:
  payroll: {bundle: finance, grants: {"connections:read": ["payroll_*"], "variables:read": [salary]}}
`

func TestAReservedNameIsReachedOnlyThroughItsOwnFile(t *testing.T) {
	p := parseAll(finance, `
shared: {"connections:read": ["*"], "variables:write": ["*"]}
dags: {"*": {grants: {"variables:read": [salary]}}}`)
	payroll, other := policy.Caller{DagID: "payroll", Bundle: "finance"}, policy.Caller{DagID: "other"}
	for _, c := range []struct {
		caller       policy.Caller
		access, want string
	}{
		{payroll, "connections:read payroll_db", "allowed"},
		{payroll, "variables:read salary", "allowed"},
		{payroll, "variables:write salary", "reserved"},
		{payroll, "connections:read hr/db", "reserved"},
		{payroll, "connections:read payroll_root", "forbidden"},
		{policy.Caller{DagID: "payroll", Bundle: "marketing"}, "connections:read payroll_db", "reserved"},
		{policy.Caller{Callback: true}, "connections:read payroll_pager", "allowed"},
		{policy.Caller{}, "connections:read payroll_pager", "reserved"},
		{other, "connections:read warehouse", "allowed"},
		{other, "connections:read salary", "allowed"},
		{other, "connections:read payroll_db", "reserved"},
		{other, "connections:read PAYROLL_db", "reserved"},
		{other, "connections:read /hr//db/", "reserved"},
		{other, "variables:read salary", "reserved"},
		{other, "variables:write ſalary", "forbidden"},
	} {
		got, err := "allowed", p.Check(c.caller, access(c.access))
		if err != nil {
			assert.ErrorIs(t, err, middleware.ErrForbidden)
			isExcusable := errors.As(err, new(*policy.MissingGrant))
			assert.False(t, isExcusable, "being on report would excuse it")
			if got = "forbidden"; errors.As(err, new(*middleware.Refusal)) {
				got = "reserved"
			}
		}
		assert.Equal(t, c.want, got, "%+v %s", c.caller, c.access)
	}

	var refusal *middleware.Refusal
	require.ErrorAs(t, p.Check(other, access("connections:read payroll_db")), &refusal)
	assert.Equal(t, []any{403, audit.Reserved, `The name "payroll_db" is reserved`}, []any{refusal.Status, refusal.Reason, refusal.Detail})
	assert.ErrorContains(t, refusal, `0.yaml:2 reserves the name, and in that file the Dag "other" lacks the grant`)
}

func TestRestrictionsAreListedWithTheirPlaces(t *testing.T) {
	var places []string
	for _, e := range parseAll(finance, "reserve:\n  connections:\n  - other\n  - '*'").Restrictions(access("connections:read Payroll_Root/")) {
		places = append(places, fmt.Sprintf("%s %s %s:%d", e.Section, e.Rules[0].Pattern, e.File, e.Rules[0].Line))
	}
	assert.Equal(t, []string{"deny payroll_root 0.yaml:3", "reserve payroll_* 0.yaml:2", "reserve * 1.yaml:4"}, places)
}

func TestNoOtherFileAddsToTheWorkersOfAFileThatReserves(t *testing.T) {
	const owner = `{reserve: {connections: [db]}, dags: {"p*": {bundle: finance, workers: [safe], grants: {"connections:read": [db]}}}}`
	p := parseAll(owner, `dags: {payroll: {workers: [other]}}`)
	payroll := policy.Caller{DagID: "payroll", Bundle: "finance"}
	assert.NoError(t, p.CheckWorker(payroll, onWorker("safe")))
	assert.ErrorIs(t, p.CheckWorker(payroll, onWorker("other")), middleware.ErrForbidden)
	assert.NoError(t, p.CheckWorker(policy.Caller{DagID: "payroll", Bundle: "marketing"}, onWorker("other")), "the owner's file gives that Dag nothing")
}

// randomFile draws from few names, so that two files often speak of the same Dag and secret.
func randomFile(t *rapid.T, label string, reserves bool) string {
	some := func(from ...string) []string { return rapid.SliceOfN(rapid.SampledFrom(from), 1, 2).Draw(t, label) }
	names := func() []string { return some("db", "DB", "/db", "db/", "d*", "*", "other") }
	grants := func() map[string][]string {
		return map[string][]string{some(policy.ReadConnections, policy.ReadVariables, policy.WriteVariables)[0]: names()}
	}
	maybe := func(object map[string]any, member string, value any) {
		if rapid.Bool().Draw(t, label+" has "+member) {
			object[member] = value
		}
	}
	dags := map[string]any{}
	for _, id := range some("pay", "payroll", "pay*", "*") {
		entry := map[string]any{"grants": grants()}
		maybe(entry, "bundle", some("a", "b")[0])
		maybe(entry, "workers", some("w1", "w2", "*"))
		maybe(entry, "report_only_until", "2999-01-01")
		dags[id] = entry
	}
	file := map[string]any{"dags": dags}
	reserve := map[string][]string{"connections": names(), "variables": names()}
	if maybe(file, "reserve", reserve); reserves {
		file["reserve"] = reserve
	}
	maybe(file, "shared", grants())
	maybe(file, "callbacks", grants())
	maybe(file, "check_triggers", true)
	return string(testkit.Must(json.Marshal(file)))
}

func TestNoSecondFileWidensWhoReachesAReservedName(t *testing.T) {
	callers := []policy.Caller{{}, {Callback: true}}
	for _, dag := range []string{"pay", "payroll", "other"} {
		callers = append(callers, policy.Caller{DagID: dag}, policy.Caller{DagID: dag, Bundle: "a"}, policy.Caller{DagID: dag, Bundle: "b"})
	}
	reaches := func(p *policy.Policy, caller policy.Caller, a policy.Access, conn *tls.ConnectionState) bool {
		err := p.Check(caller, a)
		return p.CheckWorker(caller, conn) == nil && (err == nil || errors.As(err, new(*policy.MissingGrant)) && p.OnReport(caller, time.Now()))
	}
	reached := 0
	rapid.Check(t, func(t *rapid.T) {
		first, second := randomFile(t, "first", true), randomFile(t, "second", false)
		alone, both := parseAll(first), []*policy.Policy{parseAll(first, second), parseAll(second, first)}
		for _, kind := range []string{policy.ReadConnections, policy.ReadVariables, policy.WriteVariables} {
			for _, name := range []string{"db", "Db", "/db", "db/", "other"} {
				a := policy.Access{Kind: kind, Name: name}
				if len(alone.Restrictions(a)) == 0 {
					continue
				}
				for _, caller := range callers {
					for _, conn := range []*tls.ConnectionState{nil, onWorker("w1"), onWorker("w2")} {
						if reaches(both[0], caller, a, conn) || reaches(both[1], caller, a, conn) {
							reached++
							require.True(t, reaches(alone, caller, a, conn), "%+v %+v\n%s\n%s", caller, a, first, second)
						}
					}
				}
			}
		}
	})
	assert.Positive(t, reached)
}
