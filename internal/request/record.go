// Package request holds what the middlewares know about one request, and reports their decisions.
package request

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/tiToken"
)

// A Record is what is known of an authenticated request, and is that request's
// context. Only its Verdicts ever change.
type Record struct {
	context.Context
	Facts
	Raw      *string // the token as presented, where fmt does not look; nil for an in-process call
	verdicts Verdicts
}

// Facts are what JWTBearer learnt.
type Facts struct {
	Token     *tiToken.TIToken
	Validator *tiToken.Validator // nil until a JWTBearer has run
	Trusted   bool               // marks the caller of InProcess, who may act as any task
	Outer     *Record            // what an outer JWTBearer made of the same token, if any
	*Options
}

// Options are those of a JWTBearer. They travel with each request that it lets in.
type Options struct {
	Reporter
	StrictGrants bool

	// Answer, if set, writes a refusal, which is a *middleware.Refusal.
	Answer func(http.ResponseWriter, *http.Request, error)
}

// Verdicts is what each middleware of a request must know of the others' decisions.
// The fields are atomic because a middleware may change goroutine, as http.TimeoutHandler does.
type Verdicts struct {
	// Deadline is the Unix time by which a new token must expire, once an issuer
	// has decided. It is negative if the issuer withheld the token.
	Deadline atomic.Int64

	// Instead replaces the handler's answer, once an issuer has failed.
	Instead atomic.Pointer[http.Handler]

	Refused atomic.Bool // a check has refused the request

	route   atomic.Pointer[string]  // the template that the innermost check saw
	decider atomic.Pointer[watcher] // while there is one
	issued  atomic.Pointer[issued]  // the latest token to be put in the headers
}

// Verdicts returns the request's one Verdicts, however many JWTBearers the request has passed.
func (rec *Record) Verdicts() *Verdicts {
	if rec.Outer != nil {
		return rec.Outer.Verdicts()
	}
	return &rec.verdicts
}

// Refuse marks the request as refused, and answers it as JWTBearer's options say.
// refusal is the *middleware.Refusal that has this status and detail.
func (rec *Record) Refuse(w http.ResponseWriter, r *http.Request, status int, detail string, refusal error) {
	rec.Verdicts().Refused.Store(true)
	response.Challenge(w.Header(), status)
	if rec.Answer == nil {
		response.JSON(w, status, "detail", detail)
		return
	}
	rec.Answer(w, r, refusal)
}

// From returns the record in ctx, or nil if there is none.
func From(ctx context.Context) *Record {
	if rec, ok := ctx.(*Record); ok {
		return rec
	}
	rec, _ := ctx.Value((*Record)(nil)).(*Record)
	return rec
}

// Value answers for [From] and tiToken.FromContext.
func (rec *Record) Value(key any) any {
	switch key.(type) {
	case *Record:
		return rec
	case *tiToken.TIToken:
		return rec.Token
	}
	return rec.Context.Value(key)
}

// Attach returns a copy of the request under a new record. It also hands the record to any
// middleware further out that waits for it. raw is the token as presented, or "" if there was none.
func Attach(r *http.Request, facts Facts, raw string) (*http.Request, *Record) {
	// One allocation for all three. Only the record is reachable from the context.
	all := &struct {
		rec     Record
		raw     string
		request http.Request
	}{rec: Record{Context: r.Context(), Facts: facts}, raw: raw}
	all.request = *r.WithContext(&all.rec)
	if raw != "" {
		all.rec.Raw = &all.raw
		if s := slotFor(r.Context(), raw); s != nil {
			all.rec.Verdicts().decider.Store(s.decider)
			s.rec.Store(&all.rec)
		}
	}
	return &all.request, &all.rec
}

// Bearer returns the token in the Authorization header, or "" if there is none.
func Bearer(r *http.Request) string {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return ""
	}
	const scheme = "Bearer "
	if value := values[0]; len(value) > len(scheme) && strings.EqualFold(value[:len(scheme)], scheme) {
		return strings.TrimSpace(value[len(scheme):])
	}
	return ""
}
