package usage

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/middleware/policy"
)

// notCovered ends every answer of [Who], which could otherwise pass for the whole truth.
const notCovered = "No policy covers the Dag processor, triggers that start with no task, secrets that a worker holds, Airflow's own port, " +
	"or the code that a task names for the triggerer under -report-only. See docs/security.md."

// Who prints every entry of p that reaches a resource of that name, the rules that deny or reserve
// it, and the triggers through which it could be reached all the same.
func Who(name string, p *policy.Policy, stdout io.Writer) error {
	out := bufio.NewWriter(stdout)
	section := func(title string, t table) {
		if len(t) > 1 {
			t.print(out, title)
			fmt.Fprintln(out)
		}
	}
	restrictions := map[string]table{"deny": {{"KIND", "PATTERN", "WHERE"}}, "reserve": {{"KIND", "PATTERN", "WHERE"}}}
	for _, e := range append(p.Restrictions(policy.Access{Kind: policy.ReadConnections, Name: name}), p.Restrictions(policy.Access{Kind: policy.ReadVariables, Name: name})...) {
		rule := e.Rules[0]
		restrictions[e.Section] = append(restrictions[e.Section], []string{rule.Kind, show(rule.Pattern), place(e, rule.Line)})
	}
	section(show(name)+" is denied to everyone, whatever is granted", restrictions["deny"])
	section(show(name)+" is reserved, and needs a grant in each of these files", restrictions["reserve"])

	entries := p.Entries()
	reaching, void := grantsOf(name, p, entries)
	beyond := beyondTable(beyondPolicy(p, entries))
	section("These entries reach "+show(name), reaching)
	if len(reaching) == 1 && len(beyond) == 1 {
		fmt.Fprintf(out, "No entry reaches %s.\n\n", show(name))
	} else if len(reaching) == 1 {
		fmt.Fprintf(out, "No grant allows %s, but a trigger may reach it.\n\n", show(name))
	}
	section("These grants do not count", void)
	section(beyondTitle, beyond)

	if slices.ContainsFunc(entries, func(e policy.Entry) bool {
		return e.Section == "dags" && e.Dag != "*" && e.AppliesTo(policy.Caller{DagID: name, Bundle: e.Bundle})
	}) {
		fmt.Fprintf(out, "The Dag %s needs no grant to read its own runs, or to read and write its own XComs.\n\n", show(name))
	}
	if p.CheckDenyOnly() == nil {
		fmt.Fprint(out, "This policy grants nothing. Without -seal-key, every task reaches whatever is not denied, and may defer to any code.\n\n")
	}
	fmt.Fprintln(out, notCovered)
	return out.Flush()
}

// grantsOf returns the entries that reach a name, and apart from them the grants of it that "deny" or "reserve" makes void.
func grantsOf(name string, p *policy.Policy, entries []policy.Entry) (reaching, void table) {
	reaching, void = table{{"WHO", "KIND", "GRANT", "WHERE", "NOTE"}}, table{{"WHO", "KIND", "GRANT", "WHERE", "NOTE"}}
	for _, e := range entries {
		for _, rule := range e.Rules {
			access, spelling := policy.Access{Kind: rule.Kind, Name: name}, ""
			if isRestriction(e) || !rule.Covers(access) && !coversAnotherSpelling(rule, name) {
				continue
			}
			if !rule.Covers(access) {
				spelling = "another spelling, which a secrets backend may take for this name"
				if !strings.HasSuffix(rule.Pattern, "*") {
					access.Name = rule.Pattern // That is what the task would ask for.
				}
			}
			into, why := &reaching, ""
			if restrictions := p.Restrictions(access); !counts(e.File, restrictions) || len(restrictions) == 0 && isRestricted(p, use{Access: access}) {
				into, why = &void, whyRestricted(p, access)
			} else if i := slices.IndexFunc(restrictions, func(r policy.Entry) bool { return r.File != e.File }); i >= 0 {
				why = "only with a grant in " + show(restrictions[i].File) + " too"
			}
			into.add(holder(e), rule.Kind, show(rule.Pattern), place(e, rule.Line), join(why, spelling, limits(e)))
		}
		if time.Now().Before(e.ReportOnlyUntil) {
			reaching.add(holder(e), "any that is not denied or reserved", "none needed", place(e, e.Line), join("on report until "+instant(e.ReportOnlyUntil), limits(e)))
		}
	}
	return reaching, void
}

// holder says who has an entry's grants.
func holder(e policy.Entry) string {
	switch e.Section {
	case "shared":
		return everyDag
	case "callbacks":
		return anyCallback
	}
	return show(e.Dag)
}

func limits(e policy.Entry) string {
	var bundle, workers string
	if e.Bundle != "" {
		bundle = "only from the bundle " + show(e.Bundle)
	}
	if len(e.Workers) > 0 {
		workers = fmt.Sprintf("names the workers %q", e.Workers)
	}
	return join(bundle, workers)
}

func place(e policy.Entry, line int) string { return fmt.Sprintf("%s:%d", show(e.File), line) }

// join joins the notes that are not empty.
func join(notes ...string) string {
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}
