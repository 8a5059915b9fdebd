package policy_test

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
)

// access reads "kind name" or "kind name uri".
func access(text string) policy.Access {
	words := append(strings.Split(text, " "), "")
	return policy.Access{Kind: words[0], Name: words[1], URI: words[2]}
}

func TestWhoMayMakeAnAccess(t *testing.T) {
	p := parse(t, `
deny: {connections: [airflow_db, team/db], variables: ["secret/*"]}
shared: {"connections:read": [logs, airflow_db]}
callbacks: {"connections:read": [pager]}
dags:
  etl: {grants: {"connections:read": ["pg_*", "team/*", /prod/db], "assets:write": ["s3://orders"], "variables:read": ["*"]}}
  "e*": {bundle: main, grants: {"xcoms:read": [source]}}
  "*": {grants: {"connections:read": [any_dag]}}
`)
	const allowed, missing, denied = "allowed", "missing", "denied"
	etl, callback := policy.Caller{DagID: "etl"}, policy.Caller{Callback: true}
	for _, c := range []struct {
		caller       policy.Caller
		access, want string
	}{
		{etl, "connections:read pg_1", allowed},
		{etl, "connections:read PG_1", missing},
		{etl, "variables:write pg_1", missing},
		{etl, "connections:read logs", allowed},
		{etl, "connections:read any_dag", allowed},
		{etl, "connections:read pager", missing},
		{etl, "connections:read team/other", allowed},
		{etl, "connections:read team/", missing},
		{etl, "connections:read /prod/db", allowed},
		{etl, "connections:read prod/db", missing},
		{etl, "assets:write orders s3://orders", allowed},
		{etl, "assets:write orders", missing},
		{etl, "xcoms:write etl", allowed},
		{etl, "dagruns:read etl", allowed},
		{etl, "dagruns:trigger etl", missing},
		{etl, "no:kind etl", missing},
		{etl, "xcoms:read source", missing},
		{policy.Caller{DagID: "etl", Bundle: "main"}, "xcoms:read source", allowed},
		{policy.Caller{DagID: "etl", Bundle: "other"}, "xcoms:read source", missing},
		{policy.Caller{DagID: "et"}, "connections:read pg_1", missing},
		{callback, "connections:read pager", allowed},
		{callback, "connections:read logs", allowed},
		{callback, "connections:read any_dag", missing},
		{policy.Caller{}, "connections:read logs", allowed},
		{policy.Caller{}, "connections:read pager", missing},
		{policy.Caller{}, "connections:read any_dag", missing},
		{policy.Caller{}, "xcoms:read ", missing},
		{callback, "connections:read airflow_db", denied},
		{etl, "connections:read Airflow_DB", denied},
		{etl, "connections:read team//db/", denied},
		{etl, "connections:read /team/db", denied},
		{etl, "connections:read team/%64b", denied},
		{etl, "variables:read /secret/a", denied},
		{etl, "variables:write secret/a", denied},
	} {
		a, got := access(c.access), allowed
		if err := p.Check(c.caller, a); err != nil {
			assert.ErrorIs(t, err, middleware.ErrForbidden)
			if got = denied; errors.As(err, new(*policy.MissingGrant)) {
				got = missing
			}
		}
		assert.Equal(t, c.want, got, "%+v %s", c.caller, c.access)

		// What the entries tell a tool is what Check does.
		granted := c.caller.Owns(a)
		for _, e := range p.Entries() {
			for _, rule := range e.Rules {
				if e.AppliesTo(c.caller) && rule.Covers(a) {
					granted = true
					assert.False(t, e.Section == "deny" && got != denied, c.access)
				}
			}
		}
		assert.True(t, got == denied || granted == (got == allowed), "%+v %s", c.caller, c.access)
	}
}

