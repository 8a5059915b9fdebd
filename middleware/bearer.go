package middleware

import (
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// JWTBearer lets a request through only if its Authorization header holds a
// token that val accepts, and attaches the token for [tiToken.FromContext]. It
// answers 401 if there is no token, 403 if it is not valid, and 503 if the keys
// are out of reach. It admits every type of token: follow it with [RequireAuth].
//
// Mounted twice with one validator, it validates once. The inner one inherits
// each option that it is not given itself.
func JWTBearer(val *tiToken.Validator, options ...Option) func(http.Handler) http.Handler {
	if val == nil {
		panic("middleware: JWTBearer needs a validator")
	}
	own := newOptions(options...)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			raw := request.Bearer(r)
			rec := &request.Record{Validator: val, Options: own}
			if outer := request.From(r.Context()); outer != nil {
				rec.Options = inherit(own, outer.Options)
				if adoptInProcess(rec, outer, r, raw) || adoptValidated(rec, outer, raw) {
					next.ServeHTTP(w, rec.Attach(r))
					return
				}
			}

			start := rec.Start()
			tok, refusal := authenticate(r, val, raw)
			if refusal != nil {
				refuse(w, r, rec, start, audit.Decision{Stage: audit.Authenticate}, refusal)
				return
			}
			rec.Token, rec.Raw = tok, func() string { return raw }
			rec.Allow(r, start, audit.Authenticate, tok.Subject())
			next.ServeHTTP(w, rec.Attach(r))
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

// adoptValidated reports whether an outer JWTBearer has accepted raw with the
// same validator. With any validator, the two share the verdicts on raw.
func adoptValidated(rec, outer *request.Record, raw string) bool {
	if outer.Raw == nil || outer.Raw() != raw {
		return false
	}
	rec.Outer, rec.Token, rec.Raw = outer, outer.Token, outer.Raw
	return outer.Validator == rec.Validator
}

// adoptInProcess reports whether r came from an in-process transport, with no token.
// A server that a handler starts on the context of such a request does not inherit that.
func adoptInProcess(rec, outer *request.Record, r *http.Request, raw string) bool {
	if raw != "" || outer.Raw != nil || r.Context().Value(http.ServerContextKey) != nil {
		return false
	}
	rec.Token, rec.Trusted = outer.Token, outer.Trusted
	if outer.Validator == nil { // Not reported yet.
		rec.Report(r, rec.Start(), audit.Decision{Stage: audit.Authenticate, Outcome: audit.Allowed, Reason: audit.InProcess, Subject: rec.Token.Subject()})
	}
	return true
}
