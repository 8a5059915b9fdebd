// Package execution serves Apache Airflow's Execution API from one table on gorilla/mux.
// The table has a row for each route: its types of token, its self check, and the
// resources that it reaches.
//
// A server gives [API.Handle] a handler for each route that it has, and puts [API.Require] on routes
// of its own. A proxy gives [API.HandleAll] one handler for every route. No handler runs unless all of this holds:
//
//   - The path means the same here, to Airflow, and to whatever tidies paths.
//   - The token is valid, is of a type that the route admits, and is the token of the
//     task, callback or connection test in the path. The health routes need no token.
//   - The token's grants claim, if it has one, covers the connection, variable or XCom.
//   - The task has at most 64 calls in flight, and all tasks together 2,048.
//   - The policy does not deny a connection or variable that the path or a trigger's arguments name, in any spelling.
//
// With [Config.CallerOf], each task is also held to its Dag:
//
//   - The task runs on a worker that the policy allows its Dag.
//   - The route is in the table, and its query and body can be read in only one way.
//   - A deferral's arguments, and the like, are plain data, which makes Airflow import no class.
//   - The policy grants each resource that the path, the query or the body names. What a trigger's
//     arguments name needs a grant only if it is reserved, or if the policy has check_triggers.
//
// The one exception is the trusted caller of middleware.InProcess, whom no policy binds, not even "deny".
// Use middleware.InProcessAs for code that the policy should hold.
package execution

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/budget"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route"
)

// Config describes an [API]. Only Authenticate is required.
type Config struct {
	// Authenticate is a middleware.JWTBearer, together with any middleware that must
	// run around it on every route that is not public, such as reissue.ReissueMiddleware.
	Authenticate func(http.Handler) http.Handler

	// BaseURL is Airflow's [api] base_url. The routes are under its path and "/execution".
	BaseURL string

	// Policy returns the policy in force. It is called for each request, so a program
	// can replace the policy while it runs. A nil policy gives 500. The default denies nothing and grants nothing.
	Policy func() *policy.Policy

	// CallerOf returns the Dag that an authenticated request belongs to. A server looks the token's
	// task up, and a proxy reads seal.FromContext. A caller that is not known may only start,
	// and use what is shared. An error gives 503.
	//
	// Without CallerOf no task is held to its Dag, and the policy may have only "deny".
	CallerOf func(*http.Request) (caller policy.Caller, known bool, err error)

	// ReportOnly lets through what is refused only for the caller's grants, or because no grant
	// allows it. The policy's "deny" and "reserve" still hold, and so does "workers" for a known Dag.
	// Each use that would be refused goes to JWTBearer's logger and observer, as audit.WouldRefuse.
	ReportOnly bool

	// Recorder, if set, writes the log that "gateway -learn" and "gateway -review" read. It needs CallerOf.
	Recorder *Recorder

	// Record, if set, receives each use that needs a grant, whatever its outcome, as for
	// metrics. Like an audit.Observer it must be quick.
	Record func(*http.Request, Use)

	// ListsOnlyGrantedKeys is a promise that the handler of GET /variables/keys applies
	// the token's grants claim to each key. Otherwise such a token needs the pattern "*".
	ListsOnlyGrantedKeys bool

	// NewerVersion, if set, is told of each call whose Airflow-API-Version is later than
	// [Version]. That API may name resources in ways that the table does not know. By
	// default, the first such call is logged.
	NewerVersion func(version string)

	// Logger and Observer are told of requests that are refused for their path, before Authenticate
	// runs. Every later decision goes to JWTBearer's options. The default Logger is slog.Default().
	Logger   *slog.Logger
	Observer audit.Observer
}

// An API is the Execution API as an http.Handler. It has a router of its own, which never
// cleans a path. Handlers get the path's variables from mux.Vars. Give the API all its
// handlers before it serves.
type API struct {
	cfg      Config
	root     string
	router   *mux.Router
	group    *route.Group
	reporter request.Reporter

	endpoints []*endpoint  // in the router's order
	all       http.Handler // of the endpoints that have none

	calls, bodies budget.Budget
}

// An endpoint is a row that has been registered.
type endpoint struct {
	row
	handler http.Handler
}

