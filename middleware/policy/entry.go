package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// An Entry is one part of a policy file, for a tool that explains a policy.
// It is the section "deny", "reserve", "shared" or "callbacks", or one member of "dags".
type Entry struct {
	File string
	Line int

	// Section is "deny", "reserve", "shared", "callbacks" or "dags".
	Section string

	// The next four are set only in "dags". Dag is a Dag id, or a prefix and "*".
	// ReportOnlyUntil is the first instant of enforcement, or zero.
	Dag, Bundle     string
	Workers         []string
	ReportOnlyUntil time.Time

	// Rules are the entry's grants, or what it denies or reserves, in the order of the file.
	Rules []Rule
}

// A Rule is one pattern in an [Entry].
type Rule struct {
	// Kind is one of [Kinds]. In "deny" and "reserve", it is "connections" or "variables".
	Kind string

	// Pattern is an exact name, or a prefix and one "*".
	Pattern string

	Line int
}

// isHeading reports whether e stands for a member of a file that has no rules, and is kept only for its line.
func (e *Entry) isHeading() bool {
	return e.Section == "check_triggers" || e.Section == "dags" && e.Dag == ""
}

// Entries returns a copy of the policy's entries, in the order of its files.
func (p *Policy) Entries() []Entry {
	var entries []Entry
	for _, e := range p.entries {
		if !e.isHeading() {
			own := *e
			own.Workers, own.Rules = slices.Clone(e.Workers), slices.Clone(e.Rules)
			entries = append(entries, own)
		}
	}
	return entries
}

// Restrictions returns the rules of "deny", and then those of "reserve", that name the resource of access.
// Each comes as an Entry that has only that rule.
func (p *Policy) Restrictions(access Access) (entries []Entry) {
	seen := map[*restriction]bool{}
	for _, lists := range []map[string]*restrictionList{p.deny, p.reserve} {
		for r := range lists[access.resourceType()].matching(access.Name) {
			if !seen[r] {
				seen[r] = true
				entries = append(entries, Entry{File: r.entry.File, Line: r.entry.Line, Section: r.entry.Section, Rules: []Rule{r.rule}})
			}
		}
	}
	return entries
}

// CheckDenyOnly returns an error, with a file and a line, if the policy has any section
// but "deny". A program that does not know its callers cannot enforce such a policy, and must refuse it.
func (p *Policy) CheckDenyOnly() error {
	if e := p.needsCallers; e != nil {
		return fmt.Errorf("%s:%d: the policy has the section %q", e.File, e.Line, e.Section)
	}
	return nil
}

// AppliesTo reports whether the entry's rules hold for caller.
func (e *Entry) AppliesTo(caller Caller) bool {
	switch e.Section {
	case "deny", "reserve", "shared":
		return true
	case "callbacks":
		return caller.Callback
	}
	prefix, isPrefix := strings.CutSuffix(e.Dag, "*")
	return caller.DagID != "" && (e.Dag == caller.DagID || isPrefix && strings.HasPrefix(caller.DagID, prefix)) && (e.Bundle == "" || e.Bundle == caller.Bundle)
}

// Covers reports whether the rule grants access or, if it stands in "deny" or "reserve", names the resource.
func (r Rule) Covers(access Access) bool {
	if r.Kind == access.resourceType() {
		var list restrictionList
		list.add(&restriction{rule: r})
		return list.has(access.Name)
	}
	return r.Kind == access.Kind && covers(with(nil, r.Pattern), access)
}
