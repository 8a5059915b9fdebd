package config

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

// Options says where [Load] looks for settings. The zero value looks where Airflow does.
type Options struct {
	// File is the path of airflow.cfg. The default is $AIRFLOW_CONFIG, else
	// airflow.cfg in $AIRFLOW_HOME, else airflow.cfg in ~/airflow. A missing file
	// is an error only if File or $AIRFLOW_CONFIG names it.
	File string

	// Environ is the environment variables, each as "NAME=value". If Environ is
	// nil, os.Environ() is used.
	Environ []string

	// Secret returns what a secrets backend holds under name. It is called for a
	// setting such as jwt_secret_secret. Its error is passed on, so the error must hold no secret.
	Secret func(ctx context.Context, name string) (string, error)

	// RandomSecret lets Load make up a secret when no key is configured. No other
	// process shares that secret. A key that is misplaced, empty or broken is still an error.
	RandomSecret bool

	// FollowKeyFile makes the settings follow the file in jwt_private_key_path, so
	// that its key can be replaced with no restart. See [Settings.KeyFile].
	FollowKeyFile bool

	// HTTPClient fetches trusted_jwks_url. The default is http.DefaultClient.
	HTTPClient *http.Client

	// Logger gets Load's warnings. The two Configs, the JWKS and the key file log
	// to it too. The default is slog.Default().
	Logger *slog.Logger
}

// Format implements fmt.Formatter. It leaves out Environ, which may hold secrets.
func (o Options) Format(f fmt.State, _ rune) {
	fmt.Fprintf(f, "config.Options{File: %q, Environ: (%d hidden), RandomSecret: %t}", o.File, len(o.Environ), o.RandomSecret)
}

// LogValue implements slog.LogValuer. It leaves out Environ, which may hold secrets.
func (o Options) LogValue() slog.Value { return slog.StringValue(fmt.Sprint(o)) }

// Settings is what an Airflow deployment says about tokens. [Load] returns it.
type Settings struct {
	// Execution describes task tokens, and REST describes users' tokens. Pass either
	// to tiToken.NewGenerator or tiToken.NewValidator. Their Key is nil if the
	// deployment only verifies.
	Execution, REST tiToken.Config

	// CLILifetime replaces REST.Lifetime for tokens given to command-line clients.
	CLILifetime time.Duration

	// BaseURL is [api] base_url without the spaces that Airflow ignores in it, or "" if it is not set.
	BaseURL string

	// AuthManager is the Python class path in [core] auth_manager. The default is
	// Airflow's SimpleAuthManager. AuthManager is "(unknown)" if the setting is empty
	// or cannot be read, so that it is never mistaken for the default.
	AuthManager string

	// TLS is the settings for HTTPS between workers and the API server.
	TLS TLS

	// Algorithms is the list in jwt_algorithm, and is nil if each key decides. Load
	// has applied it to the keys and the JWKS in these settings.
	Algorithms []string

	// JWKS follows the public keys at trusted_jwks_url, and is nil if that is not set.
	// With a JWKS, no other key is trusted.
	JWKS *keys.JWKS

	// PrivateKey is the key that Load found in jwt_private_key_path, and is nil if
	// that is not set. PrivateKey never changes, even if the file is followed.
	PrivateKey *keys.Key

	// KeyFile follows jwt_private_key_path, and is then the Key of Execution and REST.
	// It keeps a replaced key for the longest token lifetime plus the leeway. KeyFile
	// is nil unless [Options.FollowKeyFile] is set and the path names a regular file.
	//
	// To publish the public keys with or without a KeyFile, pass Execution.Key to keys.Handler.
	KeyFile *keys.File

	// Random is true if Load made the secret up. See [Options.RandomSecret].
	Random bool

	// Warnings describes the settings that look unintended. Load has logged each warning.
	Warnings []string

	// Values lists each setting and where it came from.
	Values []Value

	loaded time.Time
}

// A Value describes one setting to a person. A Value is safe to print.
type Value struct {
	Name   string // such as "[api_auth] jwt_leeway"
	Source string // an environment variable's name, "path:line" or "default"
	Text   string // the value, with no secret, and no password or query of a URL
}

// Load reads an Airflow deployment's settings. Its error names every bad setting
// and where it came from. Call [Settings.Close] when you are done with the result.
//
// ctx bounds the wait for jwt_secret_cmd or jwt_secret_secret, and not the life of
// the result. Load does not wait for a JWKS to be fetched; [Settings.Health] does.
func Load(ctx context.Context, opts Options) (*Settings, error) {
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	l := newLoader(opts)

	s := &Settings{
		Execution: tiToken.Config{API: tiToken.ExecutionAPI, Logger: opts.Logger},
		REST:      tiToken.Config{API: tiToken.RESTAPI, Logger: opts.Logger},
		loaded:    time.Now(),
	}
	keyFile := l.readKeys(ctx, s)
	l.readNames(s)
	l.readTimes(s)
	l.readServer(s)
	if opts.FollowKeyFile && s.PrivateKey != nil && len(l.faults) == 0 {
		l.followKeyFile(s, keyFile)
	}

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

// Close stops following the JWKS and the key file. Their last keys stay in use.
func (s *Settings) Close() {
	if s.KeyFile != nil {
		s.KeyFile.Close()
	}
	if s.JWKS != nil {
		s.JWKS.Close()
	}
}
