// Package reissue gives running tasks new tokens, in the Refreshed-API-Token
// response header that Airflow's workers watch.
//
// [ReissueMiddleware] renews a token that is near its end. [Exchange] turns the
// token of a queued task or callback into an execution token when the work starts.
//
// Both middlewares work from the claims that middleware.JWTBearer validated. They may
// be mounted inside or outside JWTBearer, and use its logger and observer.
//
// A new token keeps the team, the grants and every custom claim. It has new times and
// a new jti, and goes out with Cache-Control: no-store. Within one second, tokens with
// the same claims get the same new token, so a task cannot make the server sign without bound.
//
// A new token that cannot be signed, or that would be refused, is logged and left out.
// ReissueMiddleware leaves the response as it is, since the task's next call tries
// again. Exchange answers 503, so that the worker repeats the call.
package reissue

import (
	"net/http"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// ReissueMiddleware adds a fresh token to a response of any status if the
// request's token has at most 20 % of its life, or 30 s, left when the headers
// go out. A queued token is never renewed; see [tiToken.Generator.IsQueued].
//
// Under gin or echo, wrap the whole engine in ReissueMiddleware. The wrapper then also
// tells an [Exchange] inside the engine which status went out.
func ReissueMiddleware(gen *tiToken.Generator, options ...Option) func(http.Handler) http.Handler { //nolint:revive // Airflow's name for it.
	is := newIssuer(gen, audit.Reissue, options, func(tok *tiToken.TIToken) bool {
		return !gen.IsQueued(tok.Scope()) && renewal.Due(tok.IssuedAt(), tok.ExpiresAt(), gen.Now())
	})
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			request.Watch(w, r, request.From(r.Context()), &is.Issuer, next)
		})
	}
}
