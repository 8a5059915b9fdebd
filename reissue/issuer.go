package reissue

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// Values of request.Verdicts.Deadline, besides a time.
const (
	undecided = 0
	withheld  = -1
	unlimited = math.MaxInt64
)

// trustTimeout bounds a response's wait for a JWKS to show a new signing key.
const trustTimeout = 2 * time.Second

// An issuer adds a token's successor to the responses for which it is due.
type issuer struct {
	request.Issuer
	gen    *tiToken.Generator
	vetoes []func(context.Context, *tiToken.TIToken) (bool, error)
	maxAge time.Duration
	recent memo
}

func newIssuer(gen *tiToken.Generator, stage audit.Stage, options []Option, due func(*tiToken.TIToken) bool) *issuer {
	if gen == nil {
		panic("reissue: a generator is needed")
	}
	// A generator for users would pass the compiler, and fail only minutes into a task.
	if gen.API() != tiToken.ExecutionAPI {
		panic("reissue: the generator makes users' tokens; give it one for task tokens")
	}
	is := &issuer{gen: gen}
	is.Issuer = request.Issuer{Stage: stage, Due: due, Issue: is.issue}
	for _, apply := range options {
		apply(is)
	}
	return is
}

// issue runs from the inside out. Of several issuers on one request, the strictest has its way.
func (is *issuer) issue(h http.Header, r *http.Request, rec *request.Record) (report func()) {
	start := rec.Start()
	deadline, d := is.permit(r.Context(), rec.Token)
	if inner := rec.Verdicts().Deadline.Load(); inner != undecided && inner <= deadline {
		return nil
	}
	rec.Verdicts().Deadline.Store(deadline)
	h.Del(renewal.Header)

	if deadline != withheld {
		sign := func() (string, error) { return is.sign(r.Context(), rec) }
		if fresh, err := is.recent.do(*rec.Raw, is.gen.Now(), sign); err != nil {
			d = audit.Decision{Outcome: audit.Failed, Reason: audit.CannotIssue, Err: err}
		} else {
			h.Set(renewal.Header, fresh)
			response.NoStore(h)
		}
	}

	took := time.Since(start)
	report = func() {
		d.Stage, d.Route, d.Subject = is.Stage, rec.Route(r), rec.Token.Subject()
		rec.Report(r, time.Now().Add(-took), d)
	}
	if d.Outcome != audit.Allowed {
		report()
		return nil
	}
	return report
}

// sign makes the successor, unless this server would refuse it: the worker would drop a good token for it.
func (is *issuer) sign(ctx context.Context, rec *request.Record) (string, error) {
	// Other requests may share the result, so one client that hangs up must not spoil it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), trustTimeout)
	defer cancel()

	fresh, err := is.gen.Generate(is.successor(rec.Token))
	if err != nil {
		return "", err
	}
	if is.Stage == audit.Exchange {
		err = is.gen.CheckTrust(ctx) // Execution tokens may have a validator of their own.
	} else {
		_, err = rec.Validator.Validate(ctx, fresh)
	}
	if err != nil {
		return "", fmt.Errorf("the new token would be refused here: %w", err)
	}
	return fresh, nil
}

// permit decides whether tok may have a successor, and by when that must expire.
func (is *issuer) permit(ctx context.Context, tok *tiToken.TIToken) (deadline int64, d audit.Decision) {
	for _, veto := range is.vetoes {
		switch vetoed, err := veto(ctx, tok); {
		case err != nil:
			return withheld, audit.Decision{Outcome: audit.Failed, Reason: audit.HookFailed, Err: err}
		case vetoed:
			return withheld, audit.Decision{Outcome: audit.Refused, Reason: audit.Vetoed, Err: errors.New("the server vetoed a new token")}
		}
	}

	deadline = unlimited
	if is.maxAge > 0 {
		deadline = is.successor(tok).NotAfter.Unix()
		// Any execution token is a gain on a workload token, however long that has left.
		if deadline <= is.gen.Now().Unix() || is.Stage == audit.Reissue && deadline <= tok.ExpiresAt().Unix() {
			return withheld, audit.Decision{Outcome: audit.Refused, Reason: audit.TooOld, Err: errors.New("the chain of tokens has reached its maximum age")}
		}
	}
	return deadline, audit.Decision{Outcome: audit.Allowed, Reason: audit.OK}
}

func (is *issuer) successor(tok *tiToken.TIToken) tiToken.Claims {
	claims, first := tok.Claims(), tok.IssuedAt()
	if is.Stage == audit.Exchange {
		claims.Scope, first = tiToken.ScopeExecution, is.gen.Now() // Time in the queue does not count.
	}
	if is.maxAge > 0 {
		first = renewal.ChainStart(claims, first)
		claims.Custom, claims.NotAfter = renewal.MarkChain(claims.Custom, first), first.Add(is.maxAge)
	}
	return claims
}
