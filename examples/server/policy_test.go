package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/tiToken"
)

func TestAPolicyHoldsEachCallerToItsGrants(t *testing.T) {
	second := writeFile(t, "more.yaml", []byte(`
shared: {"connections:read": [/prod/db]}
dags:
  payroll: {grants: {"variables:read": ["*"], "connections:read": [bank]}}
`))
	as := func(id string) string { return taskToken(t, claims{Subject: id}) }
	etl, otherBundle, payroll, callback, stranger := as(idA), as(idReport), as(idB), as(idCallback), as(idUnknown)
	teamB := taskToken(t, claims{Subject: idB, Team: "b"})
	const v, c, x = "/execution/variables/", "/execution/connections/", "/execution/xcoms/"

	play(t, serveWith(t, options{policies: []string{"testdata/policy.yaml", second}}, secretVariable), []step{
		{"PATCH", taskA + "/run", taskToken(t, claims{Scope: tiToken.ScopeWorkload}), runner, 200, "", true},
		{"GET", c + "pg", etl, "", 200, `"host":"db"`, false},
		{"GET", c + "team%2Fdb", etl, "", 200, `"host":"team"`, false},
		{"GET", c + "pager", etl, "", 403, `the Dag \"etl\" lacks the grant`, false},
		{"GET", c + "pg", otherBundle, "", 403, "lacks the grant", false},
		{"GET", c + "pg", payroll, "", 403, "lacks the grant", false},
		{"PUT", v + "region", etl, `{"val": "us"}`, 403, "variables:write", false},
		{"GET", v + "keys", etl, "", 403, "variables:read", false},
		{"POST", x + "etl/r1/load/k", etl, "1", 201, "", false},
		{"GET", x + "etl/r1/load/k", payroll, "", 403, "xcoms:read", false},

		// A grant outweighs neither "deny", nor a team, nor the token's own grants.
		{"GET", v + "salary", teamB, "", 403, "", false},
		{"GET", c + "bank", payroll, "", 403, "", false},
		{"GET", c + "bank", teamB, "", 200, "", false},
		{"GET", c + "pg", taskToken(t, claims{Grants: tiToken.Grants{}}), "", 403, "", false},
		{"GET", v + "keys", payroll, "", 200, `["region"]`, false},

		{"PATCH", startCallback, callbackToken(t, idCallback), "", 204, "", true},
		{"GET", c + "pager", callback, "", 200, `"host":"pager"`, false},
		{"GET", c + "pg", callback, "", 403, `the section \"callbacks\" lacks the grant`, false},
		{"GET", c + "pager", stranger, "", 403, "names no Dag", false},
		{"GET", c + "%2Fprod%2Fdb", stranger, "", 200, `"host":"prod"`, false},

		{"PATCH", taskA + "/state", etl, `{"state": "deferred", "classpath": "m.Trigger"}`, 403, "triggers:defer", false},
		{"PATCH", taskA + "/state", etl, `{"state": "success"}`, 204, "", false},
	})
}

func TestAPolicyThatCannotBeEnforcedIsRefused(t *testing.T) {
	for content, want := range map[string]string{
		"dags:\n  etl:\n    workers: [finance]\n": `policy.yaml:2: "workers" needs a worker's client certificate, and this server has no TLS`,
		"dags:\n  etl:\n    grant: {}\n":          "policy.yaml:3:",
	} {
		_, err := loadPolicy([]string{"testdata/policy.yaml", writeFile(t, "policy.yaml", []byte(content))})
		assert.ErrorContains(t, err, want)
	}
}
