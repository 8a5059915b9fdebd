// Package rest is the user flow of Airflow's REST API: login, cookie, refresh,
// logout and revocation. A service that uses it with Airflow's key and database
// shares its logins with Airflow.
//
// Build an [Auth], mount its handlers, and put [Auth.RequireUser] before yours.
package rest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/tiToken"
)

// Config describes the user flow. Only Tokens is required.
type Config struct {
	// Tokens gives the keys, the clock and the logger. Its API is taken to be
	// tiToken.RESTAPI, so zero values are that API's defaults.
	Tokens tiToken.Config

	// CLILifetime is the lifetime of tokens from CLITokenHandler. The default is 1 hour.
	CLILifetime time.Duration

	// MaxLoginAge, if set, ends a login this long after it began, however often it was refreshed.
	MaxLoginAge time.Duration

	// Manager checks credentials. Without one, the Auth accepts logins that were made elsewhere.
	Manager Manager

	// Refresh, if set, lets a browser's login outlive its token. It is called when
	// a cookie has at most 20 % of its life, or 30 s, left, and returns the same
	// user with the claims for the next token. ErrInvalidCredentials ends the login;
	// after any other error the old token stands, and the next request tries again.
	Refresh func(ctx context.Context, user User) (User, error)

	// Store keeps revocations. The default is memory, which a restart empties.
	Store revoke.Store

	// BaseURL is the site as browsers see it: Airflow's [api] base_url, or just a
	// path. The cookie and redirects are held to its path, and if it is https the
	// cookie is always Secure. The default is "/".
	BaseURL string

	// LoginURL is where logout leads. The default is the path of BaseURL.
	LoginURL string

	// TrustedProxies are the peers whose X-Forwarded-Proto is believed.
	TrustedProxies []netip.Prefix

	// TrustedOrigins, such as "https://ui.example.com", may change state with
	// the cookie, besides the site itself.
	TrustedOrigins []string

	// InsecureQueryToken also accepts a token in the access_token query
	// parameter, where access logs and browser history will keep it.
	InsecureQueryToken bool

	// Observer receives every decision.
	Observer audit.Observer
}

// An Auth serves the user flow. It is safe for concurrent use.
type Auth struct {
	cfg       Config
	leeway    time.Duration
	validator *tiToken.Validator
	web, cli  *tiToken.Generator // nil if there is no key to sign with
	site      site
	reporter  request.Reporter
	onRefusal middleware.ErrorHandler
	stop      func()
}

// New returns an Auth for cfg. Until [Auth.Close] it purges the store in the
// background: at once, and then every two token lifetimes.
func New(cfg Config) (*Auth, error) {
	cfg.Tokens.API = tiToken.RESTAPI
	cfg.Tokens = cfg.Tokens.WithDefaults()
	cfg.CLILifetime = cmp.Or(cfg.CLILifetime, time.Hour)
	if cfg.Store == nil {
		cfg.Store = new(revoke.Memory)
	}
	a := &Auth{
		cfg: cfg, leeway: max(cfg.Tokens.Leeway, 0), onRefusal: middleware.WriteRefusal,
		reporter: request.NewReporter(cfg.Tokens.Logger, cfg.Observer),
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

// Close stops the background purge, and waits for it.
func (a *Auth) Close() { a.stop() }

// WithErrorHandler returns a view of a whose handlers answer refusals with
// handle, for example with a login page instead of JSON.
func (a *Auth) WithErrorHandler(handle middleware.ErrorHandler) *Auth {
	if handle == nil {
		panic("rest: WithErrorHandler needs a handler")
	}
	view := *a
	view.onRefusal = handle
	return &view
}

func (a *Auth) now() time.Time { return a.cfg.Tokens.Now() }
