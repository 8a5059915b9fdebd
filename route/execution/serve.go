package execution

import (
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// ServeHTTP checks the path, and passes the request to its route's checks.
// Like http.ServeMux, it leaves the route's template in r.Pattern.
func (api *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if refusal := api.checkPath(r); refusal != nil {
		api.refuse(w, r, api.reporter.Start(), refusal)
		return
	}
	// The router's own ServeHTTP would hide the match from whoever counts or traces r.
	var match mux.RouteMatch
	switch {
	case api.router.Match(r, &match):
		r.Pattern, _ = match.Route.GetPathTemplate() // Every route has one.
		match.Handler.ServeHTTP(w, asChecked(mux.SetURLVars(r, match.Vars)))
	case errors.Is(match.MatchErr, mux.ErrMethodMismatch):
		answer(w, http.StatusMethodNotAllowed)
	default:
		answer(w, http.StatusNotFound)
	}
}

// checkPath refuses the Task SDK with 403. The SDK takes any status but 401
// and 403 to mean that a variable does not exist, and gives the task its default.
func (api *API) checkPath(r *http.Request) *middleware.Refusal {
	refusal := func(status int, detail string) *middleware.Refusal {
		return &middleware.Refusal{Status: status, Detail: detail, Reason: audit.BadRequest}
	}
	path, underRoot := strings.CutPrefix(r.URL.Path, api.root)
	path, hasSlash := strings.CutPrefix(path, "/")
	switch inside := underRoot && hasSlash; {
	case !inside && r.Header.Get(versionHeader) == "":
		return refusal(http.StatusNotFound, "Not Found")
	case !inside:
		return refusal(http.StatusForbidden, "The path is outside the Execution API")
	case !isUnambiguous(path):
		return refusal(http.StatusForbidden, "Ambiguous path")
	}
	return nil
}

// asChecked changes r, which must be a copy, so that a proxy sends on only what is checked:
// the decoded path, encoded afresh, and the first token. An upgrade would open a tunnel
// past every check, and Airflow renews a user's cookie on any path.
func asChecked(r *http.Request) *http.Request {
	if r.URL.RawPath != "" {
		decoded := *r.URL
		decoded.RawPath, r.URL = "", &decoded
	}
	if tokens := r.Header["Authorization"]; len(tokens) > 1 || r.Header["Upgrade"] != nil || r.Header["Cookie"] != nil {
		r.Header = r.Header.Clone()
		r.Header.Del("Upgrade")
		r.Header.Del("Cookie")
		if len(tokens) > 1 {
			r.Header.Set("Authorization", tokens[0])
		}
	}
	return r
}

// withoutToken keeps an unchecked token from a public route, where Airflow would renew it.
func withoutToken(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.Clone(r.Context())
		r.Header.Del("Authorization")
		next.ServeHTTP(w, r)
	})
}

func answer(w http.ResponseWriter, status int) {
	response.JSON(w, status, "detail", http.StatusText(status))
}

// refuse reports a refusal and answers the request, with JWTBearer's options once that has run.
func (api *API) refuse(w http.ResponseWriter, r *http.Request, start time.Time, refusal *middleware.Refusal) {
	api.report(r, start, request.Outcome(refusal.Status), refusal)
	response.Challenge(w.Header(), refusal.Status)
	if rec := request.From(r.Context()); rec != nil {
		rec.Verdicts().Refused.Store(true)
		if rec.Answer != nil {
			rec.Answer(w, r, refusal)
			return
		}
	}
	middleware.WriteRefusal(w, r, refusal)
}

func (api *API) report(r *http.Request, start time.Time, outcome audit.Outcome, refusal *middleware.Refusal) {
	d := audit.Decision{Stage: audit.Authorize, Outcome: outcome, Reason: refusal.Reason, Resource: r.URL.Path, Err: refusal}
	if missing := missingGrant(refusal); missing != nil {
		d.Resource = missing.Access.Name
	}
	reporter := &api.reporter
	if rec := request.From(r.Context()); rec != nil {
		reporter, d.Subject = &rec.Reporter, rec.Token.Subject()
	}
	reporter.Report(r, start, d)
}
