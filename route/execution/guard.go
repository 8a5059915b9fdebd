package execution

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// guard is the last check of a route, after the token's. Like middleware.Authorize,
// it does not judge the trusted caller of middleware.InProcess.
func (api *API) guard(route reach, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		tok, _ := tiToken.FromContext(r.Context()) // RequireAuth has seen it.
		if rec := request.From(r.Context()); rec != nil && rec.Trusted && rec.Token == tok {
			next.ServeHTTP(w, r)
			return
		}
		api.noteVersion(r)

		start, held := time.Now(), holding{api: api, task: tok.Subject()}
		defer held.release()
		if refusal := api.admit(w, r, route, &held); refusal != nil {
			api.refuse(w, r, start, refusal)
			return
		}
		next.ServeHTTP(w, r)
	})
}

var errNoTask = errors.New("the route is for a running task, and the caller is not known as one; behind a gateway, the token is not sealed, or is a callback's")

// admit finds the caller and what the request needs, and returns nil if the request may go on to its handler.
func (api *API) admit(w http.ResponseWriter, r *http.Request, route reach, held *holding) *middleware.Refusal {
	if err := held.takeCall(); err != nil {
		return refusalFor(err)
	}
	d := decision{api: api, request: r}
	var err error
	if d.policy, err = api.currentPolicy(); err != nil {
		return &middleware.Refusal{Status: http.StatusInternalServerError, Detail: "Internal server error", Reason: audit.WiringFault, Err: err}
	}
	if api.cfg.CallerOf != nil {
		if d.caller, d.known, err = api.cfg.CallerOf(r); err != nil {
			return unavailable(audit.HookFailed, fmt.Errorf("cannot tell who the caller is: %w", err))
		}
		if !d.known {
			d.caller = policy.Caller{}
		}
	}
	if err := d.policy.CheckWorker(d.caller, r.TLS); err != nil {
		return refusalFor(err)
	}
	if secret, ok := route.secret(r); ok {
		if refusal := d.restricted(secret, d.policy.Check(d.caller, secret)); refusal != nil {
			return refusal
		}
	}
	if api.cfg.CallerOf == nil && (!route.defers || !d.restrictsConnections()) {
		return nil
	}

	if route.needsTask && (!d.known || d.caller.Callback) {
		if refusal := d.judge([]need{{fault: errNoTask}}); refusal != nil {
			return refusal
		}
	}
	var body []byte
	if route.needsBody != nil && route.needsBody(r) {
		if body, err = held.takeBody(w, r, d.caller); errors.Is(err, errTooLarge) {
			return d.judge([]need{{fault: err, blind: route.defers}})
		} else if err != nil {
			return refusalFor(err)
		}
	}
	return d.judge(route.needs(r, body))
}

// currentPolicy keeps a policy's grants from being ignored in silence.
func (api *API) currentPolicy() (*policy.Policy, error) {
	p := api.cfg.Policy()
	if p == nil {
		return nil, errors.New("the function Config.Policy returned nil; keep the last good policy when a reload fails")
	}
	if api.cfg.CallerOf == nil {
		if err := p.CheckDenyOnly(); err != nil {
			return nil, fmt.Errorf("%w, which needs Config.CallerOf", err)
		}
	}
	return p, nil
}

// refusalFor returns the refusal that err is, or else a 403 that does not tell the caller why.
func refusalFor(err error) *middleware.Refusal {
	refusal := &middleware.Refusal{Status: http.StatusForbidden, Detail: "Token does not have access to this resource", Reason: audit.Forbidden, Err: err}
	if !errors.As(err, &refusal) && isMissingGrant(err) {
		refusal.Reason = audit.NotGranted
	}
	return refusal
}

// unavailable is a 503, which a worker retries. The Task SDK would take a 429 on a variable for "not found".
func unavailable(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: "The call cannot be served now; try again", Reason: reason, Err: err}
}
