// Package policy reads policy files, and decides whether a Dag's task may use a resource.
//
//	deny:                          # to every task, whatever is granted
//	  connections: [airflow_db]
//	reserve:                       # reached only through the grants of this file
//	  connections: ["pg_*"]
//	check_triggers: true           # what a trigger's arguments name needs a grant too
//	shared:                        # granted to every task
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
// Package route/execution holds every route of Airflow's Execution API to a [Policy], and a
// program's own routes too. Prefer that package to calling [Policy.Check], which is only a part of the decision.
//
// No policy binds the trusted caller of middleware.InProcess, not even "deny". Use
// middleware.InProcessAs for code that a policy should hold.
//
// docs/policy.md describes the format, which every later release will read.
package policy

import (
	"fmt"
	"net/http"
	"time"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// A Policy is what some policy files say together. It never changes, and is safe
// for concurrent use. The zero Policy denies nothing and grants nothing.
type Policy struct {
	entries  []*Entry // in the order of the files
	warnings []string

	deny, reserve  map[string]*restrictionList // by "connections" or "variables"
	granted        grantSet                    // by all the files
	tiedByOwner    index[*grantSet]            // by Dag: the files that have "reserve", and name that Dag's workers
	checksTriggers bool
	needsCallers   *Entry // the first that is not "deny"
}

// Check returns nil if caller may make access. The first of these that applies decides:
//
//   - "deny" names the resource: refused.
//   - "reserve" names the resource: allowed only if each file that reserves it also grants the access to caller.
//   - The caller owns the resource, or an entry that applies to the caller grants the access: allowed.
//
// Otherwise the error is a [*MissingGrant], the one error that [Policy.OnReport] may excuse.
// Every error wraps middleware.ErrForbidden. Check does not look at "workers"; [Policy.CheckWorker] does.
func (p *Policy) Check(caller Caller, access Access) error {
	if err := p.CheckDeny(access); err != nil {
		return err
	}
	if err := p.checkReserve(caller, access); err != nil {
		return err
	}
	if caller.Owns(access) || p.granted.allows(caller, access) {
		return nil
	}
	return &MissingGrant{caller, access}
}

var (
	errDenied   = fmt.Errorf("%w by the policy", middleware.ErrForbidden)
	errNotPlain = fmt.Errorf("%w: the name is not plain, so it could stand for one that the policy denies or reserves", middleware.ErrForbidden)
)

// CheckDeny is the part of [Policy.Check] that needs no caller. It returns an error if the name
// in access is, or could stand for, one that "deny" lists. The error is not for the caller to see.
//
// "deny" lists only connections and variables. For any other Kind, a mistyped one too, CheckDeny
// returns nil. So write the kind as a constant, such as [ReadConnections].
func (p *Policy) CheckDeny(access Access) error {
	switch list := p.deny[access.resourceType()]; {
	case list == nil:
		return nil
	case !isPlain(access.Name):
		return errNotPlain
	case list.has(access.Name):
		return errDenied
	}
	return nil
}

// checkReserve asks every file that reserves the name. If one were enough, a second file could reserve the name for itself.
func (p *Policy) checkReserve(caller Caller, access Access) error {
	list := p.reserve[access.resourceType()]
	if list != nil && !isPlain(access.Name) {
		return errNotPlain
	}
	for r := range list.matching(access.Name) {
		if !r.owner.allows(caller, access) {
			return &middleware.Refusal{
				Status: http.StatusForbidden, Detail: fmt.Sprintf("The name %.256q is reserved", access.Name), Reason: audit.Reserved,
				Err: fmt.Errorf("%w: %s:%d reserves the name, and in that file %s", middleware.ErrForbidden, r.entry.File, r.rule.Line, (&MissingGrant{caller, access}).Error()),
			}
		}
	}
	return nil
}

// OnReport reports whether an entry for caller has a report_only_until that is still to come.
// An access whose error is a [*MissingGrant] should then be logged, and let through.
func (p *Policy) OnReport(caller Caller, now time.Time) bool {
	return p.granted.someHolder(caller, func(h *holder) bool { return now.Before(h.reportOnlyUntil) })
}

// ChecksTriggers reports whether a file has "check_triggers: true". If none has, the
// resources that a trigger's arguments name need no grant, unless they are reserved.
func (p *Policy) ChecksTriggers() bool { return p.checksTriggers }

// Bundles returns the bundles that the entries for a Dag's id name. If there
// are none, the policy treats that Dag's tasks alike whatever their bundle is.
func (p *Policy) Bundles(dagID string) (bundles []string) {
	for h := range p.granted.forDag(dagID) {
		if h.bundle != "" {
			bundles = append(bundles, h.bundle)
		}
	}
	return bundles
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
