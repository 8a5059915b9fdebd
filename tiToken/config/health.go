package config

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/execauth/execauth/tiToken/keys"
)

// Health returns an error if anything is wrong with the keys. Use [errors.Is] to
// learn how much still works:
//
//   - [keys.ErrUnavailable]: there is no usable key, so no token can be verified.
//   - [keys.ErrUnknownKey]: the JWKS does not trust the key that signs. Tokens signed
//     here would be refused. If the JWKS lists no usable key, the error wraps both.
//   - Neither: the last good keys still work. The JWKS has not loaded for three
//     polls, or the followed key file is broken or holds a key that the JWKS lacks.
//
// Health waits for the first fetch of the JWKS, and never causes a fetch. The
// error names paths and hosts, so log it and keep it from clients.
func (s *Settings) Health(ctx context.Context) error {
	var faults []error
	if s.JWKS != nil {
		err := s.JWKS.Health(ctx)
		trusted := s.JWKS.Keys()
		if len(trusted) == 0 && err != nil {
			if s.JWKS.LoadedAt().IsZero() { // What the JWKS lists is not known yet.
				return err
			}
			return errors.Join(err, s.checkSigningKey(ctx, s.JWKS.Keys()))
		}
		if err != nil {
			// Not wrapped, since ErrUnavailable would say that no key is left.
			faults = append(faults, errors.New("the last good keys are still in use: "+err.Error()))
		}
		faults = append(faults, s.checkSigningKey(ctx, trusted))
	}
	if s.KeyFile != nil {
		faults = append(faults, s.KeyFile.Health())
	}
	return errors.Join(faults...)
}

func (s *Settings) checkSigningKey(ctx context.Context, trusted []*keys.Key) error {
	if s.Execution.Key == nil {
		return nil
	}
	signing := s.Execution.Key.SigningKey()
	if signing == nil || slices.ContainsFunc(trusted, func(k *keys.Key) bool {
		_, err := k.Find(ctx, signing.ID(), signing.Algorithm())
		return err == nil && k.Fingerprint() == signing.Fingerprint()
	}) {
		return nil
	}
	return fmt.Errorf("%w: the %s signs, and %s does not list it with that kid and algorithm", keys.ErrUnknownKey, signing, s.JWKS)
}

// KeysLoadedAt returns when the keys that verify tokens were last read: the last
// good fetch of the JWKS, else the last good read of the followed key file, else
// the time of [Load]. It returns the zero time if the JWKS has never loaded.
func (s *Settings) KeysLoadedAt() time.Time {
	switch {
	case s.JWKS != nil:
		return s.JWKS.LoadedAt()
	case s.KeyFile != nil:
		return s.KeyFile.LoadedAt()
	}
	return s.loaded
}
