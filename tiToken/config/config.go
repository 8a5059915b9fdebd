package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// Options says where [Load] looks. The zero value looks where Airflow does.
type Options struct {
	// File is the path of airflow.cfg. The default is $AIRFLOW_CONFIG, else
	// airflow.cfg in $AIRFLOW_HOME, else in ~/airflow. Only those last two may be missing.
	File string

	// Environ is the variables, as "NAME=value". If it is nil, os.Environ() is used.
	Environ []string

	// Secret returns what a secrets backend holds under name, for the _secret
	// form of jwt_secret. Its error is passed on, so it must hold no secret.
	Secret func(ctx context.Context, name string) (string, error)

	// RandomSecret allows a random secret, which no other process shares, when no
	// key is configured. A key that is misplaced, empty or broken is still an error.
	RandomSecret bool

	// HTTPClient fetches trusted_jwks_url. The default is http.DefaultClient.
	HTTPClient *http.Client

	// Logger gets the warnings, and is passed on to the Configs and the JWKS.
	// The default is slog.Default().
	Logger *slog.Logger
}

// Format implements fmt.Formatter, to leave out the variables.
func (o Options) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "config.Options{File: %q, Environ: (%d hidden), RandomSecret: %t}", o.File, len(o.Environ), o.RandomSecret)
}

// LogValue implements slog.LogValuer, to leave out the variables.
func (o Options) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(o)) }

// Settings is what a deployment says about tokens.
type Settings struct {
	// Execution and REST are ready for tiToken.NewGenerator and
	// tiToken.NewValidator. Their Key is nil if the deployment only verifies.
	Execution, REST tiToken.Config

	// CLILifetime replaces REST.Lifetime for tokens given to command-line clients.
	CLILifetime time.Duration

	// BaseURL is [api] base_url, or "".
	BaseURL string

	// AuthManager is the Python class path in [core] auth_manager. The default is
	// Airflow's SimpleAuthManager. AuthManager is "" if the setting is empty or
	// cannot be read, and the manager is then unknown.
	AuthManager string

	// TLS is the settings for HTTPS between workers and the API server.
	TLS TLS

	// JWKS follows trusted_jwks_url, and is nil if that is not set.
	// If it is set, no other key is trusted.
	JWKS *keys.JWKS

	// PrivateKey is the key in jwt_private_key_path, and is nil if that is not set.
	PrivateKey *keys.Key

	// Random is true if the secret was made up; see [Options.RandomSecret].
	Random bool

	// Warnings is what looks unintended. Load has logged each one.
	Warnings []string

	// Values is each setting and where it came from.
	Values []Value
}

// A Value describes one setting to a person. It is safe to print.
type Value struct {
	Name   string // such as "[api_auth] jwt_leeway"
	Source string // a variable's name, "path:line" or "default"
	Text   string // with no secret, and no password or query of a URL
}

// Load reads the settings, or reports every bad one by name and source. ctx
// bounds a _cmd or _secret lookup, and not the life of the result. Load does
// not wait for a JWKS; see [keys.JWKS.Health].
func Load(ctx context.Context, opts Options) (*Settings, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Environ == nil {
		opts.Environ = os.Environ()
	}
	l := &loader{opts: opts, env: newEnvironment(opts.Environ), inserted: map[string]bool{}}
	l.readFile()

	s := &Settings{
		Execution: tiToken.Config{API: tiToken.ExecutionAPI, Logger: opts.Logger},
		REST:      tiToken.Config{API: tiToken.RESTAPI, Logger: opts.Logger},
	}
	l.readKeys(ctx, s)
	l.readNames(s)
	l.readTimes(s)
	l.readServer(s)

	if err := errors.Join(l.faults...); err != nil {
		s.Close()
		return nil, fmt.Errorf("config: %w", err)
	}
	for _, stray := range l.strays() {
		l.warnings = append(l.warnings, stray.message)
	}
	s.Warnings, s.Values = l.warnings, l.values
	for _, warning := range s.Warnings {
		opts.Logger.WarnContext(ctx, warning)
	}
	return s, nil
}

// Close stops following the JWKS, if there is one.
func (s *Settings) Close() {
	if s.JWKS != nil {
		s.JWKS.Close()
	}
}
