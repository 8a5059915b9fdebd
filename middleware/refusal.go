package middleware

import (
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
)

// A Refusal says why a request was not let through. An [ErrorHandler] receives it.
type Refusal struct {
	// Status and Detail are what the client is told.
	Status int
	Detail string

	// Reason and Err are for the server. Err may be nil.
	Reason audit.Reason
	Err    error
}

// Error returns the reason code and the cause. The text never holds a token.
func (f *Refusal) Error() string {
	if f.Err == nil {
		return string(f.Reason) + ": " + f.Detail
	}
	return string(f.Reason) + ": " + f.Err.Error()
}

// Unwrap returns Err, so that errors.Is finds, for example, tiToken.ErrExpired.
func (f *Refusal) Unwrap() error { return f.Err }

// An ErrorHandler answers a refused request. The refusal is already logged, and
// WWW-Authenticate or Retry-After is already set.
type ErrorHandler func(http.ResponseWriter, *http.Request, *Refusal)

// WriteRefusal is the default [ErrorHandler]. It answers as Airflow does, with {"detail": "..."}.
func WriteRefusal(w http.ResponseWriter, _ *http.Request, refusal *Refusal) {
	response.JSON(w, refusal.Status, "detail", refusal.Detail)
}

const detailInvalid = "Invalid auth token"

func forbidden(reason audit.Reason, detail string) *Refusal {
	return &Refusal{Status: http.StatusForbidden, Reason: reason, Detail: detail}
}

// unavailable is a 503, which a worker retries. A 403 would fail the worker's task.
func unavailable(reason audit.Reason, err error) *Refusal {
	return &Refusal{Status: http.StatusServiceUnavailable, Reason: reason, Detail: response.Unavailable, Err: err}
}

func wiringFault(err error) *Refusal {
	return &Refusal{Status: http.StatusInternalServerError, Reason: audit.WiringFault, Detail: "Internal server error", Err: err}
}

// refuse completes decision from refusal, reports the decision, and answers the request.
func refuse(w http.ResponseWriter, r *http.Request, rec *request.Record, start time.Time, decision audit.Decision, refusal *Refusal) {
	decision.Outcome, decision.Reason, decision.Route, decision.Err = request.Outcome(refusal.Status), refusal.Reason, rec.NoteRoute(r), refusal
	rec.Report(r, start, decision)
	rec.Refuse(w, r, refusal.Status, refusal.Detail, refusal)
}
