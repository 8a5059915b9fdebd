package policy

import (
	"iter"
	"slices"
	"strings"
	"time"
)

// A grantSet is what some files grant: all the files of a policy, or one file that reserves names.
// Entries for the same callers are merged, so a look-up costs no more for many files than for one.
type grantSet struct {
	holders map[holderID]*holder

	shared, callbacks *holder // nil if no file has the section
	dags              index[*holder]
}

type holderID struct{ section, dag, bundle string }

// A holder is the sum of the entries that have one holderID.
type holder struct {
	bundle          string
	workers         *patterns // nil for any worker
	reportOnlyUntil time.Time
	grants          map[string]*patterns // by kind
}

func (s *grantSet) add(e *Entry) {
	h := s.holderOf(holderID{e.Section, e.Dag, e.Bundle})
	for _, rule := range e.Rules {
		h.grants[rule.Kind] = with(h.grants[rule.Kind], rule.Pattern)
	}
	for _, worker := range e.Workers {
		h.workers = with(h.workers, worker)
	}
	if e.ReportOnlyUntil.After(h.reportOnlyUntil) {
		h.reportOnlyUntil = e.ReportOnlyUntil
	}
}

func (s *grantSet) holderOf(id holderID) *holder {
	if h := s.holders[id]; h != nil {
		return h
	}
	if s.holders == nil {
		s.holders = map[holderID]*holder{}
	}
	h := &holder{bundle: id.bundle, grants: map[string]*patterns{}}
	switch s.holders[id] = h; id.section {
	case "shared":
		s.shared = h
	case "callbacks":
		s.callbacks = h
	default:
		s.dags.add(id.dag, h)
	}
	return h
}

// forDag yields the holders whose Dag id or prefix matches, whatever their bundles are.
func (s *grantSet) forDag(dagID string) iter.Seq[*holder] {
	return func(yield func(*holder) bool) {
		if dagID != "" { // Not even "*" matches a task whose Dag is not known.
			s.dags.matching(dagID)(yield)
		}
	}
}

// someHolder reports whether test holds for one of the holders that apply to caller.
func (s *grantSet) someHolder(caller Caller, test func(*holder) bool) bool {
	if s.shared != nil && test(s.shared) || s.callbacks != nil && caller.Callback && test(s.callbacks) {
		return true
	}
	for h := range s.forDag(caller.DagID) {
		if (h.bundle == "" || h.bundle == caller.Bundle) && test(h) {
			return true
		}
	}
	return false
}

func (s *grantSet) allows(caller Caller, access Access) bool {
	return s.someHolder(caller, func(h *holder) bool { return covers(h.grants[access.Kind], access) })
}

// covers reports whether grants, which are of the kind of access, allow it.
func covers(grants *patterns, access Access) bool {
	switch name := access.Name; {
	case !slices.Contains(secretTypes, access.resourceType()):
		return grants.matches(name) || access.URI != "" && grants.matches(access.URI)
	case grants.has("*"), grants.has(name) && !strings.HasSuffix(name, "*"):
		return true
	default: // A secrets backend may decode a name or drop its final slash, and so leave the prefix.
		return isPlain(name) && grants.matches(name) && grants.matches(strings.TrimRight(name, "/"))
	}
}
