package middleware

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/execauth/execauth/internal/scopes"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// RequireAuth answers 403 unless the token that [JWTBearer] attached meets scopes:
//
//	(none)          admits execution tokens, which running tasks hold
//	token:workload  admits workload tokens as well, which queued tasks hold
//	only:workload   admits workload tokens, and no type that "only:" does not name
//	token:callback  admits callback tokens as well, which queued callbacks hold
//	only:callback   admits callback tokens, and no type that "only:" does not name
//	ti:self         requires the path variable task_instance_id to be the token's subject
//	cb:self         requires the path variable callback_id to be the token's subject
//	no:ti:self      waives the ti:self that package route would add
//	no:cb:self      waives the cb:self that package route would add
//
// RequireAuth panics on any other scope. A [Vocabulary] can define more scopes.
//
// Mount RequireAuth after JWTBearer and inside the router. If there is no JWTBearer
// before it, or no such path variable, RequireAuth logs the fault and answers 500.
//
// Each RequireAuth decides alone, so an inner RequireAuth cannot admit what an outer
// one refuses. Package route merges the scopes of a group and its routes instead.
func RequireAuth(scopes ...string) func(http.Handler) http.Handler {
	return Vocabulary{}.RequireAuth(scopes...)
}

// A Vocabulary defines further words for the scopes of a route. Airflow's own words are
// the token types "execution", "workload" and "callback", and the self checks "ti:self" and
// "cb:self". Group.Define in package route takes a Vocabulary too.
//
// A Vocabulary may name "callback" again, and give "cb:self" another variable. A callback
// token is still single-use. To make a type of your own single-use, list the type in
// tiToken.Config.QueuedTypes.
type Vocabulary struct {
	TokenTypes []tiToken.Scope
	SelfChecks []SelfCheck
}

// A SelfCheck is a scope like "ti:self", which requires a path variable to equal the token's subject.
type SelfCheck struct {
	Scope    string // the name of the scope, such as "ct:self"
	Variable string // the path variable, such as "connection_test_id"
	Noun     string // ends the message "Token subject does not match", such as "connection test ID"
}

// RequireAuth is like the function [RequireAuth], and also accepts the scopes that the Vocabulary defines.
func (v Vocabulary) RequireAuth(names ...string) func(http.Handler) http.Handler {
	p := scopes.Define(scopes.Default(), v.TokenTypes, v.SelfChecks).With(names...)
	return middlewareFor("RequireAuth", func(w http.ResponseWriter, r *http.Request, c caller) result { return checkScopes(&p, w, r, c) })
}

func checkScopes(p *scopes.Policy, w http.ResponseWriter, r *http.Request, c caller) result {
	if scope := c.token.Scope(); !slices.Contains(p.Types, scope) {
		return result{refusal: wrongType(p, scope)}
	}
	var res result
	for _, check := range p.Checks {
		id, fault := pathVariable(w, r, check.Variable)
		if fault != nil {
			return result{refusal: fault}
		}
		if c.trusted && res.actAs == nil && id != c.token.Subject() {
			if tok, err := synthesize(tiToken.Claims{Subject: id}); err == nil {
				c.token, res.actAs = tok, tok
			}
		}
		// As text, like Airflow: another spelling of the UUID could be another key to the handler.
		if !c.token.HasSubject(id) {
			return result{resource: id, refusal: forbidden(audit.WrongSubject, "Token subject does not match "+check.Noun)}
		}
	}
	return res
}

func wrongType(p *scopes.Policy, scope tiToken.Scope) *Refusal {
	if !p.Knows(scope) {
		refusal := forbidden(audit.WrongTokenType, detailInvalid)
		refusal.Err = fmt.Errorf("the token type %.64q is not defined here", scope)
		return refusal
	}
	names := make([]string, len(p.Types))
	for i, name := range p.Types {
		names[i] = string(name)
	}
	return forbidden(audit.WrongTokenType,
		fmt.Sprintf("Token type '%s' not allowed for this endpoint. Allowed types: %s", scope, strings.Join(names, ", ")))
}
