package usage

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/policy"
)

// A placedRule is a grant, and the entry that it stands in.
type placedRule struct {
	*policy.Rule
	entry *policy.Entry
}

func grantsKey(section, dag, kind string) string { return section + " " + kind + " " + dag }

func (r *reviewer) indexEntries() {
	for i := range r.entries {
		e := &r.entries[i]
		if e.Section == "dags" {
			r.byDag.add(e.Dag, e)
		}
		for j, rule := range e.Rules {
			key := grantsKey(e.Section, e.Dag, rule.Kind)
			if r.grants[key] == nil {
				r.grants[key] = new(byPattern[placedRule])
			}
			r.grants[key].add(rule.Pattern, placedRule{&e.Rules[j], e})
		}
	}
}

// dagEntries returns the members of "dags" that apply to caller.
func (r *reviewer) dagEntries(caller policy.Caller) []*policy.Entry {
	return slices.DeleteFunc(slices.Clone(r.byDag.matching(caller.DagID)), func(e *policy.Entry) bool { return !e.AppliesTo(caller) })
}

// credit marks every grant that allows u as used, and returns the place of one.
func (r *reviewer) credit(u use, resource string, at time.Time) (where string) {
	keys := []string{grantsKey("shared", "", u.Kind), grantsKey("callbacks", "", u.Kind)}
	for _, e := range r.byDag.matching(u.DagID) {
		keys = append(keys, grantsKey("dags", e.Dag, u.Kind))
	}
	restrictions := r.policy.Restrictions(u.Access)
	for _, key := range slices.Compact(keys) {
		grants := r.grants[key]
		if grants == nil {
			continue
		}
		for _, g := range append(grants.matching(u.Name), grants.matching(u.URI)...) {
			if !g.entry.AppliesTo(u.Caller) || !g.Covers(u.Access) || !counts(g.entry.File, restrictions) {
				continue
			}
			if r.covered[g.Rule] == nil {
				r.covered[g.Rule] = map[string]time.Time{}
			}
			if !at.Before(r.covered[g.Rule][resource]) {
				r.covered[g.Rule][resource] = at
			}
			if where == "" {
				where = place(*g.entry, g.Line)
			}
		}
	}
	return where
}

// judgeEntries finds the unused grants, what each prefix covered, and the Dags on report.
func (r *reviewer) judgeEntries(review *Review) {
	idle, mayYetFail := r.whyIdle()
	for i := range r.entries {
		e := &r.entries[i]
		if isRestriction(*e) {
			continue
		}
		if !e.ReportOnlyUntil.IsZero() {
			review.OnReport = append(review.OnReport, r.describeReport(e, idle[e]))
		}
		for j := range e.Rules {
			rule := &e.Rules[j]
			f := finding{Who: holder(*e), Kind: rule.Kind, Resource: r.assets.label(policy.Access{Kind: rule.Kind, Name: rule.Pattern}), Where: place(*e, rule.Line)}
			if covered := r.covered[rule]; covered == nil {
				f.Note = cmp.Or(r.whyVoid(e, rule), join(cmp.Or(idle[e], r.whyAbsent(e)), whyKept(rule, mayYetFail[e] || e.Section == "shared" && len(review.NeverFailed) > 0)))
				review.Unused = append(review.Unused, f)
			} else if strings.HasSuffix(rule.Pattern, "*") {
				p := prefix{finding: f}
				for _, resource := range slices.Sorted(maps.Keys(covered)) {
					p.Covered = append(p.Covered, finding{Resource: resource, Last: day(covered[resource])})
				}
				review.Prefixes = append(review.Prefixes, p)
			}
		}
	}
	review.Unused = tidy(review.Unused)
}

// These are the notes on an entry of "dags" that has an unused grant.
const (
	ranWithout    = "ran, and did not use it"
	ranIncomplete = "ran, but the record is incomplete"
)

// whyIdle returns a note for each entry whose Dag id ran, and the entries with a Dag that was never seen to fail.
func (r *reviewer) whyIdle() (notes map[*policy.Entry]string, mayYetFail map[*policy.Entry]bool) {
	notes, mayYetFail = map[*policy.Entry]string{}, map[*policy.Entry]bool{}
	for caller := range r.ran {
		for _, e := range r.byDag.matching(caller.DagID) {
			switch {
			case !e.AppliesTo(caller):
				notes[e] = cmp.Or(notes[e], "ran, but not from the bundle "+show(e.Bundle))
				continue
			case r.incomplete[caller] || r.lost.lines > 0:
				notes[e] = ranIncomplete
			case notes[e] != ranIncomplete:
				notes[e] = ranWithout
			}
			mayYetFail[e] = mayYetFail[e] || !r.failed[caller.DagID]
		}
	}
	return notes, mayYetFail
}

// whyAbsent is the note for shared, for callbacks, and for an entry whose Dag id never ran.
func (r *reviewer) whyAbsent(e *policy.Entry) string {
	switch {
	case e.Section != "dags" && (len(r.incomplete) > 0 || r.lost.lines > 0):
		return "not used in these logs, but the record is incomplete"
	case e.Section != "dags" || !r.hasRecord: // Then a start leaves no trace.
		return "not used in these logs"
	}
	return "never ran in these logs"
}

// whyVoid returns a note if "deny" or another file's "reserve" keeps a grant from ever working.
func (r *reviewer) whyVoid(e *policy.Entry, grant *policy.Rule) string {
	access := policy.Access{Kind: grant.Kind, Name: grant.Pattern}
	if counts(e.File, r.policy.Restrictions(access)) {
		return ""
	}
	return "does not count: " + whyRestricted(r.policy, access)
}

// whyKept names the rare event for which a grant of this kind is often needed.
func whyKept(grant *policy.Rule, mayYetFail bool) string {
	switch {
	case isSecret(grant.Kind) && mayYetFail:
		return "a failure callback may need it"
	case grant.Kind == policy.DeferTriggers:
		return "a sensor defers only when it must wait"
	case grant.Kind == policy.ClearDagRuns:
		return "a cleared task may need it, to reset the run that it triggered"
	}
	return ""
}

func (r *reviewer) describeReport(e *policy.Entry, idle string) report {
	ended := !time.Now().Before(e.ReportOnlyUntil)
	end, progress := "until "+instant(e.ReportOnlyUntil), count(r.lacks[e], "grant")+" seen to be missing"
	if ended {
		end = "ended at " + instant(e.ReportOnlyUntil) + ", and is enforced now"
	}
	if idle != ranWithout && idle != ranIncomplete {
		progress = cmp.Or(idle, r.whyAbsent(e))
	}
	return report{finding{Who: holder(*e), Where: place(*e, e.Line), Note: join(end, progress)}, ended}
}
