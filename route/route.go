// Package route registers handlers on a gorilla/mux router, each behind the checks
// of package middleware. It is the counterpart of Airflow's ExecutionAPIRoute.
//
// A route needs an execution token unless its scopes say otherwise. A route whose
// path names a task instance also gets the scope ti:self, which holds a token to its
// own task, unless the route says "no:ti:self". A path names a task instance if it has
// {task_instance_id} in any spelling, such as {taskInstanceID} or {ti_id}, or any
// variable right after task-instances, task-reschedules, hitlDetails or store/ti.
// In the same way, a route that admits callback tokens and has {callback_id} gets cb:self,
// unless the program's own Vocabulary defines the type "callback".
//
// The scopes of a group and its route are merged once, at registration. An unknown scope
// panics there, and so does a check whose variable is not in the path. [List] shows the
// result, and finds routes that went around this package.
//
// The router itself answers an unknown path (404), a wrong method (405) and an unclean
// path (301), before any token is read. Prefer [Group.Group] to a mux subrouter,
// which often answers a wrong method with 404.
package route

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/scopes"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/tiToken"
)

// A Group is a path prefix, with the scopes and rules of the routes under it.
// It is immutable: deriving one group from another leaves the first as it was.
type Group struct {
	router *mux.Router
	chain  []func(http.Handler) http.Handler
	prefix string
	types  []tiToken.Scope // beyond Airflow's
	policy scopes.Policy
	rules  []middleware.Rule
}

// New returns the root group of router, which may be a subrouter. authenticate must
// be a [middleware.JWTBearer]. Every route that is not public runs authenticate, then
// each middleware in more (such as reissue.ReissueMiddleware), and then its own checks.
func New(router *mux.Router, authenticate func(http.Handler) http.Handler, more ...func(http.Handler) http.Handler) *Group {
	if router == nil || authenticate == nil {
		panic("route: New needs a router and a JWTBearer")
	}
	return &Group{router: router, policy: scopes.Default(), chain: append([]func(http.Handler) http.Handler{authenticate}, more...)}
}

// Group returns a group for the routes under prefix. scopes are those of
// [middleware.RequireAuth], and refine the parent group's scopes: "token:" adds to the
// types of token that the parent admits, and "only:" replaces those types.
func (g *Group) Group(prefix string, scopes ...string) *Group {
	sub := *g
	sub.prefix += prefix
	sub.policy = g.policy.With(scopes...)
	return &sub
}

// Define returns a copy of the group that knows more token types and self checks. Like
// ti:self, such a check is on for every route that has its variable, unless a "no:" scope
// waives the check.
func (g *Group) Define(words middleware.Vocabulary) *Group {
	sub := *g
	sub.policy = scopes.Define(g.policy, words.TokenTypes, words.SelfChecks)
	sub.types = slices.Concat(g.types, words.TokenTypes)
	return &sub
}

// Authorize returns a copy of the group whose routes also check rules, after their scopes.
func (g *Group) Authorize(rules ...middleware.Rule) *Group {
	sub := *g
	sub.rules = slices.Concat(g.rules, rules)
	return &sub
}

// Handle registers handler for method and path, behind the group's checks. scopes refine
// the group's scopes, as in [Group.Group]. An empty method matches every method.
func (g *Group) Handle(method, path string, handler http.Handler, scopes ...string) {
	defer g.nameInPanic(method, path)
	r := g.newRoute(method, path, handler)
	variables := variablesOf(r)
	merged := g.policy.With(scopes...).ForVariables(variables)
	info := Route{TokenTypes: merged.Types}
	for _, check := range merged.Checks {
		if !slices.Contains(info.SelfChecks, check.Scope) {
			info.SelfChecks = append(info.SelfChecks, check.Scope)
		}
	}
	for _, rule := range g.rules {
		name := rule.Name
		if rule.Variable != "" {
			if !slices.ContainsFunc(variables, func(v variable) bool { return v.Name == rule.Variable }) {
				panic(fmt.Sprintf("the rule %q needs the path variable {%s}", rule.Name, rule.Variable))
			}
			name += "{" + rule.Variable + "}"
		}
		info.Rules = append(info.Rules, name)
	}

	if len(g.rules) > 0 {
		handler = middleware.Authorize(g.rules...)(handler)
	}
	handler = g.enforce(merged)(handler)
	for _, wrap := range slices.Backward(g.chain) {
		handler = wrap(handler)
	}
	r.Handler(&declared{handler, info})
}

// enforce returns the RequireAuth for a route's merged scopes.
// Each self check gets a scope of its own, bound to the route's variable.
func (g *Group) enforce(p scopes.Policy) func(http.Handler) http.Handler {
	words := middleware.Vocabulary{TokenTypes: g.types}
	var names []string
	for i, check := range p.Checks {
		check.Scope = fmt.Sprintf("variable%d:self", i)
		words.SelfChecks, names = append(words.SelfChecks, middleware.SelfCheck(check)), append(names, check.Scope)
	}
	for _, name := range p.Types {
		names = append(names, "only:"+string(name))
	}
	return words.RequireAuth(names...)
}

type variable = scopes.Variable

// variablesOf returns the variables of a route's path, and those that a subrouter takes from the host or the query.
func variablesOf(r *mux.Route) []variable {
	// Each fails only if the route has no such part.
	path, _ := r.GetPathTemplate()
	host, _ := r.GetHostTemplate()
	queries, _ := r.GetQueriesTemplates()
	return slices.Concat(scopes.Variables(path), scopes.Variables(host), scopes.Variables(strings.Join(queries, "&")))
}

// Public registers handler with no authentication at all.
func (g *Group) Public(method, path string, handler http.Handler) {
	defer g.nameInPanic(method, path)
	g.newRoute(method, path, handler).Handler(&declared{handler, Route{Public: true}})
}

func (g *Group) newRoute(method, path string, h http.Handler) *mux.Route {
	switch h.(type) {
	case nil:
		panic("the handler is nil")
	case *mux.Router, *http.ServeMux:
		panic("a router as the handler would hide its routes from their policies; use Group")
	}
	r := g.router.Path(g.prefix + path)
	if method != "" {
		r.Methods(method)
	}
	if err := r.GetError(); err != nil {
		panic(err)
	}
	return r
}

func (g *Group) nameInPanic(method, path string) {
	if cause := recover(); cause != nil {
		panic(fmt.Sprintf("route: %s %s%s: %v", method, g.prefix, path, cause))
	}
}
