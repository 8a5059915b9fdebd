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

// ErrForbidden is how a [Rule] says no.
var ErrForbidden = errors.New("forbidden")

// A Rule decides whether a token may use the resource that a request names.
type Rule struct {
	// Name describes the rule in route listings.
	Name string

	// Variable, if set, is the path variable that names the resource.
	Variable string

	// Check returns nil to allow the request, and an error that wraps
	// ErrForbidden to refuse it with 403. Any other error means that it could
	// not tell, and gives 503. The client never sees the error's text.
	// A handler that lists resources can call it to filter them.
	Check func(r *http.Request, tok *tiToken.TIToken, resource string) error
}

// Authorize lets a request through only if every rule allows it, in order. Like
// [RequireAuth] it belongs after [JWTBearer] and inside the router. The caller
// of [InProcess] is exempt.
func Authorize(rules ...Rule) func(http.Handler) http.Handler {
	if len(rules) == 0 || slices.ContainsFunc(rules, func(rule Rule) bool { return rule.Check == nil }) {
		panic("middleware: Authorize needs rules, each with a Check")
	}
	rules = slices.Clone(rules)
	return guard("Authorize", func(w http.ResponseWriter, r *http.Request, c caller) (v verdict) {
		for _, rule := range rules {
			var resource string
			if rule.Variable != "" {
				if resource, v.refusal = pathVariable(w, r, rule.Variable); v.refusal != nil {
					return v
				}
				v.resource = resource
			}
			if c.trusted {
				continue
			}
			if err := rule.Check(r, c.token, resource); err != nil {
				v.refusal = ruleRefusal(err)
				return v
			}
		}
		return v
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

// Grant is the rule that the token's grants of this kind, such as
// "connections:read", cover the resource named by a path variable. Any kind
// will do. A token with no grants claim passes, except [WithStrictGrants].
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

// Team is the rule that the resource named by a path variable has no owner, or
// belongs to the token's team. owner returns "" for a resource that has no owner
// or does not exist; its error gives 503.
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
