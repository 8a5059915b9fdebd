package rest

import (
	"errors"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// refreshDue reports whether the session should get a new token, and when that token must end.
func (a *Auth) refreshDue(s session) (end time.Time, due bool) {
	if a.cfg.Refresh == nil || a.identity.write == nil || !s.refreshable {
		return time.Time{}, false
	}
	// Counted from before the look-up, so that the record of a logout that
	// happens while the hook runs outlasts the new token.
	end = s.seen.Add(a.cfg.Tokens.Lifetime)
	if limit := a.cfg.MaxLoginAge; limit > 0 && s.began.Add(limit).Before(end) {
		end = s.began.Add(limit)
	}
	lastsLonger := end.Unix() > max(s.user.ExpiresAt.Unix(), s.seen.Unix())
	return end, lastsLonger && renewal.Due(s.user.IssuedAt, s.user.ExpiresAt, s.seen)
}

// serveRefreshed runs next with a new cookie for the session. If no cookie can be made,
// the old cookie stands, unless the Refresh hook ends the login.
func (a *Auth) serveRefreshed(w http.ResponseWriter, r *http.Request, next http.Handler, s session, end time.Time) {
	start := a.reporter.Start()
	fresh, cookies, refusal := a.refresh(r, s, end)
	switch {
	case refusal == nil:
		took := time.Since(start)
		deliver(w, r, cookies, func(w http.ResponseWriter) { serveUser(w, r, next, fresh) }, func() {
			a.report(r, time.Now().Add(-took), audit.Refresh, s.user.Subject, nil)
		})
	case refusal.Reason == audit.BadCredentials:
		a.settle(w, r, start, audit.Refresh, s.user.Subject, a.endLogin(w, r, s, refusal))
	default:
		a.report(r, start, audit.Refresh, s.user.Subject, refusal)
		serveUser(w, r, next, s.checked)
	}
}

// refresh returns the user of the session's next token, and the cookies that carry that token.
func (a *Auth) refresh(r *http.Request, s session, end time.Time) (User, []*http.Cookie, *middleware.Refusal) {
	user, err := a.cfg.Refresh(r.Context(), a.pristineUser(s))
	if errors.Is(err, ErrInvalidCredentials) {
		return User{}, nil, expired(audit.BadCredentials, err)
	}
	if err != nil {
		return User{}, nil, unavailable(audit.HookFailed, err)
	}
	claims, err := a.identity.renewedClaims(s, user)
	if err != nil {
		return User{}, nil, unavailable(audit.HookFailed, err)
	}

	claims.Custom, claims.JTI, claims.NotAfter = renewal.MarkChain(claims.Custom, s.began), s.user.JTI, end
	raw, fresh, refusal := a.issue(r.Context(), a.web, claims, s.user.Subject)
	if refusal != nil {
		return User{}, nil, refusal
	}
	cookies, err := a.site.tokenCookies(r, raw)
	return fresh, cookies, cannotIssue(err)
}

// pristineUser returns the session's user with a fresh copy of the claims, which Check
// has not seen. So what Check adds stays out of the next token.
func (a *Auth) pristineUser(s session) User {
	again, _ := a.identity.user(s.token.Claims()) // These claims named a user before.
	user := s.user
	user.Claims = again.Claims
	return user
}

func (a *Auth) endLogin(w http.ResponseWriter, r *http.Request, s session, why *middleware.Refusal) *middleware.Refusal {
	if err := a.revokeSession(r.Context(), s); err != nil {
		return unavailable(audit.StoreUnavailable, err)
	}
	a.site.clearCookie(w, r, a.identity.cookies...)
	return why
}
