package execution

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// A Use is what [Config.Record] receives.
type Use struct {
	Caller policy.Caller

	// Access is zero for a request that no grant allows, such as one on an unknown route.
	Access policy.Access

	// Outcome is audit.Allowed, audit.WouldRefuse or audit.Refused. Err is the cause of the last two.
	Outcome audit.Outcome
	Err     error
}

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

// admit returns nil if the request may go on to its handler.
func (api *API) admit(w http.ResponseWriter, r *http.Request, route reach, held *holding) *middleware.Refusal {
	if err := held.takeCall(); err != nil {
		return refusalFor(err)
	}
	if err := api.checkEnforceable(); err != nil {
		return &middleware.Refusal{Status: http.StatusInternalServerError, Detail: "Internal server error", Reason: audit.WiringFault, Err: err}
	}
	if api.cfg.CallerOf == nil {
		return nil
	}

	caller, known, err := api.cfg.CallerOf(r)
	if err != nil {
		return unavailable(audit.HookFailed, fmt.Errorf("cannot tell who the caller is: %w", err))
	}
	if !known {
		caller = policy.Caller{}
	}
	p := api.cfg.Policy()
	if err := p.CheckWorker(caller, r.TLS); err != nil {
		return refusalFor(err)
	}
	if route.needsTask && (!known || caller.Callback) {
		if refusal := api.noGrantAllows(r, caller, errNoTask); refusal != nil {
			return refusal
		}
	}

	var body []byte
	var accesses []policy.Access
	if route.needsBody != nil && route.needsBody(r) {
		body, err = held.takeBody(w, r, caller)
	}
	if err == nil {
		accesses, err = route.accesses(r, body)
	}
	if err != nil {
		return api.noGrantAllows(r, caller, err)
	}
	return api.checkGrants(r, p, caller, accesses)
}

// checkEnforceable keeps a policy's grants from being ignored in silence.
func (api *API) checkEnforceable() error {
	if api.cfg.CallerOf != nil {
		return nil
	}
	if err := api.cfg.Policy().CheckDenyOnly(); err != nil {
		return fmt.Errorf("%w, which needs Config.CallerOf", err)
	}
	return nil
}

// noGrantAllows refuses a request for cause. With Config.ReportOnly it only records
// that it would, unless cause is a passing fault.
func (api *API) noGrantAllows(r *http.Request, caller policy.Caller, cause error) *middleware.Refusal {
	refusal := refusalFor(cause)
	if refusal.Status != http.StatusForbidden {
		return refusal
	}
	if api.cfg.ReportOnly {
		api.record(r, Use{Caller: caller, Outcome: audit.WouldRefuse, Err: cause})
		return nil
	}
	api.record(r, Use{Caller: caller, Outcome: audit.Refused, Err: cause})
	return refusal
}

// maxNamedGrants is how many missing grants a refusal's body names.
const maxNamedGrants = 10

// checkGrants judges every access, so that one refused call shows all that the caller lacks.
func (api *API) checkGrants(r *http.Request, p *policy.Policy, caller policy.Caller, accesses []policy.Access) *middleware.Refusal {
	var granted, lacking []Use
	for _, a := range accesses {
		switch err := p.Check(caller, a); {
		case err == nil && caller.Owns(a):
		case err == nil:
			granted = append(granted, Use{caller, a, audit.Allowed, nil})
		case missingGrant(err) != nil:
			lacking = append(lacking, Use{caller, a, audit.WouldRefuse, err})
		default:
			return refusalFor(err)
		}
	}
	if len(lacking) == 0 || api.cfg.ReportOnly || p.OnReport(caller, time.Now()) {
		for _, use := range append(lacking, granted...) {
			api.record(r, use)
		}
		return nil
	}

	var named []string
	for _, use := range lacking {
		use.Outcome = audit.Refused
		if api.record(r, use); len(named) < maxNamedGrants {
			named = append(named, use.Err.Error())
		}
	}
	refusal := refusalFor(lacking[0].Err)
	refusal.Detail += ": " + strings.Join(named, "; ") // The Task SDK shows this in the task's log.
	return refusal
}

func (api *API) record(r *http.Request, use Use) {
	if api.cfg.Record != nil {
		api.cfg.Record(r, use)
	} else if use.Outcome == audit.WouldRefuse {
		api.report(r, time.Now(), use.Outcome, refusalFor(use.Err))
	}
}

// refusalFor returns the refusal that err is, or else a 403 that does not tell the caller why.
func refusalFor(err error) *middleware.Refusal {
	refusal := &middleware.Refusal{Status: http.StatusForbidden, Detail: "Token does not have access to this resource", Reason: audit.Forbidden, Err: err}
	if !errors.As(err, &refusal) && missingGrant(err) != nil {
		refusal.Reason = audit.NotGranted
	}
	return refusal
}

func missingGrant(err error) (missing *policy.MissingGrant) {
	errors.As(err, &missing)
	return missing
}

// unavailable is a 503, which a worker retries. The Task SDK would take a 429 on a variable for "not found".
func unavailable(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: "The call cannot be served now; try again", Reason: reason, Err: err}
}
