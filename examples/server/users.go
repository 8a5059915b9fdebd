package main

import (
	_ "embed"
	"errors"
	"fmt"
	"html/template"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken/config"
)

// newUsers returns the routes for users, whose tokens follow Airflow's auth manager.
// A login is refreshed for a week at most, or for one token's lifetime if that is longer.
// The cookie is Secure if [api] ssl_cert is set.
func newUsers(settings *config.Settings, d *data, store revoke.Store, opts options, observer audit.Observer, prefix string) (site *http.ServeMux, stop func(), err error) {
	cfg := rest.Config{
		Tokens: settings.REST, CLILifetime: settings.CLILifetime, AuthManager: settings.AuthManager,
		BaseURL: settings.BaseURL, SecureCookie: settings.TLS.Cert != "", TrustedProxies: opts.proxies,
		Store: store, Observer: observer, MaxLoginAge: max(7*24*time.Hour, settings.REST.Lifetime, settings.CLILifetime),
	}
	switch settings.AuthManager {
	case rest.SimpleAuthManager:
		cfg.Manager, cfg.Refresh = d.Users, d.Users.refresh
		if !settings.Random && !statesAuthManager(settings) {
			cfg.Check = d.Users.refuseNumbers
		}
	case rest.FABAuthManager:
		fab := newFABUsers(d.Users, store)
		cfg.Manager, cfg.Refresh, cfg.Check = fab, fab.refresh, fab.check
	default:
		cfg.Manager = d.Users // so that a user who tries is told where to go
		slog.Warn("under this auth manager, users must log in through Airflow", "auth_manager", settings.AuthManager)
	}
	cfg.Manager = limitLogins(cfg.Manager)
	if settings.REST.Key == nil {
		cfg.Manager, cfg.Refresh = nil, nil
	}

	auth, err := rest.New(cfg)
	if err != nil {
		return nil, nil, fmt.Errorf("check [api] base_url and [api_auth] jwt_audience: %w", err)
	}
	site = http.NewServeMux()
	mountUsers(site, auth, prefix, cfg)
	return site, auth.Close, nil
}

// statesAuthManager reports whether the auth manager was set. The default is only a guess at what Airflow runs.
func statesAuthManager(settings *config.Settings) bool {
	return slices.ContainsFunc(settings.Values, func(v config.Value) bool { return v.Name == "[core] auth_manager" && v.Source != "default" })
}

// explained returns refusal, with the remedy if the cause is one of this program's own.
func explained(refusal *middleware.Refusal) *middleware.Refusal {
	told := *refusal
	switch {
	case errors.Is(refusal, errNumberAsName):
		told.Detail = errNumberAsName.Error()
	case errors.Is(refusal, errTooManyLogins): // Retry-After is set already.
		told.Status, told.Detail = http.StatusTooManyRequests, errTooManyLogins.Error()
	}
	return &told
}

func mountUsers(site *http.ServeMux, auth *rest.Auth, prefix string, cfg rest.Config) {
	auth = auth.WithErrorHandler(func(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
		middleware.WriteRefusal(w, r, explained(refusal))
	})
	// The same checks, with a page in place of JSON.
	pages := auth.WithErrorHandler(func(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
		refusal = explained(refusal)
		p, status := page{Prefix: prefix, Next: r.URL.Query().Get("next"), Problem: refusal.Detail}, refusal.Status
		if refusal.Reason == audit.MissingToken { // A visitor has done nothing wrong.
			p.Problem, status = "", http.StatusOK
		}
		p.render(w, status)
	})
	site.Handle("GET /{$}", pages.RequireUser(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user, _ := rest.FromContext(r.Context())
		page{Prefix: prefix, User: user.Name}.render(w, http.StatusOK)
	})))

	if cfg.Manager != nil {
		site.Handle("POST /{$}", withClient(cfg.TrustedProxies, pages.LoginHandler()))
		site.Handle("/auth/token", withClient(cfg.TrustedProxies, auth.TokenHandler()))
		site.Handle("/auth/token/cli", withClient(cfg.TrustedProxies, auth.CLITokenHandler()))
	}
	site.Handle("/api/v2/auth/logout", auth.LogoutHandler())
	site.Handle("GET /api/v2/me", auth.RequireUser(endpoint(me)))
}

func me(r *http.Request) reply {
	user, _ := rest.FromContext(r.Context())
	claims := object{"sub": user.Subject, "name": user.Name, "jti": user.JTI, "iat": user.IssuedAt.Unix(), "exp": user.ExpiresAt.Unix()}
	maps.Copy(claims, user.Claims) // Keycloak's own tokens are not among them.
	return reply{http.StatusOK, claims}
}

//go:embed page.html
var pageHTML string

var pageTemplate = template.Must(template.New("page").Parse(pageHTML))

type page struct{ Prefix, Next, User, Problem string }

func (p page) render(w http.ResponseWriter, status int) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", "default-src 'none'; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = pageTemplate.Execute(w, p) // It fails only if the client has gone.
}
