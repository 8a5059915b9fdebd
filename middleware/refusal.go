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
func WriteRefusal(w http.ResponseWriter, _ *http.Request, f *Refusal) {
	response.JSON(w, f.Status, "detail", f.Detail)
}

const detailInvalid = "Invalid auth token"

func forbidden(reason audit.Reason, detail string) *Refusal {
	return &Refusal{Status: http.StatusForbidden, Reason: reason, Detail: detail}
}

// unavailable is a 503: a worker retries that, and dies of a 403.
func unavailable(reason audit.Reason, err error) *Refusal {
	return &Refusal{Status: http.StatusServiceUnavailable, Reason: reason, Detail: response.Unavailable, Err: err}
}

func wiringFault(err error) *Refusal {
	return &Refusal{Status: http.StatusInternalServerError, Reason: audit.WiringFault, Detail: "Internal server error", Err: err}
}

// refuse completes d from f, reports it, and answers the request.
func refuse(w http.ResponseWriter, r *http.Request, rec *request.Record, start time.Time, d audit.Decision, f *Refusal) {
	d.Outcome, d.Reason, d.Route, d.Err = request.Outcome(f.Status), f.Reason, rec.NoteRoute(r), f
	rec.Report(r, start, d)
	rec.Refuse(w, r, f.Status, f.Detail, f)
}
