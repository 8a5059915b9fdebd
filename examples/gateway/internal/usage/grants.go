package usage

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/policy"
)

// judgeEntries finds the unused grants, what each prefix covered, and the Dags on report.
func (r *reviewer) judgeEntries(review *Review) {
	idle := r.whyIdle()
	for i := range r.entries {
		e := &r.entries[i]
		if e.Section == "deny" {
			continue
		}
		if !e.ReportOnlyUntil.IsZero() {
			review.OnReport = append(review.OnReport, r.describeReport(e, idle[e] != ""))
		}
		for j := range e.Rules {
			rule := &e.Rules[j]
			f := finding{Who: holder(*e), Kind: rule.Kind, Resource: r.assets.label(policy.Access{Kind: rule.Kind, Name: rule.Pattern}), Where: place(*e, rule.Line)}
			if covered := r.covered[rule]; covered == nil {
				f.Note = cmp.Or(idle[e], r.whyAbsent(e))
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

// whyIdle returns, for each entry that applies to a Dag that ran, the note for its unused grants.
func (r *reviewer) whyIdle() map[*policy.Entry]string {
	notes := map[*policy.Entry]string{}
	for c := range r.ran {
		for _, e := range r.entriesFor(c) {
			if e.Section == "dags" {
				notes[e] = "ran, and did not use it"
			}
		}
	}
	for c := range r.incomplete {
		for _, e := range r.entriesFor(c) {
			if notes[e] = "ran, but the record is incomplete"; e.Section != "dags" {
				notes[e] = "not used in these logs, but the record is incomplete"
			}
		}
	}
	return notes
}

// whyAbsent is the note for an entry that applies to no Dag that ran.
func (r *reviewer) whyAbsent(e *policy.Entry) string {
	if e.Section != "dags" || !r.hasRecord { // Then a start leaves no trace.
		return "not used in these logs"
	}
	if e.Bundle != "" {
		for c := range r.ran {
			if e.AppliesTo(policy.Caller{DagID: c.DagID, Bundle: e.Bundle}) {
				return "ran, but not from the bundle " + show(e.Bundle)
			}
		}
	}
	return "never ran in these logs"
}

func (r *reviewer) describeReport(e *policy.Entry, ran bool) report {
	ended := !time.Now().Before(e.ReportOnlyUntil)
	end, progress := "until "+instant(e.ReportOnlyUntil), count(r.lacks[e], "grant")+" seen to be missing"
	if ended {
		end = "ended at " + instant(e.ReportOnlyUntil) + ", and is enforced now"
	}
	if !ran {
		progress = r.whyAbsent(e)
	}
	return report{finding{Who: holder(*e), Where: place(*e, e.Line), Note: join(end, progress)}, ended}
}
