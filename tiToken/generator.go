package tiToken

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"

	"github.com/execauth/execauth/tiToken/keys"
)

// A Generator signs tokens.
type Generator struct {
	cfg Config
}

// NewGenerator returns a generator for cfg, or an error that names every fault of cfg.
func NewGenerator(cfg Config) (*Generator, error) {
	cfg = cfg.WithDefaults()
	var keyFault error
	if cfg.Key == nil || cfg.Key.SigningKey() == nil {
		keyFault = errors.New("a generator needs a Key that can sign: a secret or a private key")
	}
	if err := cfg.check(keyFault); err != nil {
		return nil, err
	}
	return &Generator{cfg: cfg}, nil
}

// API returns the API that the generator makes tokens for.
func (g *Generator) API() API { return g.cfg.API }

// Now returns the time on the generator's clock, which is Config.Now.
func (g *Generator) Now() time.Time { return g.cfg.Now() }

// IsQueued reports whether tokens of this type wait in a queue to be exchanged, and are
// never renewed. Those are ScopeWorkload, ScopeCallback and Config.QueuedTypes.
func (g *Generator) IsQueued(scope Scope) bool {
	return scope == ScopeWorkload || scope == ScopeCallback || slices.Contains(g.cfg.QueuedTypes, scope)
}

// CheckTrust returns an error if Config.Trust is set and does not hold the
// signing key, so that a validator of the same Config would refuse new tokens.
func (g *Generator) CheckTrust(ctx context.Context) error {
	key := g.cfg.Key.SigningKey()
	if g.cfg.Trust == nil || key == nil {
		return nil
	}
	trusted, err := g.cfg.Trust.Find(ctx, key.ID(), key.Algorithm())
	if err == nil && !slices.ContainsFunc(trusted, func(k *keys.Key) bool { return k.Fingerprint() == key.Fingerprint() }) {
		err = ErrUnknownKey
	}
	if err != nil {
		return fmt.Errorf("tiToken: the %s is not trusted: %w", key, err)
	}
	return nil
}

// Generate returns a token with these claims that is valid from now. To renew a
// token, pass its [TIToken.Claims].
func (g *Generator) Generate(claims Claims) (string, error) {
	raw, err := g.generate(claims)
	if err != nil {
		return "", fmt.Errorf("tiToken: cannot make a token: %w", err)
	}
	return raw, nil
}

func (g *Generator) generate(claims Claims) (string, error) {
	payload, err := claims.payload(g.cfg.API, g.cfg.InsecureOptionalSubject)
	if err != nil {
		return "", err
	}

	lifetime := g.cfg.Lifetime
	if g.IsQueued(claims.Scope) {
		lifetime = g.cfg.WorkloadLifetime
	}
	now := g.Now().Unix()
	exp := now + int64(lifetime/time.Second)
	if !claims.NotAfter.IsZero() {
		if exp = min(exp, claims.NotAfter.Unix()); exp <= now {
			return "", errors.New("NotAfter has passed")
		}
	}
	payload["iat"], payload["nbf"], payload["exp"] = now, now, exp

	// No dashes: the jti column of Airflow's revoked_token table is 32 wide.
	random := uuid.New()
	payload["jti"] = cmp.Or(claims.JTI, hex.EncodeToString(random[:]))
	payload["aud"] = g.cfg.Audience[0]
	if len(g.cfg.Issuer) > 0 {
		payload["iss"] = g.cfg.Issuer[0]
	}
	return g.sign(payload)
}

func (g *Generator) sign(payload jwt.MapClaims) (string, error) {
	key := g.cfg.Key.SigningKey()
	if key == nil {
		return "", errors.New("the ring no longer has a signing key")
	}
	token := jwt.NewWithClaims(jwt.GetSigningMethod(key.Algorithm()), payload)
	token.Header["kid"] = key.ID()
	input, err := token.SigningString()
	if err != nil {
		return "", err
	}
	signature, err := key.Sign(input)
	if err != nil {
		return "", err
	}

	raw := input + "." + token.EncodeSegment(signature)
	if len(raw) > maxTokenSize {
		return "", fmt.Errorf("the claims make it %d bytes, and the limit is %d", len(raw), maxTokenSize)
	}
	return raw, nil
}
