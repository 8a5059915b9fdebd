package main

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"
)

// The kinds of grant in a policy.
const (
	readConnections = "connections:read"
	readVariables   = "variables:read"
	writeVariables  = "variables:write"
	readXComs       = "xcoms:read"
	writeXComs      = "xcoms:write"
	readRuns        = "dagruns:read"
	triggerRuns     = "dagruns:trigger"
	clearRuns       = "dagruns:clear"
	readAssets      = "assets:read"
	writeAssets     = "assets:write"
	deferTriggers   = "triggers:defer"
)

var grantKinds = []string{
	readConnections, readVariables, writeVariables, readXComs, writeXComs, readRuns, triggerRuns, clearRuns, readAssets, writeAssets, deferTriggers,
}

// An access is the use of one resource, which a grant of its kind must cover.
type access struct {
	kind, name string
	uri        string // if set, a grant of this asset URI does as well as one of the name
}

// A dagRule says which accesses a request on one route makes.
type dagRule struct {
	text string // for -routes

	// accesses returns an error, and no access, if it cannot tell.
	accesses func(*http.Request) ([]access, error)

	needsEnvelope bool // otherwise a bare token may make the accesses that are shared
}

func noAccesses(*http.Request) ([]access, error) { return nil, nil }

var (
	ownRoute  = dagRule{text: "own", accesses: noAccesses, needsEnvelope: true}
	bareRoute = dagRule{text: "own-or-bare", accesses: noAccesses}

	unknownRoute = dagRule{text: "refused", accesses: func(*http.Request) ([]access, error) {
		return nil, errors.New("the gateway does not know this route, and so cannot tell what it reaches")
	}}
	stateRoute = dagRule{
		text: "own," + writeAssets + "{.task_outlets,.outlet_events}," + deferTriggers + "{.classpath}", accesses: stateAccesses, needsEnvelope: true,
	}

	// Only the pattern "*" covers that name.
	everyVariable = dagRule{text: readVariables + "{*}", accesses: func(*http.Request) ([]access, error) {
		return []access{{kind: readVariables, name: "*"}}, nil
	}}
)

// inPath is the rule for a resource that a path variable names.
func inPath(kind, variable string) dagRule {
	return dagRule{text: kind + "{" + variable + "}", accesses: func(r *http.Request) ([]access, error) {
		return named(kind, r.PathValue(variable))
	}}
}

// inQuery is the rule for a resource that a query parameter names, or for an asset that two do.
func inQuery(kind string, parameters ...string) dagRule {
	return dagRule{text: kind + "{?" + strings.Join(parameters, ",?") + "}", accesses: func(r *http.Request) ([]access, error) {
		// Airflow's server ends a query at "#", and reads a raw byte as Latin-1.
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil || strings.ContainsFunc(r.URL.RawQuery, func(c rune) bool { return c == '#' || c > '~' }) {
			return nil, errors.New("the query is not escaped, so Airflow could read it differently")
		}
		var names []string
		for _, parameter := range parameters {
			if len(query[parameter]) > 1 { // Airflow takes the last.
				return nil, fmt.Errorf("the query repeats %s", parameter)
			}
			names = append(names, query.Get(parameter))
		}
		return named(kind, names...)
	}}
}

// maxNameSize is far more than Airflow stores, and keeps a name whole in the log.
const maxNameSize = 8 << 10

// named returns the access to one resource. An asset may have two names, and either may be empty.
func named(kind string, names ...string) ([]access, error) {
	for _, name := range names {
		// Go and Python mend broken text in different ways.
		if len(name) > maxNameSize || strings.ContainsRune(name, utf8.RuneError) {
			return nil, fmt.Errorf("a name for %s is over %d bytes, or is not Unicode text", kind, maxNameSize)
		}
	}
	names = slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" }))
	switch len(names) {
	case 0:
		return nil, fmt.Errorf("the request names no resource for %s", kind)
	case 1:
		return []access{{kind: kind, name: names[0]}}, nil
	}
	return []access{{kind: kind, name: names[0], uri: names[1]}}, nil
}
