package rest

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// firstToken begins a login for user.
func (a *Auth) firstToken(ctx context.Context, user User, forCLI bool) (string, *middleware.Refusal) {
	if a.web == nil {
		return "", cannotIssue(errors.New("there is no key to sign with"))
	}
	claims, err := a.identity.claims(user)
	if err != nil {
		refusal := cannotIssue(err)
		refusal.Detail = "This user must log in through Airflow"
		return "", refusal
	}
	gen := a.web
	if forCLI {
		gen, claims.Custom[refreshClaim] = a.cli, false
	}
	if a.cfg.MaxLoginAge > 0 {
		claims.NotAfter = a.now().Add(a.cfg.MaxLoginAge)
	}
	raw, _, refusal := a.issue(ctx, gen, claims, a.identity.subject(user))
	if refusal != nil && refusal.Reason == audit.Forbidden {
		refusal = badCredentials(refusal.Err)
	}
	return raw, refusal
}

// issue signs a token and reads it back as a request would. So no token goes out
// that this server would refuse, or would take for someone other than subject.
func (a *Auth) issue(ctx context.Context, gen *tiToken.Generator, claims tiToken.Claims, subject string) (string, User, *middleware.Refusal) {
	raw, err := gen.Generate(claims)
	if err != nil {
		return "", User{}, cannotIssue(err)
	}
	s, err := a.open(ctx, raw)
	switch {
	case errors.Is(err, tiToken.ErrKeysUnavailable):
		return "", User{}, unavailable(audit.KeysUnavailable, err)
	case err != nil:
		return "", User{}, cannotIssue(fmt.Errorf("this server would refuse the token: %w", err))
	case s.user.Subject != subject:
		return "", User{}, cannotIssue(errors.New("the token would name another user than the Subject"))
	}
	user, refusal := a.check(ctx, s.user)
	if refusal != nil {
		return "", User{}, refusal
	}
	if a.cfg.AuthManager == "" && pythonInt.MatchString(claims.Subject) {
		a.warnOfNumber() // It is no error, since a service with a key of its own may number its users.
	}
	return raw, user, nil
}

func cannotIssue(err error) *middleware.Refusal {
	if err == nil {
		return nil
	}
	refusal := &middleware.Refusal{Status: http.StatusInternalServerError, Detail: "The token could not be made", Reason: audit.CannotIssue, Err: err}
	if errors.Is(err, errCookieTooLarge) {
		refusal.Detail = "The user's claims are too large for a cookie; use a bearer token"
	}
	return refusal
}
