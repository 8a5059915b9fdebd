// Package reissue gives running tasks fresh tokens, in the Refreshed-API-Token
// response header that Airflow's workers watch.
//
// [ReissueMiddleware] renews a token that is near its end, and [Exchange] turns
// a workload token into an execution token when its task starts. Both work from
// the claims that middleware.JWTBearer validated, may be mounted inside or
// outside it, and use its logger and observer. Both keep the team, the grants
// and every custom claim. Neither ever fails a response: a token that cannot
// be signed is logged and left out.
package reissue

import (
	"net/http"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// ReissueMiddleware adds a fresh token to a response of any status if the
// request's token has at most 20 % of its life, or 30 s, left when the headers
// go out. Workload tokens are never renewed.
func ReissueMiddleware(gen *tiToken.Generator, options ...Option) func(http.Handler) http.Handler { //nolint:revive // Airflow's name for it.
	return newIssuer(gen, audit.Reissue, options, func(rec *request.Record, _ int) bool {
		tok := rec.Token
		return tok.Scope() != tiToken.ScopeWorkload && renewal.Due(tok.IssuedAt(), tok.ExpiresAt(), gen.Now())
	}).wrap
}

// Exchange adds an execution token to a 2xx response to a workload token. Put it
// around the one handler that starts a task, which must succeed only if the task
// may start: Airflow's PATCH /task-instances/{task_instance_id}/run.
func Exchange(gen *tiToken.Generator, options ...Option) func(http.Handler) http.Handler {
	return newIssuer(gen, audit.Exchange, options, func(rec *request.Record, status int) bool {
		// A custom error handler may answer a refusal with 200.
		return rec.Token.Scope() == tiToken.ScopeWorkload && status >= 200 && status < 300 && !rec.Verdicts().Refused.Load()
	}).wrap
}

func (is *issuer) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		resp := &pending{issuer: is, request: r, rec: request.From(r.Context())}
		resp.writer = response.Writer{ResponseWriter: w, Hook: resp}
		if resp.rec == nil {
			resp.slot, r = request.Expect(r)
		}
		resp.writer.Serve(next, r)
	})
}

// A pending response is one that an issuer may add a token to.
type pending struct {
	writer  response.Writer
	issuer  *issuer
	request *http.Request
	rec     *request.Record
	slot    *request.Slot // in place of rec, if JWTBearer is further in
}

func (resp *pending) BeforeHeaders(w http.ResponseWriter, status int) {
	if resp.slot != nil {
		resp.rec = resp.slot.Load()
	}
	resp.issuer.offer(w, resp.request, resp.rec, status)
}
