package rest

import (
	"errors"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// refreshDue reports whether s should get a new token, and when that must end.
func (a *Auth) refreshDue(s session) (end time.Time, due bool) {
	// Counted from before the look-up, so that the record of a logout that
	// happens while the hook runs outlasts the new token.
	end = s.seen.Add(a.cfg.Tokens.Lifetime)
	if limit := a.cfg.MaxLoginAge; limit > 0 && s.began.Add(limit).Before(end) {
		end = s.began.Add(limit)
	}
	lastsLonger := end.Unix() > max(s.user.ExpiresAt.Unix(), s.seen.Unix())
	return end, a.cfg.Refresh != nil && s.refreshable && lastsLonger && renewal.Due(s.user.IssuedAt, s.user.ExpiresAt, s.seen)
}

// refresh returns the user that the request goes on with, or false if it has
// ended the login and answered.
func (a *Auth) refresh(w http.ResponseWriter, r *http.Request, s session, end time.Time) (User, bool) {
	start := a.reporter.Start()
	asked := s.user
	asked.Claims = usersOwn(s.user.Claims) // A hook that fails may have changed them first.
	user, err := a.cfg.Refresh(r.Context(), asked)
	if errors.Is(err, ErrInvalidCredentials) {
		return User{}, a.settle(w, r, start, audit.Refresh, s.user.Name, a.endLogin(w, r, s, err))
	}
	if err == nil && user.Name != s.user.Name {
		err = errors.New("the Refresh hook returned another user")
	}
	if err != nil {
		a.report(r, start, audit.Refresh, s.user.Name, unavailable(audit.HookFailed, err))
		return s.user, true
	}

	claims := tiToken.Claims{Subject: user.Name, Custom: renewal.MarkChain(usersOwn(user.Claims), s.began), JTI: s.user.JTI, NotAfter: end}
	fresh, err := a.renewCookie(w, r, claims)
	a.report(r, start, audit.Refresh, s.user.Name, cannotIssue(err))
	if err != nil {
		return s.user, true
	}
	return fresh.user, true
}

func (a *Auth) renewCookie(w http.ResponseWriter, r *http.Request, claims tiToken.Claims) (session, error) {
	raw, err := a.web.Generate(claims)
	if err != nil {
		return session{}, err
	}
	// Validated, so that a good cookie is never replaced by one that would be refused.
	fresh, err := a.open(r.Context(), raw)
	if err != nil {
		return session{}, err
	}
	return fresh, a.site.setCookie(w, r, raw)
}

func (a *Auth) endLogin(w http.ResponseWriter, r *http.Request, s session, cause error) *middleware.Refusal {
	if err := a.revokeSession(r.Context(), s); err != nil {
		return unavailable(audit.StoreUnavailable, err)
	}
	a.site.clearCookie(w, r)
	return expired(audit.BadCredentials, cause)
}

// uncached keeps a new cookie out of caches, whatever the handler says of its own content.
type uncached struct{}

func (uncached) BeforeHeaders(w http.ResponseWriter, _ int) { response.NoStore(w.Header()) }
