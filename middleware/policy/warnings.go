package policy

import (
	"fmt"
	"slices"
	"strings"
)

// Warnings returns what is valid in the policy's files, but may not mean what their
// authors think. Each warning begins with its file and line, or its folder. Log them at every load.
func (p *Policy) Warnings() []string { return slices.Clone(p.warnings) }

// warnOfJoinedNames finds a list such as [a b], which is one name, and so protects neither a nor b.
func (p *Policy) warnOfJoinedNames(file string, doc document) {
	for _, section := range []grants{doc.Deny.members, doc.Reserve.members} {
		for _, kind := range inOrder(section) {
			for _, n := range section[kind].items {
				maySpace := n.quoted && kind.text == "variables" // No connection's id has a space.
				if strings.ContainsAny(n.text, ",;") || strings.Contains(n.text, " ") && !maySpace {
					p.warnings = append(p.warnings, fmt.Sprintf("%s:%d: %.64q is read as one name; if it is several, write them as [a, b]", file, n.line, n.text))
				}
			}
		}
	}
}

// warnOfWideLetters finds what an East Asian keyboard leaves. Such a name looks like the one that was meant, and is another.
func (p *Policy) warnOfWideLetters(entries []*Entry) {
	warn := func(e *Entry, line int, name string) {
		if strings.ContainsFunc(name, func(r rune) bool { return '！' <= r && r <= '～' }) {
			p.warnings = append(p.warnings, fmt.Sprintf("%s:%d: %.64q has full-width letters or signs, and matches only a name that has them too", e.File, line, name))
		}
	}
	for _, e := range entries {
		for _, name := range append([]string{e.Dag, e.Bundle}, e.Workers...) {
			warn(e, e.Line, name)
		}
		for _, rule := range e.Rules {
			warn(e, rule.Line, rule.Pattern)
		}
	}
}

func (p *Policy) warnOfUncheckedTriggers() {
	if p.checksTriggers {
		return
	}
	for _, e := range p.entries {
		if i := slices.IndexFunc(e.Rules, func(rule Rule) bool { return rule.Kind == DeferTriggers }); i >= 0 {
			p.warnings = append(p.warnings, fmt.Sprintf("%s:%d: a granted trigger may use any connection that is not denied or reserved, and some may run any code; "+
				`once -review shows no grant missing, add "check_triggers: true"`, e.File, e.Rules[i].Line))
			return
		}
	}
}