func TestTheZeroPolicyGrantsNothing(t *testing.T) {
	var p policy.Policy
	etl := policy.Caller{DagID: "etl"}
	assert.NoError(t, p.Check(etl, access("xcoms:read etl")))
	assert.EqualError(t, p.Check(etl, access("connections:read pg")), `the Dag "etl" lacks the grant {"connections:read": ["pg"]}`)
	assert.NoError(t, p.CheckWorker(etl, nil))
}

func TestADagIsOnReportUntilItsEnd(t *testing.T) {
	p := parse(t, `dags: {day: {report_only_until: 2027-01-31}, "time*": {bundle: main, report_only_until: "2027-01-31T12:00:00+01:00"}, old: {}}`)
	for _, c := range []struct {
		caller policy.Caller
		now    string
		want   bool
	}{
		{policy.Caller{DagID: "day"}, "2027-01-31T23:59:59Z", true},
		{policy.Caller{DagID: "day"}, "2027-02-01T00:00:00Z", false},
		{policy.Caller{DagID: "time1", Bundle: "main"}, "2027-01-31T10:59:59Z", true},
		{policy.Caller{DagID: "time1", Bundle: "main"}, "2027-01-31T11:00:00Z", false},
		{policy.Caller{DagID: "time1", Bundle: "other"}, "2027-01-01T00:00:00Z", false},
		{policy.Caller{DagID: "old"}, "2027-01-01T00:00:00Z", false},
		{policy.Caller{Callback: true}, "2027-01-01T00:00:00Z", false},
	} {
		assert.Equal(t, c.want, p.OnReport(c.caller, testkit.Must(time.Parse(time.RFC3339, c.now))), "%+v", c)
	}
}

func TestADagRunsOnlyOnItsWorkers(t *testing.T) {
	p := parse(t, `
dags:
  "pay*": {bundle: finance, workers: ["spiffe://corp/finance/*"]}
  payroll: {workers: [w1.corp]}
  "p*": {bundle: marketing, workers: [mkt]}
  "*": {grants: {}}
`)
	worker := func(commonName, dns, uri string) *tls.ConnectionState {
		cert := &x509.Certificate{Subject: pkix.Name{CommonName: commonName}, DNSNames: strings.Fields(dns)}
		if uri != "" {
			cert.URIs = []*url.URL{testkit.Must(url.Parse(uri))}
		}
		return &tls.ConnectionState{PeerCertificates: []*x509.Certificate{cert}, VerifiedChains: [][]*x509.Certificate{{cert}}}
	}
	for i, c := range []struct {
		dag  string
		conn *tls.ConnectionState
		want bool
	}{
		{"etl", nil, true},
		{"", nil, true},
		{"payroll", nil, false},
		{"payroll", &tls.ConnectionState{PeerCertificates: worker("w1.corp", "", "").PeerCertificates}, false},
		{"payroll", worker("", "", ""), false},
		{"payroll", worker("", "", "spiffe://corp/finance/1"), true},
		{"payroll", worker("", "", "spiffe://corp/financex"), false},
		{"payroll", worker("", "other.corp w1.corp", ""), true},
		{"payments", worker("", "w1.corp", ""), false},
		{"payments", worker("mkt", "", ""), false},
		{"payments from marketing", worker("mkt", "", ""), true},
		{"payments from marketing", worker("", "", "spiffe://corp/finance/1"), false},
		{"payments from another", worker("", "", "spiffe://corp/finance/1"), false},
		{"payroll", worker("w1.corp", "", ""), true},
		{"payroll", worker("w1.corp", "other.corp", ""), false},
		{"payroll", worker("w1.corp", "", "spiffe://corp/web/1"), false},
	} {
		dag, bundle, _ := strings.Cut(c.dag, " from ")
		if err := p.CheckWorker(policy.Caller{DagID: dag, Bundle: cmp.Or(bundle, "finance")}, c.conn); c.want {
			assert.NoError(t, err, i)
		} else {
			assert.ErrorIs(t, err, middleware.ErrForbidden, i)
		}
	}
}
