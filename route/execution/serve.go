package execution

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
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
		return ambiguousPath()
	}
	return nil
}

func ambiguousPath() *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusForbidden, Detail: "Ambiguous path", Reason: audit.BadRequest}
}

// asChecked changes r, which must be a copy, so that a proxy sends on what is checked and no more:
// the decoded path, encoded afresh, and the first token. Upgrade would open a tunnel past every
// check, Connection can have other headers dropped, and Airflow renews a user's cookie on any path.
func asChecked(r *http.Request) *http.Request {
	if r.URL.RawPath != "" {
		decoded := *r.URL
		decoded.RawPath, r.URL = "", &decoded
	}
	tokens, connection := r.Header["Authorization"], r.Header["Connection"]
	if len(tokens) <= 1 && r.Header["Upgrade"] == nil && r.Header["Cookie"] == nil && (connection == nil || slices.Equal(connection, []string{"keep-alive"})) {
		return r
	}
	r.Header = r.Header.Clone()
	for _, name := range []string{"Upgrade", "Connection", "Cookie"} {
		delete(r.Header, name)
	}
	if len(tokens) > 1 {
		r.Header.Set("Authorization", tokens[0])
	}
	return r
}

// public serves a route that needs no token. Its callers count as one task, and send no body.
// No token goes in or out, since Airflow would renew one there unchecked.
func (api *API) public(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		held := holding{api: api, task: public}
		defer held.release()
		if err := held.takeCall(); err != nil {
			api.refuse(w, r, api.reporter.Start(), refusalFor(err))
			return
		}
		r = r.Clone(r.Context())
		r.Body, r.ContentLength, r.TransferEncoding = http.NoBody, 0, nil
		r.Header.Del("Authorization")
		(&response.Writer{ResponseWriter: w, Hook: dropToken{}}).Serve(next, r)
	})
}

type dropToken struct{}

func (dropToken) BeforeHeaders(w http.ResponseWriter, _ int) { w.Header().Del(renewal.Header) }

func answer(w http.ResponseWriter, status int) {
	response.JSON(w, status, "detail", http.StatusText(status))
}

// refuse reports a refusal and answers the request, with JWTBearer's options once that has run.
func (api *API) refuse(w http.ResponseWriter, r *http.Request, start time.Time, refusal *middleware.Refusal) {
	api.report(r, start, request.Outcome(refusal.Status), refusal)
	if rec := request.From(r.Context()); rec != nil {
		rec.Refuse(w, r, refusal.Status, refusal.Detail, refusal)
		return
	}
	response.Challenge(w.Header(), refusal.Status)
	middleware.WriteRefusal(w, r, refusal)
}

func (api *API) report(r *http.Request, start time.Time, outcome audit.Outcome, refusal *middleware.Refusal) {
	d := audit.Decision{Stage: audit.Authorize, Outcome: outcome, Reason: refusal.Reason, Resource: r.URL.Path, Err: refusal}
	if missing := (*policy.MissingGrant)(nil); errors.As(refusal, &missing) {
		d.Resource = missing.Access.Name
	} else if restricted := (*restrictedError)(nil); errors.As(refusal, &restricted) {
		d.Resource = restricted.access.Name
	}
	reporter := &api.reporter
	if rec := request.From(r.Context()); rec != nil {
		reporter, d.Subject = &rec.Reporter, rec.Token.Subject()
	}
	reporter.Report(r, start, d)
}
