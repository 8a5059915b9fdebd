package rest

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// RequireUser lets a request through only if it has a valid token that names a
// user and is not revoked, and if [Config.Check] admits that user. The handler gets
// the user from [FromContext].
//
// The token comes from the Authorization header, else from the query if
// [Config.InsecureQueryToken] is set, else from the first good _token cookie. After a
// bad token, the next place is not tried. A request that relies on the cookie is
// refused if it comes from another origin, unless its method is GET, HEAD or OPTIONS.
//
//	Case                                    Answer                             The cookie
//	no token                                401 Not authenticated
//	expired, or past MaxLoginAge            401 Token Expired                  cleared
//	revoked or invalid                      403 Invalid JWT token              cleared
//	names nobody, or Check refuses          403 Invalid JWT token              kept, for Airflow
//	from another origin                     403 Cross-origin request refused   kept
//	the keys, store or Check cannot answer  503 Authentication is unavailable  kept
//
// A cookie near its end goes to [Config.Refresh]. The new cookie goes out with any
// status, and with Cache-Control: no-store. No cookie goes out, and no refresh is
// audited, if the handler panics before writing, hijacks the connection or overruns
// an http.TimeoutHandler.
func (a *Auth) RequireUser(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		var s session
		var refusal *middleware.Refusal
		explicit := a.explicitTokens(w, r)
		if len(explicit) > 0 {
			s, refusal = a.accept(r.Context(), explicit[0])
		} else {
			s, refusal = a.acceptCookie(w, r)
		}
		if !a.settle(w, r, start, audit.Authenticate, s.user.Subject, refusal) {
			return
		}
		if end, due := a.refreshDue(s); due && len(explicit) == 0 {
			a.serveRefreshed(w, r, next, s, end)
		} else {
			serveUser(w, r, next, s.checked)
		}
	})
}

func serveUser(w http.ResponseWriter, r *http.Request, next http.Handler, user User) {
	request.Serve(next, w, r.WithContext(NewContext(r.Context(), user)), r)
}

// explicitTokens returns the tokens that a client chose to send, in order of precedence.
func (a *Auth) explicitTokens(w http.ResponseWriter, r *http.Request) []string {
	var tokens []string
	if raw := request.Bearer(r); raw != "" {
		tokens = append(tokens, raw)
	}
	if a.cfg.InsecureQueryToken {
		if raw := r.URL.Query().Get("access_token"); raw != "" {
			response.NoStore(w.Header()) // RFC 6750, section 2.3
			tokens = append(tokens, raw)
		}
	}
	return tokens
}

// acceptCookie takes the first good cookie. A browser sends several if a cookie was
// once set for another path, and a stale cookie must not shut the user out.
func (a *Auth) acceptCookie(w http.ResponseWriter, r *http.Request) (session, *middleware.Refusal) {
	cookies := cookieTokens(r)
	if len(cookies) == 0 {
		return session{}, &middleware.Refusal{Status: http.StatusUnauthorized, Detail: "Not authenticated", Reason: audit.MissingToken}
	}
	if refusal := a.site.checkOrigin(r); refusal != nil {
		return session{}, refusal
	}

	var refused session
	var why *middleware.Refusal
	keep := false
	for _, raw := range cookies {
		s, refusal := a.accept(r.Context(), raw)
		if refusal == nil || refusal.Reason == audit.StoreUnavailable || refusal.Reason == audit.HookFailed {
			return s, refusal
		}
		if why == nil || undecided(refusal) {
			refused, why = s, refusal
		}
		// The cookie is Airflow's too, and Airflow may admit a user whom we cannot name or do not want.
		keep = keep || undecided(refusal) || refusal.Reason == audit.Forbidden || errors.Is(refusal.Err, errNobody)
	}
	if !keep {
		a.site.clearCookie(w, r)
	}
	return refused, why
}

// accept judges one token. If the token verified, the session is set even with a refusal.
func (a *Auth) accept(ctx context.Context, raw string) (session, *middleware.Refusal) {
	s, err := a.open(ctx, raw)
	if err != nil {
		return s, tokenRefusal(err)
	}
	if limit := a.cfg.MaxLoginAge; limit > 0 && !s.seen.Before(s.began.Add(limit+a.leeway)) {
		return s, expired(audit.TooOld, errors.New("the login has reached its maximum age"))
	}

	switch revoked, err := a.isRevoked(ctx, s); {
	case err != nil:
		return s, unavailable(audit.StoreUnavailable, err)
	case revoked:
		return s, invalid(audit.Revoked, nil)
	}
	var refusal *middleware.Refusal
	s.checked, refusal = a.check(ctx, s.user)
	return s, refusal
}

// check returns user as the Check hook leaves it.
func (a *Auth) check(ctx context.Context, user User) (User, *middleware.Refusal) {
	if a.cfg.Check == nil {
		return user, nil
	}
	checked, err := a.cfg.Check(ctx, user)
	switch {
	case errors.Is(err, ErrInvalidCredentials):
		return User{}, invalid(audit.Forbidden, err)
	case err != nil:
		return User{}, unavailable(audit.HookFailed, err)
	case a.identity.subject(checked) != user.Subject:
		return User{}, unavailable(audit.HookFailed, errors.New("the Check hook returned another user, or no Subject"))
	}
	user.Name, user.Claims = cmp.Or(checked.Name, user.Name), checked.Claims
	return user, nil
}
