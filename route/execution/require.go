package execution

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
)

// Require returns middleware that holds a route of the program's own to the policy, exactly as
// the API holds a row of its table. The route uses the resource that a path variable names:
//
//	router.Handle("/ping/{connection_id}", api.Require(policy.ReadConnections, "connection_id")(ping))
//
// The middleware is the route's only check: it runs Config.Authenticate, admits only execution tokens,
// and holds the token to any {task_instance_id} in the path. Mount it inside a router, which may be any
// that middleware.RequireAuth supports. Require panics if kind is not one of policy.Kinds.
//
// Without Config.CallerOf, only "deny" and the token's own grants apply, as they do to the table.
func (api *API) Require(kind, variable string) func(http.Handler) http.Handler {
	if !slices.Contains(policy.Kinds(), kind) || variable == "" {
		panic(fmt.Sprintf("execution: Require needs a path variable, and one of the kinds %q", policy.Kinds()))
	}
	own := inPath(kind, variable)
	if isSecret(kind) || kind == policy.ReadXComs || kind == policy.WriteXComs {
		own = claimed(kind, variable)
	}
	// Authorize answers 500 if the route lacks a rule's variable.
	present := middleware.Rule{Variable: variable, Check: func(*http.Request, *tiToken.TIToken, string) error { return nil }}
	authorize := middleware.Authorize(append(api.claimRules(own), present)...)
	anyTask, self := middleware.RequireAuth(), middleware.RequireAuth("ti:self")
	listed := route.Route{TokenTypes: []tiToken.Scope{tiToken.ScopeExecution}, Rules: api.describe(own, nil)}

	return func(next http.Handler) http.Handler {
		checked := authorize(api.guard(own, next))
		forAnyTask, forSelf := api.cfg.Authenticate(anyTask(checked)), api.cfg.Authenticate(self(checked))
		return ownRoute{listed, func(w http.ResponseWriter, r *http.Request) {
			switch name := pathValue(r, variable); {
			case name != "" && !isUnambiguousName(name, own.namesSecret()):
				api.refuse(w, r, api.reporter.Start(), ambiguousPath())
			case pathValue(r, "task_instance_id") != "":
				forSelf.ServeHTTP(w, r)
			default:
				forAnyTask.ServeHTTP(w, r)
			}
		}}
	}
}

// An ownRoute tells route.List that it has a policy.
type ownRoute struct {
	listed route.Route
	http.HandlerFunc
}

func (o ownRoute) Routes() []route.Route { return []route.Route{o.listed} }
