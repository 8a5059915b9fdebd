package tiToken

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/execauth/execauth/tiToken/keys"
)

// An API says whom a token is for: tasks, which call the Execution API, or users, who call the REST API.
type API int

const (
	// ExecutionAPI tokens belong to task instances. Their subject is a UUID, and they have a [Scope].
	ExecutionAPI API = iota
	// RESTAPI tokens belong to users. Their subject is any name, and they must carry nbf (not before).
	RESTAPI
)

const (
	// NoLeeway as [Config.Leeway] allows no clock skew.
	NoLeeway time.Duration = -1
	// NoCache as [Config.CacheEntries] verifies the signature of every token each time.
	NoCache = -1
)

// Config describes the tokens of one API, for [NewGenerator] and [NewValidator]. A
// generator needs a Key. A validator needs a Key or a Trust. Every other field's zero
// value means Airflow's default.
type Config struct {
	// Key signs tokens, and verifies them unless Trust is set. It is a *keys.Key, a
	// *keys.File that follows a key file, or a *keys.Ring while one key replaces another.
	Key keys.Local

	// Trust, if set, holds the only keys that a validator trusts, such as a *keys.JWKS.
	// Key is then trusted only if Trust holds it too.
	Trust keys.Set

	// API chooses the rules for claims and the defaults below.
	API API

	// Audience lists the accepted values of aud; new tokens get the first.
	// The default is "urn:airflow.apache.org:task", or "apache-airflow" for RESTAPI.
	Audience []string

	// Issuer lists the accepted values of iss; new tokens get the first.
	// By default iss is neither written nor checked.
	Issuer []string

	// InsecureOptionalSubject lets a RESTAPI token have no sub claim, as the tokens
	// of Airflow's Keycloak auth manager have none. A valid token may then name
	// nobody, so the caller must find the user in the token's other claims.
	// Package rest does that, and sets this field itself.
	InsecureOptionalSubject bool

	// Lifetime is how long a new token is valid, in whole seconds.
	// The default is 10 minutes, or 24 hours for RESTAPI.
	Lifetime time.Duration

	// WorkloadLifetime replaces Lifetime for queued tokens, which must outlast
	// the wait in a queue. The default is 10 minutes.
	WorkloadLifetime time.Duration

	// QueuedTypes lists a program's own single-use types of token, beside ScopeWorkload
	// and ScopeCallback. Such a token lasts WorkloadLifetime. With a generator of this
	// Config, reissue.Exchange exchanges the token, and reissue.ReissueMiddleware never renews it.
	QueuedTypes []Scope

	// Leeway is the clock skew to allow. The default is 10 s; see NoLeeway.
	Leeway time.Duration

	// CacheEntries and CacheBytes bound a validator's cache of verified tokens.
	// The defaults are 131,072 tokens and 144 MiB; see NoCache.
	CacheEntries, CacheBytes int

	// Now is the clock. The default is the system's.
	Now func() time.Time

	// Logger is warned of a weak key. The default is slog.Default().
	Logger *slog.Logger
}

// WithDefaults returns a copy of the Config, with each zero value replaced by its default.
func (c Config) WithDefaults() Config {
	audience, lifetime := "urn:airflow.apache.org:task", 10*time.Minute
	if c.API == RESTAPI {
		audience, lifetime = "apache-airflow", 24*time.Hour
	}
	c.Audience, c.Issuer, c.QueuedTypes = slices.Clone(c.Audience), slices.Clone(c.Issuer), slices.Clone(c.QueuedTypes)
	if len(c.Audience) == 0 {
		c.Audience = []string{audience}
	}
	c.Lifetime = cmp.Or(c.Lifetime, lifetime)
	c.WorkloadLifetime = cmp.Or(c.WorkloadLifetime, 10*time.Minute)
	c.Leeway = cmp.Or(c.Leeway, 10*time.Second)
	c.CacheEntries = cmp.Or(c.CacheEntries, 1<<17)
	c.CacheBytes = cmp.Or(c.CacheBytes, 144<<20)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	if c.Now == nil {
		c.Now = time.Now
	}
	return c
}

// check reports every fault of a Config that has its defaults, after keyFault if that is not nil.
func (c Config) check(keyFault error) error {
	faults := []error{keyFault}
	need := func(ok bool, fault string) {
		if !ok {
			faults = append(faults, errors.New(fault))
		}
	}
	need(c.API == ExecutionAPI || c.API == RESTAPI, "API is neither ExecutionAPI nor RESTAPI")
	need(!c.InsecureOptionalSubject || c.API == RESTAPI, "InsecureOptionalSubject is only for RESTAPI")
	need(!slices.Contains(c.Audience, ""), "an Audience is empty")
	need(!slices.Contains(c.Issuer, ""), "an Issuer is empty")
	need(c.Lifetime >= time.Second, "Lifetime is under one second")
	need(c.WorkloadLifetime >= time.Second, "WorkloadLifetime is under one second")
	need(!slices.Contains(c.QueuedTypes, "") && !slices.Contains(c.QueuedTypes, ScopeExecution), "QueuedTypes holds ScopeExecution or an empty type")
	need(c.Leeway >= NoLeeway, "Leeway is negative; use NoLeeway for none")
	need(c.CacheEntries >= NoCache && c.CacheBytes > 0, "a cache bound is negative; set CacheEntries to NoCache for none")
	if err := errors.Join(faults...); err != nil {
		return fmt.Errorf("tiToken: bad Config: %w", err)
	}

	keys.WarnIfWeak(c.Logger, c.Key, c.Trust)
	return nil
}
