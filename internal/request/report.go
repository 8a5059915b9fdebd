package request

import (
	"cmp"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// Each reason gets burst lines in a window, so a flood of one reason hides no other.
const (
	burst  = 10
	window = 10 * time.Second
)

// A Reporter passes decisions to the observer, and logs those that are not Allowed.
// It is safe for concurrent use. Its copies share one rate limit.
type Reporter struct {
	Logger   *slog.Logger // nil means slog.Default()
	Observer audit.Observer
	limiter  *limiter
}

// NewReporter returns a Reporter. Either argument may be nil.
func NewReporter(log *slog.Logger, observer audit.Observer) Reporter {
	return Reporter{Logger: log, Observer: observer, limiter: &limiter{budgets: map[audit.Reason]budget{}}}
}

type limiter struct {
	mu      sync.Mutex
	budgets map[audit.Reason]budget
}

type budget struct {
	since time.Time
	used  int
}

// Start marks the start of a check. With no observer it does not read the clock.
func (rep *Reporter) Start() time.Time {
	if rep.Observer == nil {
		return time.Time{}
	}
	return time.Now()
}

// Allow reports a check that passed.
func (rep *Reporter) Allow(r *http.Request, start time.Time, stage audit.Stage, subject string) {
	if rep.Observer != nil {
		rep.Report(r, start, audit.Decision{Stage: stage, Outcome: audit.Allowed, Reason: audit.OK, Subject: subject})
	}
}

// Report completes decision from the request, and passes it on.
func (rep *Reporter) Report(r *http.Request, start time.Time, decision audit.Decision) {
	if rep.Observer == nil && decision.Outcome == audit.Allowed {
		return
	}
	decision.Method, decision.Route = r.Method, cmp.Or(decision.Route, Route(r))
	if rep.Observer != nil {
		decision.Duration = time.Since(start)
		rep.Observer(r.Context(), decision)
	}
	if decision.Outcome == audit.Allowed {
		return
	}

	withheld, ok := rep.limiter.spend(decision.Reason)
	if !ok {
		return
	}
	level := slog.LevelWarn
	if decision.Outcome == audit.Failed {
		level = slog.LevelError
	} else if decision.Reason == audit.Vetoed || decision.Reason == audit.TooOld {
		level = slog.LevelInfo // The server asked for this.
	}
	attrs := []slog.Attr{slog.Any("", decision), slog.String("remote", r.RemoteAddr)}
	if withheld > 0 {
		attrs = append(attrs, slog.Int("withheld_before", withheld))
	}
	cmp.Or(rep.Logger, slog.Default()).LogAttrs(r.Context(), level, "auth "+string(decision.Outcome), attrs...)
}

// spend reports whether a line may be logged, and how many were withheld since the last.
func (l *limiter) spend(reason audit.Reason) (withheld int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.budgets[reason]
	if time.Since(b.since) >= window {
		withheld = max(0, b.used-burst)
		b = budget{since: time.Now()}
	}
	b.used++
	l.budgets[reason] = b
	return withheld, b.used <= burst
}

// Outcome returns the outcome that an HTTP status of refusal stands for.
func Outcome(status int) audit.Outcome {
	if status >= http.StatusInternalServerError {
		return audit.Failed
	}
	return audit.Refused
}

// TokenReason returns the code for an error of a Validator.
func TokenReason(err error) audit.Reason {
	for _, known := range []struct {
		err    error
		reason audit.Reason
	}{
		{tiToken.ErrKeysUnavailable, audit.KeysUnavailable},
		{tiToken.ErrUnknownKey, audit.UnknownKey},
		{tiToken.ErrBadSignature, audit.BadSignature},
		{tiToken.ErrExpired, audit.Expired},
		{tiToken.ErrNotYetValid, audit.NotYetValid},
		{tiToken.ErrWrongIssuer, audit.WrongIssuer},
		{tiToken.ErrWrongAudience, audit.WrongAudience},
	} {
		if errors.Is(err, known.err) {
			return known.reason
		}
	}
	return audit.Malformed
}
