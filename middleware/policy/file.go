package policy

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"
)

// A document is a policy file. A member that is absent has the line 0.
type document struct {
	Deny          object[grants]               `yaml:"deny"`
	Reserve       object[grants]               `yaml:"reserve"`
	CheckTriggers word                         `yaml:"check_triggers"`
	Shared        object[grants]               `yaml:"shared"`
	Callbacks     object[grants]               `yaml:"callbacks"`
	Dags          object[map[name]object[dag]] `yaml:"dags"`
}

type dag struct {
	Bundle          name           `yaml:"bundle"`
	Workers         list           `yaml:"workers"`
	ReportOnlyUntil name           `yaml:"report_only_until"`
	Grants          object[grants] `yaml:"grants"`
}

type grants map[name]list

// entriesOf checks a file's members, and returns them in the file's order.
func entriesOf(root object[document], file string) (entries []*Entry, err error) {
	doc := root.members
	for _, s := range []struct {
		section string
		object[grants]
	}{{"deny", doc.Deny}, {"reserve", doc.Reserve}, {"shared", doc.Shared}, {"callbacks", doc.Callbacks}, {"dags", object[grants]{line: doc.Dags.line}}} {
		e := &Entry{File: file, Section: s.section, Line: s.line}
		if e.Rules, err = s.members.rules(s.section); err != nil {
			return nil, err
		}
		if e.Line != 0 {
			entries = append(entries, e)
		}
	}
	for _, id := range inOrder(doc.Dags.members) {
		e, err := doc.Dags.members[id].members.entry(id)
		if err != nil {
			return nil, err
		}
		e.File = file
		entries = append(entries, &e)
	}

	switch flag := doc.CheckTriggers; {
	case strings.EqualFold(flag.text, "true"):
		entries = append(entries, &Entry{File: file, Section: "check_triggers", Line: flag.line})
	case flag.line != 0 && !strings.EqualFold(flag.text, "false"):
		return nil, slipAt(flag.line, "check_triggers is %.64q; write true or false", flag.text)
	case flag.line == 0 && len(entries) == 0:
		return nil, slipAt(root.line, `the policy is empty; to deny nothing, write {"deny": {}}`)
	}
	slices.SortStableFunc(entries, func(a, b *Entry) int { return cmp.Compare(a.Line, b.Line) })
	return entries, nil
}

func (d dag) entry(id name) (e Entry, err error) {
	e = Entry{Section: "dags", Line: id.line, Dag: id.text, Bundle: d.Bundle.text}
	for _, pattern := range append([]name{id}, d.Workers.items...) {
		if err := pattern.checkPattern(); err != nil {
			return e, err
		}
	}
	for _, worker := range d.Workers.items {
		e.Workers = append(e.Workers, worker.text)
	}
	switch {
	case d.Bundle.line != 0 && (e.Bundle == "" || strings.Contains(e.Bundle, "*")):
		return e, slipAt(d.Bundle.line, "the bundle must be an exact name; leave it out for any bundle")
	case d.Workers.line != 0 && len(e.Workers) == 0:
		return e, slipAt(d.Workers.line, `"workers" is empty; name a worker, or leave it out for any worker`)
	case d.ReportOnlyUntil.line != 0:
		if e.ReportOnlyUntil, err = d.ReportOnlyUntil.end(); err != nil {
			return e, err
		}
	}
	e.Rules, err = d.Grants.members.rules(e.Section)
	return e, err
}

func (g grants) rules(section string) (rules []Rule, err error) {
	kinds, restricts := Kinds(), section == "deny" || section == "reserve"
	if restricts {
		kinds = secretTypes
	}
	for _, kind := range inOrder(g) {
		if !slices.Contains(kinds, kind.text) {
			return nil, notOneOf(kind, kinds)
		}
		for _, pattern := range g[kind].items {
			if err := pattern.checkPattern(); err != nil {
				return nil, err
			}
			if restricts && !isPlain(pattern.text) {
				return nil, slipAt(pattern.line, `the pattern %.64q must be ASCII, with none of %%?#\ and no space at either end`, pattern.text)
			}
			rules = append(rules, Rule{Kind: kind.text, Pattern: pattern.text, Line: pattern.line})
		}
	}
	return rules, nil
}

// inOrder returns the names of an object's members, in the order of the file.
func inOrder[V any](members map[name]V) []name {
	return slices.SortedFunc(maps.Keys(members), func(a, b name) int {
		return cmp.Or(cmp.Compare(a.line, b.line), cmp.Compare(a.text, b.text))
	})
}

func (n name) checkPattern() error {
	if n.text == "" || strings.Contains(n.text[:len(n.text)-1], "*") {
		return slipAt(n.line, `the pattern %.64q must be an exact name, or a prefix and one "*"`, n.text)
	}
	return nil
}

// end returns the time that n is, or the end of the day that n is.
func (n name) end() (time.Time, error) {
	if day, err := time.Parse(time.DateOnly, n.text); err == nil {
		return day.AddDate(0, 0, 1), nil
	}
	end, err := time.Parse(time.RFC3339, n.text)
	if err != nil {
		return end, slipAt(n.line, "report_only_until is %.64q; write a date such as 2027-01-31, or a time such as 2027-01-31T18:00:00Z", n.text)
	}
	return end, nil
}
