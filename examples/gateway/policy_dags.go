package main

import (
	"iter"
	"slices"
	"strings"

	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
)

// A dagEntry is what the policy says under one Dag id or prefix, for one bundle.
type dagEntry struct {
	bundle string // "" for any
	grants tiToken.Grants
}

// entries yields those whose Dag id or prefix matches. Its cost does not grow with the policy.
func (p *policy) entries(dagID string) iter.Seq[dagEntry] {
	return func(yield func(dagEntry) bool) {
		if dagID == "" { // Not even "*" matches a task whose Dag is not known.
			return
		}
		matching := slices.Clip(p.dags[dagID])
		for _, length := range p.prefixLengths {
			if length <= len(dagID) {
				matching = append(matching, p.dags[dagID[:length]+"*"]...)
			}
		}
		slices.Values(matching)(yield)
	}
}

// allows reports whether shared, or an entry for the task's Dag and bundle, grants a.
func (p *policy) allows(task seal.Task, a access) bool {
	if a.isIn(p.shared) {
		return true
	}
	for entry := range p.entries(task.DagID) {
		if (entry.bundle == "" || entry.bundle == task.Bundle) && a.isIn(entry.grants) {
			return true
		}
	}
	return false
}

// bundlesOf returns the bundles that the entries for a Dag name.
func (p *policy) bundlesOf(dagID string) (bundles []string) {
	for entry := range p.entries(dagID) {
		if entry.bundle != "" {
			bundles = append(bundles, entry.bundle)
		}
	}
	return bundles
}

func (a access) isIn(grants tiToken.Grants) bool {
	switch patterns := grants[a.kind]; {
	case a.kind != readConnections && a.kind != readVariables && a.kind != writeVariables:
		return grants.Matches(a.kind, a.name) || a.uri != "" && grants.Matches(a.kind, a.uri)
	case slices.Contains(patterns, "*"), slices.Contains(patterns, a.name) && !strings.HasSuffix(a.name, "*"):
		return true
	}
	// A secrets backend may decode a name or drop its final slash, and so leave the prefix.
	return isPlain(a.name) && grants.Matches(a.kind, a.name) && grants.Matches(a.kind, strings.TrimRight(a.name, "/"))
}

// grantsFor returns the grants under a Dag id or prefix, to add to while the policy is built.
func (p *policy) grantsFor(pattern, bundle string) tiToken.Grants {
	i := slices.IndexFunc(p.dags[pattern], func(e dagEntry) bool { return e.bundle == bundle })
	if i >= 0 {
		return p.dags[pattern][i].grants
	}
	if prefix, ok := strings.CutSuffix(pattern, "*"); ok && !slices.Contains(p.prefixLengths, len(prefix)) {
		p.prefixLengths = append(p.prefixLengths, len(prefix))
	}
	entry := dagEntry{bundle, tiToken.Grants{}}
	p.dags[pattern] = append(p.dags[pattern], entry)
	return entry.grants
}

func (p *policy) readDags(dags node) error {
	entries, err := dags.members()
	if err != nil {
		return err
	}
	for _, entry := range entries {
		pattern, err := entry.key.pattern()
		if err != nil {
			return err
		}
		if err := p.readDag(pattern, entry.value); err != nil {
			return err
		}
	}
	return nil
}

func (p *policy) readDag(pattern string, dag node) error {
	members, err := dag.members("bundle", "grants")
	if err != nil {
		return err
	}
	var bundle string
	if i := slices.IndexFunc(members, func(m member) bool { return m.name == "bundle" }); i >= 0 {
		if bundle, err = members[i].value.text(); err != nil {
			return err
		}
		if bundle == "" || strings.Contains(bundle, "*") {
			return members[i].value.errorf("the bundle must be an exact name; leave it out for any bundle")
		}
	}
	grants := p.grantsFor(pattern, bundle)
	if i := slices.IndexFunc(members, func(m member) bool { return m.name == "grants" }); i >= 0 {
		return readGrants(members[i].value, grants)
	}
	return nil
}

func readGrants(n node, into tiToken.Grants) error {
	return n.eachPattern(grantKinds, func(kind, pattern string, _ node) error {
		into[kind] = append(into[kind], pattern)
		return nil
	})
}
