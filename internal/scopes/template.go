package scopes

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A Variable is a variable in a route's template. After is the text since the previous variable.
type Variable struct{ Name, After string }

// taskCollection matches the start of a path segment in which Airflow's routes name a task instance.
var taskCollection = regexp.MustCompile(`(?i)(^|/)(task[-_]?instances?|task[-_]?reschedules|hitl[-_]?details|store/ti)/[^/]*$`)

// holds reports whether the variable holds the id that check is about, under whatever name.
func (v Variable) holds(check SelfCheck) bool {
	name := letters(v.Name)
	return name == letters(check.Variable) ||
		check.Scope == "ti:self" && (taskCollection.MatchString(v.After) || slices.Contains(taskNames, name))
}

var taskNames = []string{"taskinstance", "taskinstanceuuid", "tiid", "tiuuid"}

func letters(name string) string {
	return strings.ToLower(strings.NewReplacer("_", "", "-", "", ".", "").Replace(name))
}

// ForVariables fits the policy to a route. A self check is on for each variable that
// holds its id, unless a "no:" scope waived it. The checks name the route's own variables.
func (p Policy) ForVariables(variables []Variable) Policy {
	asked := p.Checks
	p.Checks = nil
	for _, check := range slices.Concat(asked, p.automaticChecks()) {
		isAsked := slices.Contains(asked, check)
		if !isAsked && slices.Contains(p.waived, check.Scope) {
			continue
		}
		if isAsked && !slices.ContainsFunc(variables, func(v Variable) bool { return v.holds(check) }) {
			panic(fmt.Sprintf("the scope %q needs the path variable {%s}", check.Scope, check.Variable))
		}
		for _, v := range variables {
			if v.holds(check) {
				p = p.withCheck(SelfCheck{Scope: check.Scope, Variable: v.Name, Noun: check.Noun})
			}
		}
	}
	return p
}

// Variables returns the variables of a valid gorilla/mux template, in which a pattern may hold braces of its own.
func Variables(template string) (found []Variable) {
	depth, start, end := 0, 0, 0
	for i, c := range template {
		switch c {
		case '{':
			if depth++; depth == 1 {
				start = i
			}
		case '}':
			if depth--; depth == 0 {
				name, _, _ := strings.Cut(template[start+1:i], ":")
				found, end = append(found, Variable{Name: name, After: template[end:start]}), i+1
			}
		}
	}
	return found
}
