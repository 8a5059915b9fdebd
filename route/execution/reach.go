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

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
)

// A reach says which resources a request on one route uses.
type reach struct {
	text string // for API.Routes

	// needs gets no body unless needsBody says so.
	needs     func(r *http.Request, body []byte) []need
	needsBody func(*http.Request) bool // nil for never
	needsTask bool                     // otherwise any caller may make the accesses that it is granted
	defers    bool                     // the body can name any connection, for a trigger

	// If variable is set, "deny", "reserve" and the token's own grants of these kinds apply
	// to that path variable, whatever else the request needs.
	variable    string
	claimKinds  []string
	listsByName bool // the answer names every resource of the kind
}

// secret returns the connection or variable that the path names, if the route has one.
func (route reach) secret(r *http.Request) (access policy.Access, ok bool) {
	if !route.namesSecret() {
		return access, false
	}
	return policy.Access{Kind: route.claimKinds[0], Name: pathValue(r, route.variable)}, true
}

func (route reach) namesSecret() bool {
	return len(route.claimKinds) > 0 && isSecret(route.claimKinds[0])
}

// A need is one thing that a request asks of the policy. It has one of access, fault and event.
type need struct {
	access policy.Access
	fault  error         // why no grant allows the request
	event  audit.Outcome // what to put in the record of use, if the request passes

	byTrigger bool // it is enforced only under check_triggers
	blind     bool // the fault hides which connections a trigger would use
}

func needOf(access policy.Access, fault error) []need { return []need{{access: access, fault: fault}} }

func fixed(needs ...need) func(*http.Request, []byte) []need {
	return func(*http.Request, []byte) []need { return needs }
}

func always(*http.Request) bool { return true }

var (
	nothing = reach{text: "own-or-bare", needs: fixed()}
	starts  = reach{text: "own-or-bare", needs: fixed(need{event: started})}
	ownTask = reach{text: "own", needs: fixed(), needsTask: true}

	inState = reach{
		text:      "own," + policy.WriteAssets + "{.task_outlets,.outlet_events}," + policy.DeferTriggers + "{.classpath,.trigger_kwargs}",
		needs:     func(r *http.Request, body []byte) []need { return parseState(body, pathValue(r, "task_instance_id")) },
		needsBody: always, needsTask: true, defers: true,
	}

	everyVariable = reach{
		text:     policy.ReadVariables + "{*}",
		needs:    fixed(need{access: policy.Access{Kind: policy.ReadVariables, Name: everyName}}),
		variable: "variable_key", claimKinds: []string{policy.ReadVariables}, listsByName: true,
	}
)

// everyName is covered by no pattern but "*".
const everyName = "*"

// unknown is the reach of a route that is not in the table.
func unknown(variable string, claimKinds ...string) reach {
	return reach{
		text: "refused", variable: variable, claimKinds: claimKinds,
		needs: fixed(need{fault: errors.New("the route is not known here, so nor is what it reaches")}),
	}
}

// inPath is the reach of a resource that a path variable names.
func inPath(kind, variable string) reach {
	return reach{text: kind + "{" + variable + "}", needs: func(r *http.Request, _ []byte) []need {
		return needOf(named(kind, pathValue(r, variable)))
	}}
}

// pathValue reads any router's variable. Package middleware has refused a request on which two routers differ.
func pathValue(r *http.Request, variable string) string {
	if value, ok := mux.Vars(r)[variable]; ok {
		return value
	}
	return r.PathValue(variable)
}

// claimed is inPath for a kind that a token's grants claim can limit too.
func claimed(kind, variable string) reach {
	r := inPath(kind, variable)
	r.variable, r.claimKinds = variable, []string{kind}
	return r
}

// inQuery is the reach of a resource that a query parameter names, or of an asset that two do.
func inQuery(kind string, parameters ...string) reach {
	return reach{text: kind + "{?" + strings.Join(parameters, ",?") + "}", needs: func(r *http.Request, _ []byte) []need {
		// Airflow's server ends a query at "#", and reads a raw byte as Latin-1.
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil || strings.ContainsFunc(r.URL.RawQuery, func(c rune) bool { return c == '#' || c > '~' }) {
			return []need{{fault: errors.New("the query is not escaped, so Airflow could read it differently")}}
		}
		var names []string
		for _, parameter := range parameters {
			if len(query[parameter]) > 1 { // Airflow takes the last.
				return []need{{fault: fmt.Errorf("the query repeats %s", parameter)}}
			}
			names = append(names, query.Get(parameter))
		}
		return needOf(named(kind, names...))
	}}
}

// maxNameSize is far more than Airflow stores, and keeps a name whole in the log.
const maxNameSize = 8 << 10

// named returns the access to one resource. An asset may have two names, and either may be empty.
func named(kind string, names ...string) (policy.Access, error) {
	for _, name := range names {
		// Go and Python mend broken text in different ways.
		if len(name) > maxNameSize || strings.ContainsRune(name, utf8.RuneError) {
			return policy.Access{}, fmt.Errorf("a name for %s is over %d bytes, or is not Unicode text", kind, maxNameSize)
		}
	}
	names = slices.Compact(slices.DeleteFunc(names, func(name string) bool { return name == "" }))
	switch len(names) {
	case 0:
		return policy.Access{}, fmt.Errorf("the request names no resource for %s", kind)
	case 1:
		return policy.Access{Kind: kind, Name: names[0]}, nil
	}
	return policy.Access{Kind: kind, Name: names[0], URI: names[1]}, nil
}
