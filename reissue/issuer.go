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
	is := &issuer{Issuer: request.Issuer{Stage: stage, Due: due}, gen: gen}
	is.Issuer = is.with(presigned{})
	for _, apply := range options {
		apply(is)
	}
	return is
}

// A presigned token was made before the handler ran. Its zero value is none.
type presigned struct {
	token string
	took  time.Duration
}

// with returns the issuer as a watcher runs it.
func (is *issuer) with(early presigned) request.Issuer {
	return request.Issuer{Stage: is.Stage, Due: is.Due, Issue: func(h http.Header, r *http.Request, rec *request.Record) func() {
		return is.issue(h, r, rec, early)
	}}
}

// issue runs from the inside out. Of several issuers on one request, the strictest has its way.
func (is *issuer) issue(h http.Header, r *http.Request, rec *request.Record, early presigned) (report func()) {
	start := rec.Start().Add(-early.took)
	deadline, d := is.permit(r.Context(), rec.Token)
	if inner := rec.Verdicts().Deadline.Load(); inner != undecided && inner <= deadline {
		return nil
	}
	rec.Verdicts().Deadline.Store(deadline)
	h.Del(renewal.Header)

	if deadline != withheld {
		fresh, err := early.token, error(nil)
		if fresh == "" {
			fresh, err = is.sign(r.Context(), rec)
		}
		if err == nil {
			h.Set(renewal.Header, fresh)
			response.NoStore(h)
			took := time.Since(start)
			return func() { is.report(r, rec, time.Now().Add(-took), d) }
		}
		d = cannotIssue(err)
	}

	is.report(r, rec, start, d)
	if d.Outcome == audit.Failed && is.Stage == audit.Exchange {
		instead := tryAgain(rec, d)
		rec.Verdicts().Instead.Store(&instead)
	}
	return nil
}

func (is *issuer) report(r *http.Request, rec *request.Record, start time.Time, d audit.Decision) {
	d.Stage, d.Route, d.Subject = is.Stage, rec.Route(r), rec.Token.Subject()
	rec.Report(r, start, d)
}

func cannotIssue(err error) audit.Decision {
	return audit.Decision{Outcome: audit.Failed, Reason: audit.CannotIssue, Err: err}
}

// sign makes the successor, unless this server would refuse the successor.
// The worker would otherwise drop a good token for a bad one.
func (is *issuer) sign(ctx context.Context, rec *request.Record) (string, error) {
	fresh, err := is.recent.do(is.successor(rec.Token), is.gen.Now(), is.gen.Generate)
	if err != nil {
		return "", err
	}

	// A handler may answer after its own deadline has passed.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), trustTimeout)
	defer cancel()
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

// permit decides whether tok may have a successor, and by when the successor must expire.
func (is *issuer) permit(ctx context.Context, tok *tiToken.TIToken) (deadline int64, d audit.Decision) {
	for _, veto := range is.vetoes {
		switch vetoed, err := veto(ctx, tok); {
		case err != nil:
			return withheld, audit.Decision{Outcome: audit.Failed, Reason: audit.HookFailed, Err: err}
		case vetoed:
			return withheld, audit.Decision{Outcome: audit.Refused, Reason: audit.Vetoed, Err: errors.New("the server vetoed a new token")}
		}
	}
	if deadline = is.deadline(tok); deadline == withheld {
		return withheld, audit.Decision{Outcome: audit.Refused, Reason: audit.TooOld, Err: errors.New("the chain of tokens has reached its maximum age")}
	}
	return deadline, audit.Decision{Outcome: audit.Allowed, Reason: audit.OK}
}

// deadline returns when the maximum age ends the successor of tok, or withheld if that leaves nothing to gain.
func (is *issuer) deadline(tok *tiToken.TIToken) int64 {
	if is.maxAge == 0 {
		return unlimited
	}
	deadline := is.successor(tok).NotAfter.Unix()
	// Any execution token is a gain on a queued token, however long that has left.
	if deadline <= is.gen.Now().Unix() || is.Stage == audit.Reissue && deadline <= tok.ExpiresAt().Unix() {
		return withheld
	}
	return deadline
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
