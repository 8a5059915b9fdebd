package reissue

import (
	"context"
	"time"

	"github.com/execauth/execauth/tiToken"
)

// An Option limits the tokens that [ReissueMiddleware] or [Exchange] hands out.
// Options are not shared: pass the same options to ReissueMiddleware and to Exchange.
// If a request meets several of these middlewares, the strictest options decide.
type Option func(*issuer)

// WithVeto asks veto before each new token. If veto returns true, the new token is
// withheld, and the old token runs out. The response is otherwise unchanged.
// An error from veto withholds the token too, and is logged. [Exchange] then answers 503.
//
// veto runs inside the handler's first write, so it must not take a lock that
// the handler holds while writing.
func WithVeto(veto func(context.Context, *tiToken.TIToken) (withhold bool, err error)) Option {
	if veto == nil {
		panic("reissue: WithVeto needs a function")
	}
	return func(is *issuer) { is.vetoes = append(is.vetoes, veto) }
}

// WithMaxAge keeps a task from renewing its token for ever. No new token expires
// later than limit after the task's first execution token was issued. Time in the
// queue does not count. Each new token carries the start in the claim "orig_iat".
// Give every server the same limit.
func WithMaxAge(limit time.Duration) Option {
	if limit < time.Second {
		panic("reissue: WithMaxAge needs at least one second")
	}
	return func(is *issuer) { is.maxAge = limit }
}
