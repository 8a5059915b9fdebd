package middleware

import (
	"fmt"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// A caller is the sender of the request that a check judges.
type caller struct {
	token   *tiToken.TIToken
	trusted bool
}

// A result is what a check makes of a caller.
type result struct {
	refusal  *Refusal
	resource string
	actAs    *tiToken.TIToken // if set, replaces the token of a trusted caller
}

// middlewareFor returns the shell around a check: it finds the caller, reports the decision,
// and either refuses the request or passes it on.
func middlewareFor(name string, check func(http.ResponseWriter, *http.Request, caller) result) func(http.Handler) http.Handler {
	defaults := newOptions()
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			tok, _ := tiToken.FromContext(r.Context())
			rec := request.From(r.Context())
			if rec == nil { // A test attached the token, or nothing did.
				rec = &request.Record{Facts: request.Facts{Token: tok, Options: defaults}}
			}
			start := rec.Start()
			if tok == nil {
				refuse(w, r, rec, start, audit.Decision{Stage: audit.Authorize}, noBearer(name, w))
				return
			}

			res := check(w, r, caller{token: tok, trusted: rec.Trusted && rec.Token == tok})
			if res.refusal != nil {
				refuse(w, r, rec, start, audit.Decision{Stage: audit.Authorize, Subject: tok.Subject(), Resource: res.resource}, res.refusal)
				return
			}
			if rec.Observer != nil || tok.Scope() != tiToken.ScopeExecution { // An exchange needs the route too.
				rec.Report(r, start, audit.Decision{
					Stage: audit.Authorize, Outcome: audit.Allowed, Reason: audit.OK, Route: rec.NoteRoute(r), Subject: tok.Subject(), Resource: res.resource,
				})
			}

			if res.actAs != nil {
				acting, _ := request.Attach(r, request.Facts{Token: res.actAs, Validator: rec.Validator, Trusted: true, Options: rec.Options}, "")
				request.Serve(next, w, acting, r)
				return
			}
			next.ServeHTTP(w, r)
		})
	}
}

func noBearer(name string, w http.ResponseWriter) *Refusal {
	if _, ok := response.InFramework(w); ok {
		return wiringFault(fmt.Errorf("%s has no JWTBearer before it, or the adapter did not pass on the request that JWTBearer made; see docs/routers.md", name))
	}
	return wiringFault(fmt.Errorf("%s has no JWTBearer before it", name))
}
