package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/internal/textfile"
)

// maxFileSize leaves 3 KiB for each Dag in a policy of 10,000.
const maxFileSize = 32 << 20

// Load returns the policy that the files at paths make together. See [Parse].
func Load(paths ...string) (*Policy, error) {
	files := make([]File, len(paths))
	for i, path := range paths {
		data, err := textfile.Read(path, maxFileSize)
		if err != nil {
			return nil, err
		}
		files[i] = File{path, data}
	}
	return Parse(files...)
}

// A File is the content of a policy file, in JSON or YAML, and the name that errors call it by.
type File struct {
	Name string
	Data []byte
}

// Parse returns the policy that files make together: their lists and entries add up.
// It is strict, since a slip that it overlooked could leave a secret open. An error
// begins with the file and the line.
func Parse(files ...File) (*Policy, error) {
	p := &Policy{deny: map[string]*denyList{}, dags: map[string][]*entry{}}
	for _, f := range files {
		entries, err := read(f)
		if fault := (*slip)(nil); errors.As(err, &fault) {
			return nil, fmt.Errorf("%s:%d: %s", f.Name, fault.line, fault.cause)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Name, err)
		}
		for _, e := range entries {
			e.File = f.Name
			p.add(e)
		}
	}
	return p, nil
}

// A document is a policy file. A member that is absent has the line 0.
type document struct {
	Deny      object[grants]               `yaml:"deny"`
	Shared    object[grants]               `yaml:"shared"`
	Callbacks object[grants]               `yaml:"callbacks"`
	Dags      object[map[name]object[dag]] `yaml:"dags"`
}

type dag struct {
	Bundle          name           `yaml:"bundle"`
	Workers         list           `yaml:"workers"`
	ReportOnlyUntil name           `yaml:"report_only_until"`
	Grants          object[grants] `yaml:"grants"`
}

type grants map[name]list

func read(f File) (entries []Entry, err error) {
	var root object[document]
	if err := decode(f, &root); err != nil {
		return nil, err
	}
	doc := root.members
	for _, s := range []struct {
		section string
		object[grants]
	}{{"deny", doc.Deny}, {"shared", doc.Shared}, {"callbacks", doc.Callbacks}, {"dags", object[grants]{line: doc.Dags.line}}} {
		e := Entry{Section: s.section, Line: s.line}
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
		entries = append(entries, e)
	}
	if len(entries) == 0 {
		return nil, slipAt(root.line, `the policy is empty; to deny nothing, write {"deny": {}}`)
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.Line, b.Line) })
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
	kinds := Kinds()
	if section == "deny" {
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
			if section == "deny" && !isPlain(pattern.text) {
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
