package execution

import (
	"net/http"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// claimRules returns the checks of the token's own grants claim on a route.
func (api *API) claimRules(route reach) (rules []middleware.Rule) {
	for _, kind := range route.claimKinds {
		switch grant := middleware.Grant(kind, route.variable); {
		case route.listsByName && api.cfg.ListsOnlyGrantedKeys:
		case route.listsByName:
			rules = append(rules, forEveryName(grant))
		case isSecret(kind):
			rules = append(rules, alsoWithoutFinalSlash(grant))
		default:
			rules = append(rules, grant)
		}
	}
	return rules
}

// isSecret reports whether a secrets backend may hold resources of this kind, and "deny" can name them.
func isSecret(kind string) bool {
	return kind == policy.ReadConnections || kind == policy.ReadVariables || kind == policy.WriteVariables
}

// alsoWithoutFinalSlash keeps "etl/*" from reaching "etl" as "etl/". A secrets backend may drop that slash.
func alsoWithoutFinalSlash(grant middleware.Rule) middleware.Rule {
	granted := grant.Check
	grant.Check = func(r *http.Request, tok *tiToken.TIToken, name string) error {
		if err := granted(r, tok, name); err != nil || !strings.HasSuffix(name, "/") {
			return err
		}
		return granted(r, tok, strings.TrimRight(name, "/"))
	}
	return grant
}

// forEveryName keeps a token from learning names that it was not granted.
func forEveryName(grant middleware.Rule) middleware.Rule {
	return middleware.Rule{Name: grant.Name + "{*}", Check: func(r *http.Request, tok *tiToken.TIToken, _ string) error {
		return grant.Check(r, tok, everyName)
	}}
}
