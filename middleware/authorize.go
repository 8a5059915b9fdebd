package middleware

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// ErrForbidden is the error that a [Rule] returns, or wraps, to refuse a request with 403.
var ErrForbidden = errors.New("forbidden")

// A Rule decides whether a token may use the resource that a request names.
type Rule struct {
	// Name describes the rule in route listings.
	Name string

	// Variable, if set, is the path variable that names the resource.
	Variable string

	// Check judges the resource that Variable names. It returns nil to allow the
	// request, and an error that wraps ErrForbidden to refuse it with 403. Any other
	// error means that Check could not tell, and gives 503. The client never sees the
	// error's text. A handler that lists resources can call Check to filter the list.
	Check func(r *http.Request, tok *tiToken.TIToken, resource string) error
}

// Authorize lets a request through only if every rule allows it. The rules run in
// order. Mount Authorize after [JWTBearer] and inside the router. A request from
// [InProcess] passes without any rule's Check being called.
func Authorize(rules ...Rule) func(http.Handler) http.Handler {
	if len(rules) == 0 || slices.ContainsFunc(rules, func(rule Rule) bool { return rule.Check == nil }) {
		panic("middleware: Authorize needs rules, each with a Check")
	}
	rules = slices.Clone(rules)
	return middlewareFor("Authorize", func(w http.ResponseWriter, r *http.Request, c caller) (res result) {
		for _, rule := range rules {
			var resource string
			if rule.Variable != "" {
				if resource, res.refusal = pathVariable(w, r, rule.Variable); res.refusal != nil {
					return res
				}
				res.resource = resource
			}
			if c.trusted {
				continue
			}
			if err := rule.Check(r, c.token, resource); err != nil {
				res.refusal = ruleRefusal(err)
				return res
			}
		}
		return res
	})
}

var (
	errNotGranted = fmt.Errorf("%w: not granted", ErrForbidden)
	errWrongTeam  = fmt.Errorf("%w: another team's resource", ErrForbidden)
)

// ruleRefusal gives every "no" the same answer, which says nothing about the resource.
func ruleRefusal(err error) *Refusal {
	if !errors.Is(err, ErrForbidden) {
		return unavailable(audit.HookFailed, err)
	}
	refusal := forbidden(audit.Forbidden, "Token does not have access to this resource")
	refusal.Err = err
	if errors.Is(err, errNotGranted) {
		refusal.Reason = audit.NotGranted
	} else if errors.Is(err, errWrongTeam) {
		refusal.Reason = audit.WrongTeam
	}
	return refusal
}

// Grant returns the rule that the token's grants must cover the resource which a
// path variable names. kind is a name of your choice, such as "connections:read".
// The refusal is the same whether or not the resource exists.
//
// Grant is for tokens that you issue. Airflow writes no grants claim, and a token without
// that claim passes unless JWTBearer has [WithStrictGrants]. To hold Airflow's tokens to a
// policy, use Require in package route/execution.
func Grant(kind, variable string) Rule {
	if kind == "" || variable == "" {
		panic("middleware: Grant needs a kind and a path variable")
	}
	return Rule{Name: kind, Variable: variable, Check: func(r *http.Request, tok *tiToken.TIToken, resource string) error {
		if rec := request.From(r.Context()); rec != nil && rec.StrictGrants && !tok.HasGrants() {
			return fmt.Errorf("%w: the token has no grants claim", errNotGranted)
		}
		if !tok.Allows(kind, resource) {
			return fmt.Errorf("%w: %s", errNotGranted, kind)
		}
		return nil
	}}
}

// Team returns the rule that the resource which a path variable names must belong
// to the token's team, or to no team. owner returns "" for a resource that has no
// team or does not exist. An error from owner gives 503.
//
// Put Team after [Grant], so that a token learns nothing about names that it was not granted.
func Team(variable string, owner func(ctx context.Context, resource string) (team string, err error)) Rule {
	if variable == "" || owner == nil {
		panic("middleware: Team needs a path variable and a look-up")
	}
	return Rule{Name: "team", Variable: variable, Check: func(r *http.Request, tok *tiToken.TIToken, resource string) error {
		team, err := owner(r.Context(), resource)
		if err != nil {
			return fmt.Errorf("cannot look up the owner: %w", err)
		}
		if team != "" && team != tok.Team() {
			return errWrongTeam
		}
		return nil
	}}
}
