package middleware

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
)

// An Option configures [JWTBearer]. The option then also applies to every later
// check, renewal and exchange on the requests that JWTBearer lets in.
type Option func(*settings)

type settings request.Options

func newOptions(options ...Option) *request.Options {
	s := &settings{Reporter: request.NewReporter(nil, nil)}
	for _, apply := range options {
		apply(s)
	}
	return (*request.Options)(s)
}

// inherit returns own, with what it leaves unset taken from outer.
func inherit(own, outer *request.Options) *request.Options {
	merged := *own
	merged.Logger = cmp.Or(own.Logger, outer.Logger)
	merged.StrictGrants = own.StrictGrants || outer.StrictGrants
	if own.Observer == nil {
		merged.Observer = outer.Observer
	}
	if own.Answer == nil {
		merged.Answer = outer.Answer
	}
	return &merged
}

// WithLogger logs refusals to logger instead of slog.Default(). Each reason is logged
// at most 10 times in 10 s. The next line counts the lines that were withheld.
func WithLogger(logger *slog.Logger) Option {
	return func(s *settings) { s.Logger = logger }
}

// WithObserver passes every decision to observe, for an audit log or metrics.
// Several WithObserver options add up, and a nil observer is ignored.
func WithObserver(observe audit.Observer) Option {
	return func(s *settings) {
		if earlier := s.Observer; earlier == nil {
			s.Observer = observe
		} else if observe != nil {
			s.Observer = func(ctx context.Context, d audit.Decision) { earlier(ctx, d); observe(ctx, d) }
		}
	}
}

// WithErrorHandler answers refused requests with handle instead of [WriteRefusal].
// Whatever handle does, the request goes no further.
func WithErrorHandler(handle ErrorHandler) Option {
	return func(s *settings) {
		if s.Answer = nil; handle != nil {
			s.Answer = func(w http.ResponseWriter, r *http.Request, f error) { handle(w, r, f.(*Refusal)) } //nolint:errorlint // Only refuse calls it.
		}
	}
}

// WithStrictGrants makes the rule [Grant] refuse a token that has no grants claim.
// Without this option, such a token passes every Grant.
func WithStrictGrants() Option {
	return func(s *settings) { s.StrictGrants = true }
}
