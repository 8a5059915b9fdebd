package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// The health routes are public, so the causes stay in the log, where the keys put them.
const (
	untrustedKey = "the JWKS does not list the signing key, so this server would refuse its own tokens"
	staleJWKS    = "the JWKS is not loaded, or is stale"
	staleKeyFile = "the key in the file is not in use; the last good key still signs"
)

// keyHealth reports on the keys that sign and verify tokens. The log has the cause of each fault.
//
//	Fault                           /health  /health/ping    Tokens
//	the key file is broken, or its  200      200, "warning"  the last good key signs
//	  new key is not yet trusted
//	the JWKS is stale               200      500             the last good JWKS verifies
//	the JWKS has never loaded       200      500             calls get 503
//	the JWKS lacks the signing key  503      500             /run gets 503, and logins fail
type keyHealth struct{ settings *config.Settings }

// signingFault returns an error if the server would refuse the tokens that it signs. It never waits for the JWKS.
func (k keyHealth) signingFault(ctx context.Context) error {
	if k.settings.KeysLoadedAt().IsZero() {
		return nil
	}
	if err := k.settings.Health(ctx); errors.Is(err, keys.ErrUnknownKey) {
		return err
	}
	return nil
}

// require answers 503 in place of next while the server would refuse the tokens that it signs.
func (k keyHealth) require(next endpoint) endpoint {
	return func(r *http.Request) reply {
		if k.signingFault(r.Context()) != nil {
			return reply{http.StatusServiceUnavailable, object{"detail": untrustedKey}}
		}
		return next(r)
	}
}

func alive(*http.Request) reply { return reply{http.StatusOK, object{"status": "healthy"}} }

func (k keyHealth) ping(r *http.Request) reply {
	failing := func(why string) reply {
		return reply{http.StatusInternalServerError, object{"ok": []string{}, "failing": object{"keys": why}}}
	}
	if jwks := k.settings.JWKS; jwks != nil && jwks.Health(r.Context()) != nil {
		return failing(staleJWKS)
	}
	if k.signingFault(r.Context()) != nil {
		return failing(untrustedKey)
	}
	body := object{"ok": []string{"keys"}, "failing": object{}}
	// Every replica mounts the same file, so a failure here would take them all out while they still work.
	if file := k.settings.KeyFile; file != nil && file.Health() != nil {
		body["warning"] = staleKeyFile
	}
	return reply{http.StatusOK, body}
}
