package rest

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/execauth/execauth/internal/renewal"
)

const (
	storeTimeout = 5 * time.Second
	purgeTimeout = time.Minute
)

// Revoke ends the login whose tokens have this jti (token id), as [User.JTI] gives
// it. Revoke returns nil only once the store has the record. Pass the token's
// expiry as exp. The zero time will do for a token that lasts no longer than the
// tokens that this Auth issues.
func (a *Auth) Revoke(ctx context.Context, jti string, exp time.Time) error {
	if jti == "" {
		return errors.New("rest: cannot revoke an empty jti")
	}
	if err := a.revokeLogin(ctx, jti, exp); err != nil {
		return fmt.Errorf("rest: %w", err)
	}
	return nil
}

func (a *Auth) revokeSession(ctx context.Context, s session) error {
	ctx = context.WithoutCancel(ctx) // A client that hangs up still meant to log out.
	if s.refreshed || renewal.Due(s.user.IssuedAt, s.user.ExpiresAt, s.seen.Add(a.leeway+storeTimeout)) {
		return a.revokeLogin(ctx, s.user.JTI, s.user.ExpiresAt)
	}
	return a.store(ctx, s.user.ExpiresAt, s.user.JTI)
}

// revokeLogin is for a login whose last token may end after exp. The record outlasts
// even a token that is issued just now, by a server whose clock is ahead.
func (a *Auth) revokeLogin(ctx context.Context, jti string, exp time.Time) error {
	if latest := a.now().Add(storeTimeout + a.leeway + max(a.cfg.Tokens.Lifetime, a.cfg.CLILifetime)); latest.After(exp) {
		exp = latest
	}
	return a.store(ctx, exp, refreshedID(jti), jti)
}

// refreshedID names a second record, for the tokens that refreshes made. Anyone
// who holds an older token can cut the first record short, by logging out at Airflow.
func refreshedID(jti string) string { return "refreshed:" + jti }

// store adds the leeway to the records themselves, because Airflow purges rows without regard to it.
func (a *Auth) store(ctx context.Context, exp time.Time, ids ...string) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	for _, id := range ids {
		if err := a.cfg.Store.Revoke(ctx, id, exp.Add(a.leeway)); err != nil {
			return err
		}
	}
	return nil
}

func (a *Auth) isRevoked(ctx context.Context, s session) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	revoked, err := a.cfg.Store.IsRevoked(ctx, s.user.JTI)
	if err != nil || revoked || !s.refreshed {
		return revoked, err
	}
	return a.cfg.Store.IsRevoked(ctx, refreshedID(s.user.JTI))
}

func (a *Auth) purgeUntilDone(ctx context.Context) {
	for ctx.Err() == nil {
		bounded, cancel := context.WithTimeout(ctx, purgeTimeout)
		// The rows that Airflow writes end at exp, while their tokens last a leeway longer.
		if err := a.cfg.Store.Purge(bounded, a.now().Add(-a.leeway)); err != nil && ctx.Err() == nil {
			a.cfg.Tokens.Logger.Error("cannot purge expired revocations", "error", err)
		}
		cancel()

		for range 2 { // Doubling a very long lifetime would overflow.
			select {
			case <-ctx.Done():
			case <-time.After(a.cfg.Tokens.Lifetime):
			}
		}
	}
}
