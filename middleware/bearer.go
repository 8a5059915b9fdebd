package middleware

import (
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// JWTBearer lets a request through only if its Authorization header holds a token
// that validator accepts. Handlers get the token from [tiToken.FromContext]. JWTBearer
// answers 401 if there is no token, 403 if the token is not valid, and 503 if the
// keys are out of reach.
//
// JWTBearer admits a token of any type, for any task. Follow it with [RequireAuth].
//
// Two JWTBearers with the same validator validate a request's token once. The
// inner JWTBearer inherits each option that it is not given itself.
func JWTBearer(validator *tiToken.Validator, options ...Option) func(http.Handler) http.Handler {
	if validator == nil {
		panic("middleware: JWTBearer needs a validator")
	}
	own := newOptions(options...)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			raw, facts := request.Bearer(r), request.Facts{Validator: validator, Options: own}
			if outer := request.From(r.Context()); outer != nil {
				facts = nested(facts, outer, r, raw)
			}
			if facts.Token == nil {
				start := facts.Start()
				var refusal *Refusal
				if facts.Token, refusal = authenticate(r, validator, raw); refusal != nil {
					refuse(w, r, &request.Record{Facts: facts}, start, audit.Decision{Stage: audit.Authenticate}, refusal)
					return
				}
				facts.Allow(r, start, audit.Authenticate, facts.Token.Subject())
			}

			inner, rec := request.Attach(r, facts, raw)
			if facts.Token.Scope() != tiToken.ScopeExecution && response.IsBare(w) { // Code further in may need another writer's own type.
				request.Serve(watching(rec, next), w, inner, r)
				return
			}
			request.Serve(next, w, inner, r)
		})
	}
}

func authenticate(r *http.Request, val *tiToken.Validator, raw string) (*tiToken.TIToken, *Refusal) {
	if raw == "" {
		return nil, &Refusal{Status: http.StatusUnauthorized, Reason: audit.MissingToken, Detail: "Missing auth token"}
	}
	tok, err := val.Validate(r.Context(), raw)
	switch {
	case errors.Is(err, tiToken.ErrKeysUnavailable):
		return nil, unavailable(audit.KeysUnavailable, err)
	case err != nil:
		return nil, &Refusal{Status: http.StatusForbidden, Reason: request.TokenReason(err), Detail: detailInvalid, Err: err}
	case tok.Scope() == "":
		return nil, wiringFault(errors.New("JWTBearer was given a validator for RESTAPI; users belong in package rest"))
	}
	return tok, nil
}

// nested completes the facts of a request that already has a record, from an outer
// JWTBearer or from an in-process transport. nested sets the token only if the token
// needs no check.
func nested(facts request.Facts, outer *request.Record, r *http.Request, raw string) request.Facts {
	facts.Options = inherit(facts.Options, outer.Options)
	switch {
	case outer.Raw != nil && *outer.Raw == raw:
		facts.Outer = outer
		if outer.Validator == facts.Validator {
			facts.Token = outer.Token
		}
	case raw == "" && isInProcess(outer, r):
		facts.Token, facts.Trusted = outer.Token, outer.Trusted
		if outer.Validator == nil { // Not reported yet.
			facts.Report(r, facts.Start(), audit.Decision{
				Stage: audit.Authenticate, Outcome: audit.Allowed, Reason: audit.InProcess, Subject: outer.Token.Subject(),
			})
		}
	}
	return facts
}

// isInProcess reports whether the request came from an in-process transport. A server
// that a handler starts on the context of such a request does not inherit that.
func isInProcess(outer *request.Record, r *http.Request) bool {
	return outer.Raw == nil && r.Context().Value(http.ServerContextKey) == nil
}

// watching lets an Exchange further in wait for the status that next ends with.
func watching(rec *request.Record, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { request.Watch(w, r, rec, nil, next) })
}
