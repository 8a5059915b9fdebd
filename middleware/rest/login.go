package rest

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// TokenHandler logs an API client in. Mount it at /auth/token. It takes a POST
// with a username and a password, as JSON or as a form, and answers 201 with
// {"access_token": "..."}. A login that fails gets one of these:
//
//	400  a field is empty
//	401  the name or password is wrong, or Check refuses the user ("Invalid credentials")
//	415  the body has another content type
//	422  a field is missing
//	500  signing failed, or this server would refuse the token; the log says which
//	503  the Manager or Check failed, or the trusted keys are out of reach
//
// TokenHandler sets no cookie, and does not limit attempts. It panics if the Config has no Manager.
func (a *Auth) TokenHandler() http.Handler { return a.tokenHandler(false) }

// CLITokenHandler logs a command-line client in. Mount it at /auth/token/cli. It
// takes a POST with a username and a password as JSON, and answers 201 with
// {"access_token": "..."}. The token lasts [Config.CLILifetime], and is never
// refreshed. A login fails as at [Auth.TokenHandler].
//
// CLITokenHandler does not limit attempts. It panics if the Config has no Manager.
func (a *Auth) CLITokenHandler() http.Handler { return a.tokenHandler(true) }

func (a *Auth) tokenHandler(forCLI bool) http.Handler {
	a.needManager()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		var raw string
		user, _, refusal := a.checkLogin(w, r, !forCLI)
		if refusal == nil {
			raw, refusal = a.firstToken(r.Context(), user, forCLI)
		}
		if a.settle(w, r, start, audit.Login, a.identity.subject(user), refusal) {
			response.NoStore(w.Header())
			response.JSON(w, http.StatusCreated, "access_token", raw)
		}
	})
}

// LoginHandler logs a browser in. Make it the action of your login form. It takes
// a POST with a username and a password, as a form or as JSON, and sets the _token
// cookie. The answer is a 303 to the "next" field if that is within [Config.BaseURL],
// or else to BaseURL.
//
// A login fails as at [Auth.TokenHandler]. It also fails with 403 if the request is
// from another origin, and with 500 if the claims are too large for a cookie.
//
// LoginHandler does not limit attempts. It panics if the Config has no Manager.
func (a *Auth) LoginHandler() http.Handler {
	a.needManager()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		var user User
		var next string
		refusal := a.site.checkOrigin(r)
		if refusal == nil {
			user, next, refusal = a.checkLogin(w, r, true)
		}
		if refusal == nil {
			refusal = a.signIn(w, r, user)
		}
		if a.settle(w, r, start, audit.Login, a.identity.subject(user), refusal) {
			w.Header().Set("Location", a.site.redirectTarget(r, next))
			w.WriteHeader(http.StatusSeeOther)
		}
	})
}

// SignIn sets the _token cookie for a user whom the caller has identified without
// a password, as in single sign-on. The caller must protect the request from forgery.
// If SignIn returns an error it has set no cookie. The error wraps
// [ErrInvalidCredentials] if [Config.Check] refused the user.
func (a *Auth) SignIn(w http.ResponseWriter, r *http.Request, user User) error {
	start := a.reporter.Start()
	refusal := a.signIn(w, r, user)
	a.report(r, start, audit.Login, a.identity.subject(user), refusal)
	if refusal != nil {
		return fmt.Errorf("rest: %w", refusal.Err)
	}
	return nil
}

func (a *Auth) signIn(w http.ResponseWriter, r *http.Request, user User) *middleware.Refusal {
	raw, refusal := a.firstToken(r.Context(), user, false)
	if refusal != nil {
		return refusal
	}
	cookies, err := a.site.tokenCookies(r, raw)
	if err == nil {
		writeCookies(w, cookies...)
	}
	return cannotIssue(err)
}

func (a *Auth) needManager() {
	if a.cfg.Manager == nil {
		panic("rest: a login handler needs Config.Manager")
	}
}

// checkLogin returns a user only on success: a name that failed may be a mistyped password.
func (a *Auth) checkLogin(w http.ResponseWriter, r *http.Request, takesForm bool) (user User, next string, refusal *middleware.Refusal) {
	body, refusal := readLogin(w, r, takesForm)
	if refusal != nil {
		return User{}, "", refusal
	}
	switch user, err := a.cfg.Manager.Authenticate(r.Context(), *body.Username, *body.Password); {
	case errors.Is(err, ErrInvalidCredentials):
		return User{}, "", badCredentials(ErrInvalidCredentials)
	case err != nil:
		return User{}, "", unavailable(audit.HookFailed, err)
	default:
		return user, body.Next, nil
	}
}
