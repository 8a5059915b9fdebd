package middleware

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// A caller is who is being checked.
type caller struct {
	token   *tiToken.TIToken
	trusted bool
}

// A verdict is what a check makes of a caller.
type verdict struct {
	refusal  *Refusal
	resource string
	actAs    *tiToken.TIToken // if set, replaces the token of a trusted caller
}

// guard is the shell around a check: it finds the caller, reports the decision,
// and either refuses the request or passes it on.
func guard(name string, check func(*http.Request, caller) verdict) func(http.Handler) http.Handler {
	defaults := newOptions()
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tok, _ := tiToken.FromContext(r.Context())
			rec := request.From(r.Context())
			if rec == nil { // A test attached the token, or nothing did.
				rec = &request.Record{Token: tok, Options: defaults}
			}

			start := rec.Start()
			d := audit.Decision{Stage: audit.Authorize, Outcome: audit.Allowed, Reason: audit.OK}
			if tok == nil {
				refuse(w, r, rec, start, d, wiringFault(fmt.Errorf("%s has no JWTBearer before it", name)))
				return
			}
			v := check(r, caller{token: tok, trusted: rec.Trusted && rec.Token == tok})
			d.Subject, d.Resource = tok.Subject(), v.resource
			if v.refusal != nil {
				refuse(w, r, rec, start, d, v.refusal)
				return
			}
			rec.Report(r, start, d)

			if v.actAs != nil {
				acting := &request.Record{Token: v.actAs, Validator: rec.Validator, Trusted: true, Options: rec.Options}
				r = acting.Attach(r)
			}
			next.ServeHTTP(w, r)
		})
	}
}

// pathVariable returns a variable exactly as a handler would get it from its router.
func pathVariable(r *http.Request, name string) (string, *Refusal) {
	standard := r.PathValue(name)
	gorilla, inGorilla := mux.Vars(r)[name]
	switch {
	case inGorilla && standard != "" && standard != gorilla:
		return "", wiringFault(fmt.Errorf("two routers give the path variable {%s} different values", name))
	case inGorilla:
		return gorilla, nil
	case standard != "", strings.Contains(r.Pattern, "{"+name+"...}"):
		return standard, nil
	}
	return "", wiringFault(fmt.Errorf("no path variable {%s}: check its spelling, and mount the check inside the router", name))
}
