// Package rest logs users in and out as Airflow's REST API does. It issues their
// tokens, keeps a browser's token in a cookie, refreshes the cookie, and revokes a
// token at logout. A service that has Airflow's key and database can share its
// logins with Airflow; docs/users.md says how far, for each of Airflow's auth managers.
//
// Build an [Auth] with [New], mount its handlers, and put [Auth.RequireUser] before your own.
package rest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken"
)

// Config describes how users log in. Only Tokens is required. A service that
// shares its key with Airflow must also set AuthManager.
type Config struct {
	// Tokens gives the keys, the clock and the logger. New sets its API to
	// tiToken.RESTAPI, so its zero values mean that API's defaults.
	Tokens tiToken.Config

	// CLILifetime is the lifetime of tokens from CLITokenHandler. The default is 1 hour.
	CLILifetime time.Duration

	// MaxLoginAge, if set, ends a login this long after it began, however often it was refreshed.
	MaxLoginAge time.Duration

	// Manager checks names and passwords. Without a Manager, the Auth has no login
	// handlers, and accepts logins that were made elsewhere.
	Manager Manager

	// Refresh, if set, lets a browser's login outlive its token. Refresh is called when
	// a cookie has at most 20 % of its life, or 30 s, left. It gets the token's user, and
	// returns that user with all the Claims for the next token. Keycloak's tokens are
	// carried over unless Refresh replaces them. The new token keeps the old token's
	// jti, and has the time of the login in the claim "orig_iat".
	//
	// ErrInvalidCredentials ends the login. After any other error the old token stands,
	// and the next request tries again. The old token also stands if Refresh returns
	// another user, or adds or drops "role" under the simple auth manager.
	//
	// A bearer token is never refreshed. Nor is a token with the claim
	// "refreshable": false, which CLITokenHandler writes.
	Refresh func(ctx context.Context, user User) (User, error)

	// Store keeps revocations. The default is a revoke.Memory, which a restart empties.
	// A look-up or a write is given up after 5 s.
	Store revoke.Store

	// BaseURL is the site as browsers see it: Airflow's [api] base_url, or just a
	// path. The cookie and all redirects after a login are held to that path. If
	// BaseURL is https, the cookie is always Secure. The default is "/".
	//
	// If BaseURL has a path, a login, refresh or logout also clears the cookie that
	// older Airflow releases put at "/".
	BaseURL string

	// LoginURL is where a browser goes after logout. The default is the path of BaseURL.
	LoginURL string

	// TrustedProxies are the peers whose X-Forwarded-Proto header is believed.
	TrustedProxies []netip.Prefix

	// TrustedOrigins are the other sites, such as "https://ui.example.com", whose
	// pages may use the cookie to change state.
	TrustedOrigins []string

	// InsecureQueryToken also accepts a token in the access_token query
	// parameter, where access logs and browser history will keep the token.
	InsecureQueryToken bool

	// Observer receives every decision, for audit logs and metrics.
	Observer audit.Observer

	// AuthManager is Airflow's [core] auth_manager, which config.Load reads. It
	// decides how a token names its user: see [SimpleAuthManager], [FABAuthManager]
	// and [KeycloakAuthManager].
	//
	// By default the login name is the sub claim. Flask AppBuilder (FAB) would take a
	// name such as "1" for a row id. Such a token is still issued, and a warning is logged once.
	//
	// Any other class is unknown, even a subclass of those three. Unless Identify
	// is set, the Auth then accepts tokens by their sub claim, but issues and
	// refreshes none: Airflow might take such a token for another user.
	AuthManager string

	// Identify, if set, finds the user in a token of an auth manager of your own.
	// It gets the token's sub claim, which may be empty, and the token's [User.Claims].
	// Identify returns the user's Subject and Name. An empty subject refuses the token.
	//
	// A login puts the Manager's Subject in sub, beside the Manager's Claims. The
	// token is issued only if Identify then finds that Subject in the token.
	Identify func(sub string, claims map[string]any) (subject, name string)

	// Check, if set, is asked about the user of every valid token, and before any
	// token is issued. Check returns the user for the handler. It may add Claims such
	// as roles, or the Name that a FAB token lacks. These changes never enter a token.
	//
	// ErrInvalidCredentials refuses the request, and revokes nothing. Any other error
	// is logged, and gives 503. So does returning another user.
	Check func(ctx context.Context, user User) (User, error)

	// SecureCookie makes the cookie Secure on every request. Set it if Airflow has
	// an [api] ssl_cert, because Airflow's cookie is then always Secure.
	SecureCookie bool
}

