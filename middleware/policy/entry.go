package policy

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// An Entry is one part of a policy file, for a tool that explains a policy.
// It is the section "deny", "shared" or "callbacks", or one member of "dags".
type Entry struct {
	File string
	Line int

	// Section is "deny", "shared", "callbacks" or "dags".
	Section string

	// The next four are set only in "dags". Dag is a Dag id, or a prefix and "*".
	// ReportOnlyUntil is the first instant of enforcement, or zero.
	Dag, Bundle     string
	Workers         []string
	ReportOnlyUntil time.Time

	// Rules are the entry's grants, or what it denies, in the order of the file.
	Rules []Rule
}

// A Rule is one pattern in an [Entry].
type Rule struct {
	// Kind is one of [Kinds]. In "deny", it is "connections" or "variables".
	Kind string

	// Pattern is an exact name, or a prefix and one "*".
	Pattern string

	Line int
}

// Entries returns a copy of the policy's entries, in the order of its files.
func (p *Policy) Entries() []Entry {
	var entries []Entry
	for _, e := range p.entries {
		if e.Section != "dags" || e.Dag != "" {
			own := e.Entry
			own.Workers, own.Rules = slices.Clone(e.Workers), slices.Clone(e.Rules)
			entries = append(entries, own)
		}
	}
	return entries
}

// CheckDenyOnly returns an error, with a file and a line, if the policy has any section
// but "deny". A program that does not know its callers cannot enforce such a policy, and must refuse it.
func (p *Policy) CheckDenyOnly() error {
	for _, e := range p.entries {
		if e.Section != "deny" {
			return fmt.Errorf("%s:%d: the policy has the section %q", e.File, e.Line, e.Section)
		}
	}
	return nil
}

// AppliesTo reports whether the entry's rules hold for c.
func (e *Entry) AppliesTo(c Caller) bool {
	switch e.Section {
	case "deny", "shared":
		return true
	case "callbacks":
		return c.Callback
	}
	return c.DagID != "" && matches([]string{e.Dag}, c.DagID) && (e.Bundle == "" || e.Bundle == c.Bundle)
}

// Covers reports whether the rule grants a or, if it stands in "deny", denies a.
func (r Rule) Covers(a Access) bool {
	if r.Kind == a.resourceType() {
		var list denyList
		list.add(r.Pattern)
		return list.has(a.Name)
	}
	return r.Kind == a.Kind && covers([]string{r.Pattern}, a)
}

// An entry is an Entry with its patterns by kind. The heading "dags" is an entry too, with no Dag.
type entry struct {
	Entry
	patterns map[string][]string
}

// add indexes e while the policy is built.
func (p *Policy) add(public Entry) {
	e := &entry{public, map[string][]string{}}
	p.entries = append(p.entries, e)
	for _, rule := range e.Rules {
		if e.Section != "deny" {
			e.patterns[rule.Kind] = append(e.patterns[rule.Kind], rule.Pattern)
			continue
		}
		if p.deny[rule.Kind] == nil {
			p.deny[rule.Kind] = new(denyList)
		}
		p.deny[rule.Kind].add(rule.Pattern)
	}

	switch {
	case e.Section == "shared", e.Section == "callbacks":
		p.dagless = append(p.dagless, e)
	case e.Dag != "":
		p.dags[e.Dag] = append(p.dags[e.Dag], e)
		if prefix, ok := strings.CutSuffix(e.Dag, "*"); ok && !slices.Contains(p.prefixLengths, len(prefix)) {
			p.prefixLengths = append(p.prefixLengths, len(prefix))
		}
	}
}
