package execution

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware/policy"
)

// These are policy.Kinds.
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

// A reach says which resources a request on one route uses.
type reach struct {
	text string // for API.Routes

	// accesses returns an error, and no access, if it cannot tell. body is nil unless needsBody says so.
	accesses  func(r *http.Request, body []byte) ([]policy.Access, error)
	needsBody func(*http.Request) bool // nil for never
	needsTask bool                     // otherwise any caller may make the accesses that it is granted

	// If variable is set, "deny" and the token's own grants of these kinds apply to that
	// path variable. They need no caller, and so hold without Config.CallerOf too.
	variable    string
	claimKinds  []string
	listsByName bool // the answer names every resource of the kind
}

func noAccesses(*http.Request, []byte) ([]policy.Access, error) { return nil, nil }

func always(*http.Request) bool { return true }

var (
	nothing = reach{text: "own-or-bare", accesses: noAccesses}
	ownTask = reach{text: "own", accesses: noAccesses, needsTask: true}

	inState = reach{
		text:      "own," + writeAssets + "{.task_outlets,.outlet_events}," + deferTriggers + "{.classpath}",
		accesses:  func(_ *http.Request, body []byte) ([]policy.Access, error) { return parseState(body) },
		needsBody: always, needsTask: true,
	}

	everyVariable = reach{
		text:     readVariables + "{*}",
		accesses: func(*http.Request, []byte) ([]policy.Access, error) { return named(readVariables, everyName) },
		variable: "variable_key", claimKinds: []string{readVariables}, listsByName: true,
	}
)

// everyName is covered by no pattern but "*".
const everyName = "*"

// unknown is the reach of a route that is not in the table.
func unknown(variable string, claimKinds ...string) reach {
	return reach{text: "refused", variable: variable, claimKinds: claimKinds, accesses: func(*http.Request, []byte) ([]policy.Access, error) {
		return nil, errors.New("the route is not known here, so nor is what it reaches")
	}}
}

// inPath is the reach of a resource that a path variable names.
func inPath(kind, variable string) reach {
	return reach{text: kind + "{" + variable + "}", accesses: func(r *http.Request, _ []byte) ([]policy.Access, error) {
		return named(kind, mux.Vars(r)[variable])
	}}
}

// claimed is inPath for a kind that a token's grants claim can limit too.
func claimed(kind, variable string) reach {
	r := inPath(kind, variable)
	r.variable, r.claimKinds = variable, []string{kind}
	return r
}

// inQuery is the reach of a resource that a query parameter names, or of an asset that two do.
func inQuery(kind string, parameters ...string) reach {
	return reach{text: kind + "{?" + strings.Join(parameters, ",?") + "}", accesses: func(r *http.Request, _ []byte) ([]policy.Access, error) {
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
func named(kind string, names ...string) ([]policy.Access, error) {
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
		return []policy.Access{{Kind: kind, Name: names[0]}}, nil
	}
	return []policy.Access{{Kind: kind, Name: names[0], URI: names[1]}}, nil
}
