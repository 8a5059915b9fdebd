// Package audit describes the decisions that this module's middleware makes,
// for audit logs and metrics. Nothing in a [Decision] is a token or a secret.
package audit

import (
	"cmp"
	"context"
	"log/slog"
	"time"
)

// An Observer is a function that receives every [Decision]. It runs on the request's
// goroutine, so it must be quick, and safe for concurrent use.
type Observer func(context.Context, Decision)

// A Decision is the result of one check. A request gets a Decision from each middleware
// that judges it, and at most one of those refuses the request.
//
// A new token is reported when the handler has ended, unless the token was withdrawn
// or the request timed out on the way.
type Decision struct {
	Stage   Stage
	Outcome Outcome
	Reason  Reason

	// Method is the request's method. Route is the template that the request
	// matched, and is empty if no router has run yet, as for a JWTBearer outside the router.
	Method, Route string

	// Subject is the task or user that a verified token names. It is empty before verification.
	Subject string

	// Resource is the value of the path variable that a rule judged, if any.
	Resource string

	// Duration is the time that the check took, without the handler.
	Duration time.Duration

	// Err is the cause, unless the outcome is Allowed.
	Err error
}

// A Stage says which kind of check made a [Decision].
type Stage string

// The stages. Authenticate checks a token, and Authorize checks what the token may
// do. Reissue renews a task's token, and Exchange gives a starting task its execution
// token. Login, Refresh and Logout belong to users' logins, in package rest.
const (
	Authenticate Stage = "authenticate"
	Authorize    Stage = "authorize"
	Reissue      Stage = "reissue"
	Exchange     Stage = "exchange"

	Login   Stage = "login"
	Refresh Stage = "refresh"
	Logout  Stage = "logout"
)

// An Outcome says whether a check passed, and keeps "no" apart from "could not tell".
type Outcome string

// The outcomes. Refused means that the answer was no. Failed means that the server
// could not tell, or could not do its part. Neither lets anything through.
const (
	Allowed Outcome = "allowed"
	Refused Outcome = "refused"
	Failed  Outcome = "failed"
)

// WouldRefuse is the outcome of an access that lacks a grant, and passes only because
// its policy is on report: such an access is logged, and not yet refused.
const WouldRefuse Outcome = "would_refuse"

// A Reason is a stable code for why a decision fell as it did. Later releases may add more.
type Reason string

// Reasons for [Allowed].
const (
	OK        Reason = "ok"
	InProcess Reason = "in_process"
)

// Reasons for [Refused].
const (
	MissingToken   Reason = "missing_token"
	Malformed      Reason = "malformed"
	UnknownKey     Reason = "unknown_key"
	BadSignature   Reason = "bad_signature"
	Expired        Reason = "expired"
	NotYetValid    Reason = "not_yet_valid"
	WrongIssuer    Reason = "wrong_issuer"
	WrongAudience  Reason = "wrong_audience"
	WrongTokenType Reason = "wrong_token_type"
	WrongSubject   Reason = "wrong_subject"
	NotGranted     Reason = "not_granted"
	WrongTeam      Reason = "wrong_team"
	Forbidden      Reason = "forbidden" // by a rule of the server's own
	Vetoed         Reason = "vetoed"
	TooOld         Reason = "too_old"
	Revoked        Reason = "revoked"
	BadCredentials Reason = "bad_credentials"
	BadRequest     Reason = "bad_request"
	CrossOrigin    Reason = "cross_origin"
	BadEnvelope    Reason = "bad_envelope" // changed, foreign or withdrawn; see package seal
	WrongWorker    Reason = "wrong_worker" // not one that the policy names for the Dag
	Reserved       Reason = "reserved"     // by a policy file that does not grant the name to this caller
)

// Reasons for [Failed].
const (
	KeysUnavailable  Reason = "keys_unavailable"
	StoreUnavailable Reason = "store_unavailable"
	HookFailed       Reason = "hook_failed"
	CannotIssue      Reason = "cannot_issue"
	WiringFault      Reason = "wiring_fault"
	Overloaded       Reason = "overloaded" // the task, or all tasks together, hold too much at once
)

// LogValue implements slog.LogValuer. The value leaves out the fields that are empty.
func (d Decision) LogValue() slog.Value {
	var attrs []slog.Attr
	for _, field := range [][2]string{
		{"stage", string(d.Stage)}, {"outcome", string(d.Outcome)}, {"reason", string(d.Reason)},
		{"method", d.Method}, {"route", d.Route}, {"subject", d.Subject}, {"resource", d.Resource},
	} {
		if name, value := field[0], field[1]; value != "" {
			attrs = append(attrs, slog.String(name, value[:min(len(value), maxLogged)]))
		}
	}
	if d.Duration != 0 {
		attrs = append(attrs, slog.Duration("duration", d.Duration))
	}
	if d.Err != nil {
		attrs = append(attrs, slog.String("error", d.Err.Error()))
	}
	return slog.GroupValue(attrs...)
}

// maxLogged bounds a field whose length the client chooses.
const maxLogged = 256

// Log returns an Observer that writes every decision to log at level Info. A nil log means slog.Default().
func Log(log *slog.Logger) Observer {
	return func(ctx context.Context, d Decision) {
		cmp.Or(log, slog.Default()).LogAttrs(ctx, slog.LevelInfo, "auth decision", slog.Any("", d))
	}
}