// New returns an API that answers 404 on each route until it is given handlers.
func New(cfg Config) (*API, error) {
	if cfg.Authenticate == nil {
		return nil, errors.New("execution: Authenticate must be a JWTBearer")
	}
	root, err := rootOf(cfg.BaseURL)
	if err != nil {
		return nil, fmt.Errorf("execution: [api] base_url: %w", err)
	}
	if cfg.Policy == nil {
		none := new(policy.Policy)
		cfg.Policy = func() *policy.Policy { return none }
	}
	if cfg.NewerVersion == nil {
		cfg.NewerVersion = warnOnce(cfg.Logger)
	}

	api := &API{
		cfg: cfg, root: root, router: mux.NewRouter(), reporter: request.NewReporter(cfg.Logger, cfg.Observer),
		calls:  budget.Budget{Total: maxCalls, PerTask: maxCallsPerTask},
		bodies: budget.Budget{Total: maxHeldBytes, PerTask: maxBodySize},
	}
	if err := api.checkConfig(); err != nil {
		return nil, fmt.Errorf("execution: %w", err)
	}
	connectionTest := middleware.SelfCheck{Scope: "ct:self", Variable: "connection_test_id", Noun: "connection test ID"}
	api.group = route.New(api.router, cfg.Authenticate).Define(middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{connectionTest}}).Group(root)
	api.register(table)
	return api, nil
}

func (api *API) checkConfig() error {
	if api.cfg.CallerOf == nil {
		if api.cfg.Recorder != nil {
			return errors.New("the Recorder needs CallerOf")
		}
		if api.cfg.Policy() == nil { // The program may load its first policy later.
			return nil
		}
		_, err := api.currentPolicy()
		return err
	}
	if api.cfg.Recorder != nil {
		return api.cfg.Recorder.checkFormat()
	}
	return nil
}

func (api *API) register(rows []row) {
	for _, row := range rows {
		e := &endpoint{row: row}
		api.endpoints = append(api.endpoints, e)
		handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case e.handler != nil:
				e.handler.ServeHTTP(w, r)
			case api.all != nil:
				api.all.ServeHTTP(w, r)
			default:
				answer(w, http.StatusNotFound)
			}
		})
		method, path, _ := strings.Cut(row.route, " ")
		if row.tokens == public {
			api.group.Public(method, path, api.public(handler))
		} else {
			api.group.Authorize(api.claimRules(row.reach)...).Handle(strings.TrimPrefix(method, "*"), path, api.guard(row.reach, handler), row.tokens)
		}
	}
}

// asAirflowSpells takes gorilla's patterns out of a route.
var asAirflowSpells = strings.NewReplacer(":.+}", "}", "{variable_key:keys}", "keys")

// Handle serves one route with h. The route is a method and a path as Airflow spells it,
// such as "PUT /task-instances/{task_instance_id}/heartbeat" or "GET /variables/{variable_key}".
// It may also be the Method and Path of one of [API.Routes].
// Handle panics if the table has no such route, or if the route already has a handler.
func (api *API) Handle(route string, h http.Handler) {
	found := false
	for _, e := range api.endpoints {
		asListed := strings.Replace(e.route, " ", " "+api.root, 1)
		if (route == asAirflowSpells.Replace(e.route) || route == asListed) && !strings.HasPrefix(route, "*") {
			if h == nil || e.handler != nil {
				panic(fmt.Sprintf("execution: %s needs exactly one handler", route))
			}
			e.handler, found = h, true
		}
	}
	if !found {
		panic(fmt.Sprintf("execution: Airflow has no route %q; API.Routes lists those that it has", route))
	}
}

// HandleAll serves with h every route that [API.Handle] gives no handler, before or after.
// Without Config.CallerOf, h also gets routes that are not in the table, with the checks of their neighbours.
func (api *API) HandleAll(h http.Handler) {
	if h == nil || api.all != nil {
		panic("execution: HandleAll needs exactly one handler")
	}
	api.all = h
	api.register(fallbacks)
}

// Routes returns the routes in the order in which they match. With Config.CallerOf, the
// last of a route's Rules begins with "dag:", and says what the caller's Dag needs.
func (api *API) Routes() []route.Route {
	routes, _ := route.List(api.router) // Only register adds to the router.
	for i, e := range api.endpoints {
		if e.tokens != public {
			routes[i].Rules = api.describe(e.reach, routes[i].Rules)
		}
	}
	return routes
}

// describe adds the words for the policy's checks to those for the token's grants claim.
func (api *API) describe(route reach, rules []string) []string {
	if route.namesSecret() {
		rules = slices.Insert(rules, 0, "policy{"+route.variable+"}")
	}
	if api.cfg.CallerOf != nil {
		rules = append(rules, "dag:"+route.text)
	}
	return rules
}
