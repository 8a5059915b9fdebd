package rest

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// LogoutHandler serves GET /api/v2/auth/logout, and POST too. It revokes every
// valid token that the request carries, with all the tokens that a refresh made
// of them or they replaced; then it clears the cookie and redirects to LoginURL.
//
// If that cannot be stored it answers 503 and keeps the cookie, so the user can
// try again. A request whose headers show that another origin caused it is
// refused, even a GET.
func (a *Auth) LogoutHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		response.NoStore(w.Header())
		subject, refusal := a.logout(w, r)
		if !a.settle(w, r, start, audit.Logout, subject, refusal) {
			return
		}
		a.site.clearCookie(w, r)
		status := http.StatusTemporaryRedirect
		if r.Method == http.MethodPost {
			status = http.StatusSeeOther // 307 would repeat the POST there.
		}
		http.Redirect(w, r, cmp.Or(a.cfg.LoginURL, a.site.path), status)
	})
}

func (a *Auth) logout(w http.ResponseWriter, r *http.Request) (subject string, refusal *middleware.Refusal) {
	if refusal := allowMethods(w, r, http.MethodGet, http.MethodPost); refusal != nil {
		return "", refusal
	}
	// Only a bearer header alone shows that a script chose to send this.
	if request.Bearer(r) == "" || len(cookieTokens(r)) > 0 {
		if refusal := a.site.checkOriginOfAnyMethod(r); refusal != nil {
			return "", refusal
		}
	}

	for _, raw := range append(a.explicitTokens(w, r), cookieTokens(r)...) {
		s, err := a.open(r.Context(), raw)
		if errors.Is(err, tiToken.ErrKeysUnavailable) || errors.Is(err, tiToken.ErrNotYetValid) {
			// It cannot be revoked now, and may work later.
			refusal = unavailable(request.TokenReason(err), err)
		}
		if err != nil {
			continue
		}
		subject = cmp.Or(subject, s.user.Name)
		if err := a.revokeSession(r.Context(), s); err != nil {
			return subject, unavailable(audit.StoreUnavailable, err)
		}
	}
	return subject, refusal
}
