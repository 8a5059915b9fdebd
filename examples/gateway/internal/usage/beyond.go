package usage

import (
	"time"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

const beyondTitle = "May reach more than is granted, through a trigger"

// checkingTriggers stands for any policy that has check_triggers. Its text is constant and valid.
var checkingTriggers, _ = policy.Parse(policy.File{Data: []byte("check_triggers: true")})

// beyondPolicy lists the entries through which a task can have the triggerer do what p does not see.
func beyondPolicy(p *policy.Policy, entries []policy.Entry) (found []finding) {
	for _, e := range entries {
		if time.Now().Before(e.ReportOnlyUntil) {
			found = append(found, finding{Who: holder(e), Resource: "any trigger", Where: place(e, e.Line), Note: "needs no grant while on report"})
		}
		for _, rule := range e.Rules {
			if rule.Kind != policy.DeferTriggers || e.Section == "callbacks" { // A callback cannot defer.
				continue
			}
			if caveat := execution.TriggerCaveat(p, rule.Pattern); caveat != "" {
				found = append(found, finding{Who: holder(e), Resource: show(rule.Pattern), Where: place(e, rule.Line), Note: caveat})
			}
		}
	}
	return tidy(found)
}

func beyondTable(findings []finding) table {
	t := table{{"WHO", "TRIGGER", "WHERE", "NOTE"}}
	for _, f := range findings {
		t.add(f.Who, f.Resource, f.Where, f.Note)
	}
	return t
}
