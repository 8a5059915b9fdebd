// Package scopes parses and merges the scopes of routes. It is for wiring time,
// and panics on a mistake.
package scopes

import (
	"fmt"
	"slices"
	"strings"

	"github.com/execauth/execauth/tiToken"
)

// A SelfCheck requires a path variable to equal the token's subject.
type SelfCheck struct{ Scope, Variable, Noun string }

// A Policy is a set of scopes, and the words that scopes may use. Its methods
// return a changed copy.
type Policy struct {
	Types  []tiToken.Scope // admitted, sorted
	Checks []SelfCheck

	knownTypes  []tiToken.Scope
	knownChecks []SelfCheck // each is on for every route that has its variable
	waived      []string
}

// callbackSelf and tiToken.ScopeCallback are Airflow's words too. They are in no Policy's
// known words, because a program may define both words in its own way.
var callbackSelf = SelfCheck{Scope: "cb:self", Variable: "callback_id", Noun: "callback ID"}

// Default admits execution tokens, checks no subject, and knows Airflow's words.
func Default() Policy {
	return Policy{
		Types:       []tiToken.Scope{tiToken.ScopeExecution},
		knownTypes:  []tiToken.Scope{tiToken.ScopeExecution, tiToken.ScopeWorkload},
		knownChecks: []SelfCheck{{Scope: "ti:self", Variable: "task_instance_id", Noun: "task instance ID"}},
	}
}

// Define returns a copy of the policy that also knows these token types and self checks.
func Define[C ~struct{ Scope, Variable, Noun string }](p Policy, types []tiToken.Scope, checks []C) Policy {
	if slices.Contains(types, "") {
		panic("a token type needs a name")
	}
	p.knownTypes = slices.Concat(p.knownTypes, types)
	for _, c := range checks {
		check := SelfCheck(c)
		prefix, suffix, _ := strings.Cut(check.Scope, ":")
		if suffix != "self" || slices.Contains([]string{"", "token", "only", "no"}, prefix) || check.Variable == "" || check.Noun == "" {
			panic(fmt.Sprintf(`a self check needs a Scope like "ct:self", a Variable and a Noun; got %+v`, check))
		}
		if slices.ContainsFunc(p.knownChecks, named(check.Scope)) {
			panic(fmt.Sprintf("the scope %q is already defined", check.Scope))
		}
		p.knownChecks = append(slices.Clip(p.knownChecks), check)
	}
	return p
}

// With refines the policy: "token:" adds to the admitted types, and "only:" replaces them.
func (p Policy) With(scopes ...string) Policy {
	var also, only []tiToken.Scope
	for _, scope := range scopes {
		switch kind, rest, _ := strings.Cut(scope, ":"); {
		case kind == "token" && p.Knows(tiToken.Scope(rest)):
			also = append(also, tiToken.Scope(rest))
		case kind == "only" && p.Knows(tiToken.Scope(rest)):
			only = append(only, tiToken.Scope(rest))
		case kind == "no" && slices.Contains(scopes, rest):
			panic(fmt.Sprintf("the scopes %q and %q contradict each other", rest, scope))
		case kind == "no":
			p.Checks = slices.DeleteFunc(slices.Clone(p.Checks), named(p.selfCheck(rest).Scope))
			p.waived = append(slices.Clip(p.waived), rest)
		default:
			p = p.withCheck(p.selfCheck(scope))
		}
	}

	switch {
	case only != nil && also != nil:
		panic(fmt.Sprintf(`the scopes %q mix "only:" and "token:"; name each type with "only:"`, scopes))
	case only != nil:
		p.Types = only
	default:
		p.Types = slices.Concat(p.Types, also)
	}
	slices.Sort(p.Types)
	p.Types = slices.Compact(p.Types)
	return p
}

// Knows reports whether a type of token is defined.
func (p Policy) Knows(name tiToken.Scope) bool {
	return name == tiToken.ScopeCallback || slices.Contains(p.knownTypes, name)
}

// automaticChecks returns the checks that a route gets unasked, if it has their variables.
// Only on a route for Airflow's callback tokens is {callback_id} sure to be a token's subject.
func (p Policy) automaticChecks() []SelfCheck {
	redefined := slices.Contains(p.knownTypes, tiToken.ScopeCallback) || slices.ContainsFunc(p.knownChecks, named(callbackSelf.Scope))
	if redefined || !slices.Contains(p.Types, tiToken.ScopeCallback) {
		return p.knownChecks
	}
	return append(slices.Clip(p.knownChecks), callbackSelf)
}

func named(scope string) func(SelfCheck) bool {
	return func(check SelfCheck) bool { return check.Scope == scope }
}

func (p Policy) selfCheck(scope string) SelfCheck {
	if i := slices.IndexFunc(p.knownChecks, named(scope)); i >= 0 {
		return p.knownChecks[i]
	}
	if scope == callbackSelf.Scope {
		return callbackSelf
	}
	panic(fmt.Sprintf("unknown scope %q; see middleware.RequireAuth for the list, and middleware.Vocabulary to add to it", scope))
}

func (p Policy) withCheck(check SelfCheck) Policy {
	if !slices.Contains(p.Checks, check) {
		p.Checks = append(slices.Clip(p.Checks), check)
	}
	return p
}
