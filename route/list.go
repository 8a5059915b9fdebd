package route

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/tiToken"
)

// A Route describes one registered route, and the checks that guard it.
type Route struct {
	Method string // empty for all methods
	Path   string // the whole template

	Public     bool
	TokenTypes []tiToken.Scope
	SelfChecks []string
	Rules      []string
}

// String gives the route and its checks on one line.
func (r Route) String() string {
	words := []string{cmp.Or(r.Method, "*"), r.Path}
	if r.Public {
		words = append(words, "public")
	}
	for _, name := range r.TokenTypes {
		words = append(words, "token:"+string(name))
	}
	return strings.Join(slices.Concat(words, r.SelfChecks, r.Rules), " ")
}

// declared marks a handler that a Group registered.
type declared struct {
	http.Handler
	info Route
}

// List returns the routes that a [Group] registered on router and its subrouters, in
// the order in which they match. The error names every route that was registered
// in another way, and so may be unguarded. Check the error at start-up or in a test.
//
// List also returns the routes of an execution.API that is on the router, and the
// routes that API.Require guards.
func List(router *mux.Router) ([]Route, error) {
	var routes []Route
	var faults []error
	err := router.Walk(func(r *mux.Route, _ *mux.Router, _ []*mux.Route) error {
		// These fail only for a route that matches any path, or any method.
		path, _ := r.GetPathTemplate()
		methods, _ := r.GetMethods()
		method := strings.Join(methods, ",")

		switch h := r.GetHandler().(type) {
		case nil, *mux.Router: // A prefix, whose routes Walk visits next.
		case *declared:
			routes = append(routes, Route{
				Method: method, Path: path, Public: h.info.Public,
				TokenTypes: slices.Clone(h.info.TokenTypes), SelfChecks: slices.Clone(h.info.SelfChecks), Rules: slices.Clone(h.info.Rules),
			})
		case interface{ Routes() []Route }:
			for _, inner := range h.Routes() {
				if inner.Path == "" {
					inner.Method, inner.Path = method, path
				}
				routes = append(routes, inner)
			}
		default:
			faults = append(faults, fmt.Errorf("route: %s has no policy; register it with Handle or Public", Route{Method: method, Path: path}))
		}
		return nil
	})
	return routes, errors.Join(append(faults, err)...)
}