// An Auth logs users in and out, and guards handlers. It is safe for concurrent use.
type Auth struct {
	cfg       Config
	leeway    time.Duration
	validator *tiToken.Validator
	web, cli  *tiToken.Generator // nil if there is no key to sign with
	identity  identity
	site      site
	reporter  request.Reporter
	onRefusal middleware.ErrorHandler
	stop      func()

	warnOfNumber func() // logs once
}

// New returns an Auth for cfg, or an error that lists every fault of cfg. The Auth
// purges expired revocations from the store in the background: at once, and then
// every two token lifetimes. Call [Auth.Close] to stop the purge.
func New(cfg Config) (*Auth, error) {
	cfg.Tokens.API, cfg.Tokens.InsecureOptionalSubject = tiToken.RESTAPI, true // The identity finds the user.
	cfg.Tokens = cfg.Tokens.WithDefaults()
	cfg.CLILifetime = cmp.Or(cfg.CLILifetime, time.Hour)
	if cfg.Store == nil {
		cfg.Store = new(revoke.Memory)
	}
	a := &Auth{
		cfg: cfg, identity: newIdentity(cfg), leeway: max(cfg.Tokens.Leeway, 0), onRefusal: middleware.WriteRefusal,
		reporter: request.NewReporter(cfg.Tokens.Logger, cfg.Observer),
		warnOfNumber: sync.OnceFunc(func() {
			cfg.Tokens.Logger.Warn("issued a token whose subject is a number; an Airflow that has this key and runs " +
				"the FAB auth manager takes it for the user in that row, so set AuthManager")
		}),
	}

	var siteFault, tokenFault, limitFault, audienceFault error
	a.site, siteFault = newSite(cfg)
	a.validator, tokenFault = tiToken.NewValidator(cfg.Tokens)
	if cfg.MaxLoginAge != 0 && cfg.MaxLoginAge < time.Second || cfg.CLILifetime < time.Second {
		limitFault = errors.New("MaxLoginAge or CLILifetime is under one second")
	}
	if slices.Contains(cfg.Tokens.Audience, tiToken.Config{}.WithDefaults().Audience[0]) {
		audienceFault = errors.New("the Audience is that of task tokens; users need their own")
	}
	err := errors.Join(siteFault, tokenFault, limitFault, audienceFault)
	if err == nil && (cfg.Manager != nil || cfg.Refresh != nil || cfg.Tokens.Key != nil && cfg.Tokens.Key.SigningKey() != nil) {
		err = a.makeGenerators()
	}
	if err != nil {
		return nil, fmt.Errorf("rest: %w", err)
	}

	if a.identity.write == nil && (cfg.Manager != nil || cfg.Refresh != nil) {
		cfg.Tokens.Logger.Warn("the auth manager is unknown, so no login is issued or refreshed here", "auth_manager", cfg.AuthManager)
	}

	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	a.stop = func() { cancel(); <-ended }
	go func() {
		defer close(ended)
		a.purgeUntilDone(ctx)
	}()
	return a, nil
}

func (a *Auth) makeGenerators() (err error) {
	tokens := a.cfg.Tokens
	if a.web, err = tiToken.NewGenerator(tokens); err != nil {
		return err
	}
	tokens.Lifetime = a.cfg.CLILifetime
	a.cli, err = tiToken.NewGenerator(tokens)
	return err
}

// Close stops the background purge of the store, and waits until the purge has ended.
func (a *Auth) Close() { a.stop() }

// WithErrorHandler returns a copy of the Auth whose handlers answer refusals with
// handle, for example with a login page instead of JSON. The copy shares the
// original's store and keys. WithErrorHandler panics if handle is nil.
func (a *Auth) WithErrorHandler(handle middleware.ErrorHandler) *Auth {
	if handle == nil {
		panic("rest: WithErrorHandler needs a handler")
	}
	view := *a
	view.onRefusal = handle
	return &view
}

func (a *Auth) now() time.Time { return a.cfg.Tokens.Now() }
