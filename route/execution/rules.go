package execution

import (
	"net/http"
	"strings"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// rules returns the checks of a route that need no caller: "deny", and then the token's grants claim.
func (api *API) rules(route reach) (rules []middleware.Rule) {
	for i, kind := range route.claimKinds {
		isSecret := kind != readXComs && kind != writeXComs
		if isSecret && i == 0 {
			rules = append(rules, api.denyRule(kind, route.variable))
		}
		switch grant := middleware.Grant(kind, route.variable); {
		case route.listsByName && api.cfg.ListsOnlyGrantedKeys:
		case route.listsByName:
			rules = append(rules, forEveryName(grant))
		case isSecret:
			rules = append(rules, alsoWithoutFinalSlash(grant))
		default:
			rules = append(rules, grant)
		}
	}
	return rules
}

func (api *API) denyRule(kind, variable string) middleware.Rule {
	return middleware.Rule{Name: "policy", Variable: variable, Check: func(_ *http.Request, _ *tiToken.TIToken, name string) error {
		return api.cfg.Policy().CheckDeny(policy.Access{Kind: kind, Name: name})
	}}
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
