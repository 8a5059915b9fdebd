// Package route registers handlers on a gorilla/mux router, each with a policy.
// It is the counterpart of Airflow's ExecutionAPIRoute.
//
// A route needs an execution token unless it says otherwise, and one with
// {task_instance_id} in its path gets ti:self unless it says "no:ti:self".
// Scopes of groups and routes are merged once, at registration, where a mistake
// panics. [List] shows the result, and finds routes that went around this package.
//
// The router answers an unknown path (404), a wrong method (405) and an unclean
// path (301) itself, before any token is read. Prefer [Group.Group] to a mux
// subrouter, which often answers a wrong method with 404.
package route

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/scopes"
	"github.com/execauth/execauth/middleware"
)

// A Group is a path prefix, with the scopes and rules of the routes under it.
// It is immutable: deriving one group from another leaves the first as it was.
type Group struct {
	router *mux.Router
	chain  []func(http.Handler) http.Handler
	prefix string
	words  middleware.Vocabulary
	policy scopes.Policy
	rules  []middleware.Rule
}

// New returns the root group of router, which may be a subrouter. Every route
// that is not public runs authenticate (a [middleware.JWTBearer]), then each of
// more (such as reissue.ReissueMiddleware), then its own checks.
func New(router *mux.Router, authenticate func(http.Handler) http.Handler, more ...func(http.Handler) http.Handler) *Group {
	if router == nil || authenticate == nil {
		panic("route: New needs a router and a JWTBearer")
	}
	return &Group{router: router, policy: scopes.Default(), chain: append([]func(http.Handler) http.Handler{authenticate}, more...)}
}

// Group returns the group under prefix. Its scopes, those of [middleware.RequireAuth],
// refine g's: "token:" adds to the types that g admits, and "only:" replaces them.
func (g *Group) Group(prefix string, scopes ...string) *Group {
	sub := *g
	sub.prefix += prefix
	sub.policy = g.policy.With(scopes...)
	return &sub
}

// Define returns g with more token types and self checks. Like ti:self, such a
// check is on for every route that has its variable, unless a "no:" scope waives it.
func (g *Group) Define(words middleware.Vocabulary) *Group {
	sub := *g
	sub.policy = scopes.Define(g.policy, words.TokenTypes, words.SelfChecks)
	sub.words.TokenTypes = slices.Concat(g.words.TokenTypes, words.TokenTypes)
	sub.words.SelfChecks = slices.Concat(g.words.SelfChecks, words.SelfChecks)
	return &sub
}

// Authorize returns g with more rules, which its routes check after their scopes.
func (g *Group) Authorize(rules ...middleware.Rule) *Group {
	sub := *g
	sub.rules = slices.Concat(g.rules, rules)
	return &sub
}

// Handle registers h, with scopes merged into the group's. An empty method matches all.
func (g *Group) Handle(method, path string, h http.Handler, scopes ...string) {
	defer g.nameInPanic(method, path)
	r := g.newRoute(method, path, h)
	variables, err := r.GetVarNames()
	if err != nil {
		panic(err)
	}

	merged := g.policy.With(scopes...).ForVariables(variables)
	info := Route{TokenTypes: merged.Types}
	for _, check := range merged.Checks {
		info.SelfChecks = append(info.SelfChecks, check.Scope)
	}
	for _, rule := range g.rules {
		name := rule.Name
		if rule.Variable != "" {
			if !slices.Contains(variables, rule.Variable) {
				panic(fmt.Sprintf("the rule %q needs the path variable {%s}", rule.Name, rule.Variable))
			}
			name += "{" + rule.Variable + "}"
		}
		info.Rules = append(info.Rules, name)
	}

	if len(g.rules) > 0 {
		h = middleware.Authorize(g.rules...)(h)
	}
	h = g.words.RequireAuth(info.scopes()...)(h)
	for _, wrap := range slices.Backward(g.chain) {
		h = wrap(h)
	}
	r.Handler(&declared{h, info})
}

// Public registers h with no authentication at all.
func (g *Group) Public(method, path string, h http.Handler) {
	defer g.nameInPanic(method, path)
	g.newRoute(method, path, h).Handler(&declared{h, Route{Public: true}})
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
