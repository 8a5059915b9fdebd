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

// LogoutHandler ends a login. Mount it at /api/v2/auth/logout; it takes GET and
// POST. It revokes each valid token in the request's header and cookie. That also
// revokes every earlier and later token that [Config.Refresh] made for the login.
// LogoutHandler then clears the login's cookies, and redirects to [Config.LoginURL]:
// with 307 after a GET, and 303 after a POST.
//
// If the revocation cannot be stored, LogoutHandler answers 503 and keeps the
// cookies, so that the user can try again. A request whose headers show that
// another origin caused it is refused, even a GET.
func (a *Auth) LogoutHandler() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		response.NoStore(w.Header())
		subject, refusal := a.logout(w, r)
		if !a.settle(w, r, start, audit.Logout, subject, refusal) {
			return
		}
		a.site.clearCookie(w, r, a.identity.cookies...)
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
			// The token cannot be revoked now, and may work later.
			refusal = unavailable(request.TokenReason(err), err)
		}
		if err != nil && !errors.Is(err, errNobody) { // Airflow may know the user, if we do not.
			continue
		}
		subject = cmp.Or(subject, s.user.Subject)
		if err := a.revokeSession(r.Context(), s); err != nil {
			return subject, unavailable(audit.StoreUnavailable, err)
		}
	}
	return subject, refusal
}
