// Package request holds what the middlewares know about one request, and reports their decisions.
package request

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/execauth/execauth/tiToken"
)

// A Record is what JWTBearer learnt about a request, and is that request's
// context from then on. Only its Verdicts change after [Record.Attach].
type Record struct {
	context.Context
	Token     *tiToken.TIToken
	Raw       func() string      // as presented, and out of the reach of fmt; nil for an in-process call
	Validator *tiToken.Validator // nil until a JWTBearer has run
	Trusted   bool               // marks the caller of InProcess, who may act as any task
	Outer     *Record            // what an outer JWTBearer made of the same token, if any
	*Options

	verdicts Verdicts
}

// Options are those of a JWTBearer. They travel with each request that it lets in.
type Options struct {
	Reporter
	StrictGrants bool

	// Answer, if set, writes a refusal, which is a *middleware.Refusal.
	Answer func(http.ResponseWriter, *http.Request, error)
}

// Verdicts is what each middleware of a request must know of the others' decisions.
// It is atomic because one may change goroutine, as http.TimeoutHandler does.
type Verdicts struct {
	// Refused is set once a check has refused the request.
	Refused atomic.Bool

	// Deadline is the Unix time by which a new token must expire, once an issuer
	// has decided. It is negative if the issuer withheld the token.
	Deadline atomic.Int64
}

// Verdicts returns those of the request, however many JWTBearers it has passed.
func (rec *Record) Verdicts() *Verdicts {
	if rec.Outer != nil {
		return rec.Outer.Verdicts()
	}
	return &rec.verdicts
}

// From returns the record in ctx, or nil if there is none.
func From(ctx context.Context) *Record {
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

// Attach returns r under rec, and hands rec to any middleware further out that expects it.
func (rec *Record) Attach(r *http.Request) *http.Request {
	rec.Context = r.Context()
	// A handler may make requests with other tokens on the same context.
	if slot, ok := rec.Context.Value((*Slot)(nil)).(*Slot); ok && rec.Raw != nil && slot.presented() == rec.Raw() {
		slot.Store(rec)
	}
	return r.WithContext(rec)
}

// A Slot receives the record of a JWTBearer that runs further in.
type Slot struct {
	atomic.Pointer[Record]
	presented func() string
}

// Expect returns a slot for the token that r presents, and a request under which it is filled.
func Expect(r *http.Request) (*Slot, *http.Request) {
	presented := Bearer(r)
	if slot, ok := r.Context().Value((*Slot)(nil)).(*Slot); ok && slot.presented() == presented {
		return slot, r
	}
	slot := &Slot{presented: func() string { return presented }}
	return slot, r.WithContext(context.WithValue(r.Context(), (*Slot)(nil), slot))
}

// Bearer returns the token in the Authorization header, or "" if there is none.
func Bearer(r *http.Request) string {
	values := r.Header["Authorization"]
	if len(values) == 0 {
		return ""
	}
	scheme, token, _ := strings.Cut(values[0], " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return strings.TrimSpace(token)
}
