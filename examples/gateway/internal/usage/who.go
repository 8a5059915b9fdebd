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

// Who prints every entry of p that reaches a resource of that name, and each "deny" that wins over them.
func Who(name string, p *policy.Policy, stdout io.Writer) error {
	entries := p.Entries()
	grants, denials := table{{"WHO", "KIND", "GRANT", "WHERE", "NOTE"}}, table{{"KIND", "PATTERN", "WHERE"}}
	for _, e := range entries {
		for _, rule := range e.Rules {
			a := policy.Access{Kind: rule.Kind, Name: name}
			switch {
			case e.Section == "deny":
				if a.Kind += ":read"; rule.Covers(a) {
					denials.add(rule.Kind, show(rule.Pattern), place(e, rule.Line))
				}
			case rule.Covers(a):
				grants.add(holder(e), rule.Kind, show(rule.Pattern), place(e, rule.Line), join(whyDenied(p, entries, a), limits(e)))
			case coversAnotherSpelling(rule, name):
				grants.add(holder(e), rule.Kind, show(rule.Pattern), place(e, rule.Line),
					join(whyDenied(p, entries, a), "another spelling, which a secrets backend may take for this name", limits(e)))
			}
		}
		if time.Now().Before(e.ReportOnlyUntil) {
			grants.add(holder(e), "any that is not denied", "none needed", place(e, e.Line), join("on report until "+instant(e.ReportOnlyUntil), limits(e)))
		}
	}

	out := bufio.NewWriter(stdout)
	if len(denials) > 1 {
		denials.print(out, show(name)+" is denied to everyone, whatever is granted")
		fmt.Fprintln(out)
	}
	if len(grants) == 1 {
		fmt.Fprintf(out, "No entry reaches %s.\n", show(name))
	} else {
		grants.print(out, "These entries reach "+show(name))
	}
	if slices.ContainsFunc(entries, func(e policy.Entry) bool {
		return e.Section == "dags" && e.Dag != "*" && e.AppliesTo(policy.Caller{DagID: name, Bundle: e.Bundle})
	}) {
		fmt.Fprintf(out, "\nThe Dag %s needs no grant to read its own runs, or to read and write its own XComs.\n", show(name))
	}
	if p.CheckDenyOnly() == nil {
		fmt.Fprintln(out, "\nThis policy grants nothing. Without -seal-key, every task reaches whatever is not denied.")
	}
	return out.Flush()
}

// coversAnotherSpelling matches as "deny" does. Airflow's environment backend ignores case, so a grant of PG reads pg.
func coversAnotherSpelling(grant policy.Rule, name string) bool {
	resources, _, _ := strings.Cut(grant.Kind, ":")
	return (resources == "connections" || resources == "variables") &&
		policy.Rule{Kind: resources, Pattern: grant.Pattern}.Covers(policy.Access{Kind: grant.Kind, Name: name})
}

// whyDenied returns "" unless "deny" stops a. entries are those of p.
func whyDenied(p *policy.Policy, entries []policy.Entry, a policy.Access) string {
	if p.CheckDeny(a) == nil {
		return ""
	}
	for _, e := range entries {
		if e.Section != "deny" {
			continue
		}
		if i := slices.IndexFunc(e.Rules, func(rule policy.Rule) bool { return rule.Covers(a) }); i >= 0 {
			return "deny wins, at " + place(e, e.Rules[i].Line)
		}
	}
	return "deny wins, since the name is not plain"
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
