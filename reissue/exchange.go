package reissue

import (
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// Exchange gives a queued token's holder an execution token, if the handler answers 2xx.
// Put Exchange around each handler that starts queued work: Airflow's
// PATCH /task-instances/{task_instance_id}/run and /callbacks/{callback_id}/run.
// Such a handler must succeed only if the work may start.
//
// Work that starts with no execution token is lost, so a fault gives 503, which workers
// retry. Inside middleware.JWTBearer, Exchange signs first, and does not run the handler
// if the signer is down or the signing key is not trusted. Outside JWTBearer, Exchange signs
// only after the handler has run. A veto is always asked after the handler. If the veto
// fails, 503 replaces the handler's answer. So the handler should let the same worker start
// twice, as Airflow does for a task.
//
// The token goes out only with a 2xx. An error that replaces the handler's status withholds
// the token. A handler that writes nothing has answered 200 under gorilla/mux, ServeMux or
// chi. Under gin or echo such a handler may yet have failed, so [ReissueMiddleware] must
// wrap the whole engine. Where Exchange cannot tell what the status will be, it withholds
// the token and logs how to mount the middlewares.
func Exchange(gen *tiToken.Generator, options ...Option) func(http.Handler) http.Handler {
	is := newIssuer(gen, audit.Exchange, options, func(tok *tiToken.TIToken) bool { return gen.IsQueued(tok.Scope()) })
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			rec := request.From(r.Context())
			if rec == nil || rec.Raw == nil || !is.Due(rec.Token) || is.deadline(rec.Token) == withheld {
				request.Watch(w, r, rec, &is.Issuer, next)
				return
			}

			start := time.Now()
			fresh, err := is.sign(r.Context(), rec)
			if err != nil {
				d := cannotIssue(err)
				is.report(r, rec, start, d)
				tryAgain(rec, d).ServeHTTP(w, r)
				return
			}
			signed := is.with(presigned{token: fresh, took: time.Since(start)})
			request.Watch(w, r, rec, &signed, next)
		})
	}
}

// tryAgain answers a request whose exchange met a fault.
func tryAgain(rec *request.Record, d audit.Decision) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refusal := &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: response.Unavailable, Reason: d.Reason, Err: d.Err}
		rec.Refuse(w, r, refusal.Status, refusal.Detail, refusal)
	})
}
