// Package policy reads policy files, and decides whether a Dag's task may use a resource.
//
//	deny:                          # to everyone, whatever is granted below
//	  connections: [airflow_db]
//	shared:                        # granted to everyone
//	  "connections:read": [remote_logs]
//	callbacks:                     # granted to Airflow's callbacks, which name no Dag
//	  "connections:read": [pager]
//	dags:
//	  etl:                         # a Dag id, or a prefix and "*"
//	    bundle: main
//	    workers: ["spiffe://corp/finance/*"]
//	    grants: {"connections:read": ["pg_*"]}
//	  new_dag:
//	    report_only_until: 2027-01-31
//
// Package route/execution holds every route of Airflow's Execution API to a [Policy].
// docs/policy.md describes the format, which every later release will read.
package policy

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// A Policy is what some policy files say together. It never changes, and is safe
// for concurrent use. The zero Policy denies nothing and grants nothing.
type Policy struct {
	entries []*entry // in the order of the files

	deny          map[string]*denyList // by "connections" or "variables"
	dagless       []*entry             // shared and callbacks
	dags          map[string][]*entry  // by Dag id, or by prefix and "*"
	prefixLengths []int                // of the prefixes in dags
}

// A Caller is whoever makes a request. The zero Caller has only what is shared.
type Caller struct {
	// DagID is the Dag of the calling task, or "" if that is not known.
	DagID string

	// Bundle is that Dag's bundle. If it is "", no entry that names a bundle applies.
	Bundle string

	// Callback marks a callback that Airflow runs outside any task. It has no DagID.
	Callback bool
}

// An Access is one use of one resource.
type Access struct {
	// Kind is one of [Kinds], such as "connections:read".
	Kind string

	// Name is the connection's id, the variable's key, the Dag's id, and so on.
	Name string

	// URI is set for an asset that the request names twice. A grant of either name will do.
	URI string
}

// Kinds returns every kind of [Access]. Later releases may add more.
func Kinds() []string {
	return []string{
		"connections:read", "variables:read", "variables:write", "xcoms:read", "xcoms:write",
		"dagruns:read", "dagruns:trigger", "dagruns:clear", "assets:read", "assets:write", "triggers:defer",
	}
}

// Owns reports whether c has a without any grant. A task may read and write the XComs
// of its own Dag, and read that Dag's runs.
func (c Caller) Owns(a Access) bool {
	return c.DagID != "" && a.Name == c.DagID && (a.Kind == "xcoms:read" || a.Kind == "xcoms:write" || a.Kind == "dagruns:read")
}

// Check returns nil if c may make a. That is so when "deny" does not name the resource,
// and either c owns the resource or an entry that applies to c grants the access.
//
// Every error wraps middleware.ErrForbidden. The error is a [*MissingGrant] if a grant
// would allow the access; see [Policy.OnReport] for when to let such an access pass.
func (p *Policy) Check(c Caller, a Access) error {
	if err := p.CheckDeny(a); err != nil || c.Owns(a) {
		return err
	}
	for _, e := range p.candidates(c.DagID) {
		if e.AppliesTo(c) && covers(e.patterns[a.Kind], a) {
			return nil
		}
	}
	return &MissingGrant{c, a}
}

// OnReport reports whether an entry for c has a report_only_until that is still to come.
// An access that only lacks a grant should then be logged, and let through.
func (p *Policy) OnReport(c Caller, now time.Time) bool {
	for _, e := range p.candidates(c.DagID) {
		if e.AppliesTo(c) && now.Before(e.ReportOnlyUntil) {
			return true
		}
	}
	return false
}

// Bundles returns the bundles that the entries for a Dag's id name. If there
// are none, the policy treats that Dag's tasks alike whatever their bundle is.
func (p *Policy) Bundles(dagID string) (bundles []string) {
	for _, e := range p.candidates(dagID) {
		if e.Bundle != "" {
			bundles = append(bundles, e.Bundle)
		}
	}
	return bundles
}

// CheckWorker returns nil if c may run on the worker at the other end of conn, which
// is a request's TLS field. Only a client certificate that TLS has verified counts.
//
// A caller may run anywhere unless an entry for its Dag's id has "workers". It may then run
// only on the workers of the entries that apply to it. So a task neither gets free by coming from
// another bundle, nor gains that bundle's workers. The error is a *middleware.Refusal that wraps
// middleware.ErrForbidden.
func (p *Policy) CheckWorker(c Caller, conn *tls.ConnectionState) error {
	var allowed []string
	tied := false
	for _, e := range p.candidates(c.DagID) {
		if tied = tied || len(e.Workers) > 0; e.AppliesTo(c) {
			allowed = append(allowed, e.Workers...)
		}
	}
	if !tied {
		return nil
	}
	worker := "one with no verified certificate"
	if conn != nil && len(conn.VerifiedChains) > 0 {
		names := workerNames(conn.VerifiedChains[0][0])
		if slices.ContainsFunc(names, func(name string) bool { return matches(allowed, name) }) {
			return nil
		}
		worker = fmt.Sprintf("%.256q", names)
	}
	return &middleware.Refusal{
		Status: http.StatusForbidden, Detail: "The task may not run on this worker", Reason: audit.WrongWorker,
		Err: fmt.Errorf("%w: the workers of the Dag %q from the bundle %q do not include %s", middleware.ErrForbidden, c.DagID, c.Bundle, worker),
	}
}

// workerNames reads the common name only if there is no other, as RFC 6125, section 6.4.4, has it.
func workerNames(cert *x509.Certificate) []string {
	names := slices.Clone(cert.DNSNames)
	for _, uri := range cert.URIs {
		names = append(names, uri.String())
	}
	if len(names) == 0 && cert.Subject.CommonName != "" {
		return []string{cert.Subject.CommonName}
	}
	return names
}

// candidates returns shared, callbacks, and the entries whose Dag id or prefix matches.
// Its cost does not grow with the number of Dags.
func (p *Policy) candidates(dagID string) []*entry {
	found := slices.Clip(p.dagless)
	if dagID != "" { // Not even "*" matches a task whose Dag is not known.
		found = append(found, p.dags[dagID]...)
		for _, length := range p.prefixLengths {
			if length <= len(dagID) {
				found = append(found, p.dags[dagID[:length]+"*"]...)
			}
		}
	}
	return found
}

// A MissingGrant is the error for an access that the policy does not grant.
// Its text names only the caller's Dag and what was asked for, so the caller may see it.
type MissingGrant struct {
	Caller Caller
	Access Access
}

// Error shows the grant as a policy file would have it.
func (m *MissingGrant) Error() string {
	who := fmt.Sprintf("the Dag %q", m.Caller.DagID)
	if m.Caller.Callback {
		who = `the section "callbacks"`
	} else if m.Caller.DagID == "" {
		who = "the token names no Dag, and shared"
	}
	return fmt.Sprintf("%s lacks the grant {%q: [%.256q]}", who, m.Access.Kind, m.Access.Name)
}

// Unwrap returns middleware.ErrForbidden.
func (*MissingGrant) Unwrap() error { return middleware.ErrForbidden }

// resourceType returns "connections" for "connections:read".
func (a Access) resourceType() string {
	before, _, _ := strings.Cut(a.Kind, ":")
	return before
}
