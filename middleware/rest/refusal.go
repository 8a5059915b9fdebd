package rest

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// tokenRefusal gives Airflow's answer to a token that the validator refused.
func tokenRefusal(err error) *middleware.Refusal {
	switch {
	case errors.Is(err, tiToken.ErrKeysUnavailable):
		return unavailable(audit.KeysUnavailable, err)
	case errors.Is(err, tiToken.ErrExpired):
		return expired(audit.Expired, err)
	}
	return invalid(request.TokenReason(err), err)
}

func expired(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusUnauthorized, Detail: "Token Expired", Reason: reason, Err: err}
}

func invalid(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusForbidden, Detail: "Invalid JWT token", Reason: reason, Err: err}
}

func unavailable(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: "Authentication is unavailable", Reason: reason, Err: err}
}

func badCredentials(err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusUnauthorized, Detail: "Invalid credentials", Reason: audit.BadCredentials, Err: err}
}

func badRequest(status int, detail string) *middleware.Refusal {
	return &middleware.Refusal{Status: status, Detail: detail, Reason: audit.BadRequest}
}

// undecided reports whether refusal leaves open that the credentials are good.
func undecided(refusal *middleware.Refusal) bool {
	return request.Outcome(refusal.Status) == audit.Failed
}

func allowMethods(w http.ResponseWriter, r *http.Request, methods ...string) *middleware.Refusal {
	if slices.Contains(methods, r.Method) {
		return nil
	}
	w.Header().Set("Allow", strings.Join(methods, ", "))
	return badRequest(http.StatusMethodNotAllowed, "Method Not Allowed")
}

// report passes on one decision; refusal is nil if the request was allowed.
func (a *Auth) report(r *http.Request, start time.Time, stage audit.Stage, subject string, refusal *middleware.Refusal) {
	if refusal == nil {
		a.reporter.Allow(r, start, stage, subject)
		return
	}
	a.reporter.Report(r, start, audit.Decision{Stage: stage, Outcome: request.Outcome(refusal.Status), Reason: refusal.Reason, Subject: subject, Err: refusal})
}

// settle reports a decision, answers a refusal, and returns whether the request may go on.
func (a *Auth) settle(w http.ResponseWriter, r *http.Request, start time.Time, stage audit.Stage, subject string, refusal *middleware.Refusal) bool {
	a.report(r, start, stage, subject, refusal)
	if refusal != nil {
		response.Challenge(w.Header(), refusal.Status)
		a.onRefusal(w, r, refusal)
	}
	return refusal == nil
}
