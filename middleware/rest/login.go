package rest

import (
	"errors"
	"net/http"

	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// TokenHandler serves POST /auth/token. It takes a username and a password as
// JSON or as a form, and answers 201 with {"access_token": "..."}. As in
// Airflow, it sets no cookie. Like the other login handlers, it panics if the
// Config has no Manager, and does not limit attempts.
func (a *Auth) TokenHandler() http.Handler { return a.tokenHandler(false) }

// CLITokenHandler serves POST /auth/token/cli: the same for JSON only. Its
// tokens last for CLILifetime, and are never refreshed.
func (a *Auth) CLITokenHandler() http.Handler { return a.tokenHandler(true) }

func (a *Auth) tokenHandler(forCLI bool) http.Handler {
	a.needManager()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := a.reporter.Start()
		var raw string
		user, _, refusal := a.checkLogin(w, r, !forCLI)
		if refusal == nil {
			var err error
			raw, err = a.firstToken(user, forCLI)
			refusal = cannotIssue(err)
		}
		if a.settle(w, r, start, audit.Login, user.Name, refusal) {
			response.NoStore(w.Header())
			response.JSON(w, http.StatusCreated, "access_token", raw)
		}
	})
}

// LoginHandler serves the POST of a login page. It takes what [Auth.TokenHandler]
// does, sets the cookie, and redirects to the "next" field if that is within
// BaseURL, or else to BaseURL. It refuses a request from another origin.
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
			refusal = cannotIssue(a.signIn(w, r, user))
		}
		if a.settle(w, r, start, audit.Login, user.Name, refusal) {
			w.Header().Set("Location", a.site.redirectTarget(r, next))
			w.WriteHeader(http.StatusSeeOther)
		}
	})
}

// SignIn sets the cookie for a user whom the caller has identified in some other
// way, such as single sign-on. Protection from forged requests is then the caller's job.
func (a *Auth) SignIn(w http.ResponseWriter, r *http.Request, user User) error {
	start := a.reporter.Start()
	err := a.signIn(w, r, user)
	a.report(r, start, audit.Login, user.Name, cannotIssue(err))
	return err
}

func (a *Auth) signIn(w http.ResponseWriter, r *http.Request, user User) error {
	if a.web == nil {
		return errors.New("rest: there is no key to sign with")
	}
	raw, err := a.firstToken(user, false)
	if err != nil {
		return err
	}
	return a.site.setCookie(w, r, raw)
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
		return User{}, "", &middleware.Refusal{
			Status: http.StatusUnauthorized, Detail: "Invalid credentials", Reason: audit.BadCredentials, Err: ErrInvalidCredentials,
		}
	case err != nil:
		return User{}, "", unavailable(audit.HookFailed, err)
	default:
		return user, body.Next, nil
	}
}

func (a *Auth) firstToken(user User, forCLI bool) (string, error) {
	gen, claims := a.web, tiToken.Claims{Subject: user.Name, Custom: usersOwn(user.Claims)}
	if forCLI {
		gen, claims.Custom[refreshClaim] = a.cli, false
	}
	if a.cfg.MaxLoginAge > 0 {
		claims.NotAfter = a.now().Add(a.cfg.MaxLoginAge)
	}
	return gen.Generate(claims)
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
