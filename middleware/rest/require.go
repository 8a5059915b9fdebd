package rest

import (
	"context"
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// RequireUser lets a request through only with a valid user token that is not
// revoked, and attaches the user for [FromContext].
//
// The token comes from the bearer header, else the query if that is switched on,
// else the _token cookie; a bad one is refused, with no fall-back to the next.
// It answers 401 for a missing or expired token, 403 for any other bad one, and
// 503 if the keys or the store are out of reach.
//
// A bad cookie is cleared, and one near its end is refreshed. With a cookie, a
// method other than GET, HEAD or OPTIONS is refused if it comes from another origin.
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
		if !a.settle(w, r, start, audit.Authenticate, s.user.Name, refusal) {
			return
		}

		end, due := a.refreshDue(s)
		if !due || len(explicit) > 0 {
			next.ServeHTTP(w, r.WithContext(NewContext(r.Context(), s.user)))
		} else if user, ok := a.refresh(w, r, s, end); ok {
			(&response.Writer{ResponseWriter: w, Hook: uncached{}}).Serve(next, r.WithContext(NewContext(r.Context(), user)))
		}
	})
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

// acceptCookie takes the first good cookie. A browser sends several if one was
// once set for another path, and a stale one must not shut the user out.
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
	for _, raw := range cookies {
		s, refusal := a.accept(r.Context(), raw)
		if refusal == nil || refusal.Reason == audit.StoreUnavailable {
			return s, refusal
		}
		if why == nil || undecided(refusal) {
			refused, why = s, refusal
		}
	}
	if !undecided(why) {
		a.site.clearCookie(w, r)
	}
	return refused, why
}

// accept judges one token. If it verified, the session is set even with a refusal.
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
	return s, nil
}
