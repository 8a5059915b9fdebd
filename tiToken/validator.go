package tiToken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/execauth/execauth/tiToken/keys"
)

const maxTokenSize = 32 << 10

// A Validator checks tokens. It accepts a token when all of this holds:
//
//   - The token is at most 32 KiB of strict base64url, and has no crit header.
//   - A trusted key made the signature, and accepts the token's algorithm (alg).
//   - The token has a time of issue (iat) and an expiry (exp).
//   - Neither iat nor any not-before time (nbf) is later than now plus the leeway.
//   - exp is later than now minus the leeway.
//   - The audience (aud) is accepted. So is the issuer (iss), if any issuer is configured.
//   - The subject (sub) is a UUID, for ExecutionAPI. A RESTAPI token has any sub, and an nbf.
//     [Config.InsecureOptionalSubject] lets a RESTAPI token leave sub out.
//
// Accepted tokens are cached. The cache never changes a verdict: each use
// checks the times again, and that the key is still trusted.
type Validator struct {
	cfg    Config
	parser *jwt.Parser
	cache  *cache
}

// NewValidator returns a validator for cfg, or an error that names every fault of cfg.
func NewValidator(cfg Config) (*Validator, error) {
	cfg = cfg.WithDefaults()
	var keyFault error
	if cfg.Trust == nil {
		cfg.Trust = cfg.Key
	}
	switch cfg.Trust {
	case nil, (*keys.Key)(nil), (*keys.Ring)(nil), (*keys.File)(nil), (*keys.JWKS)(nil):
		keyFault = errors.New("a validator needs a Key or a Trust that is not nil")
	}
	if err := cfg.check(keyFault); err != nil {
		return nil, err
	}
	cfg.Leeway = max(cfg.Leeway, 0)
	return &Validator{
		cfg:    cfg,
		parser: jwt.NewParser(jwt.WithStrictDecoding()),
		cache:  newCache(cfg.CacheEntries, cfg.CacheBytes),
	}, nil
}

// Validate returns the content of raw, or an error that wraps one of this
// package's Err values. ctx bounds any wait for a key that is being fetched.
func (v *Validator) Validate(ctx context.Context, raw string) (*TIToken, error) {
	if len(raw) > maxTokenSize {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrMalformed, len(raw), maxTokenSize)
	}

	if seen := v.cache.get(raw); seen != nil {
		trusted, err := v.findKeys(ctx, seen.signature)
		if err == nil && slices.Contains(trusted, seen.signature.key) {
			if err := v.checkTimes(&seen.token, v.cfg.Now()); err != nil {
				return nil, err
			}
			return &seen.token, nil
		}
		v.cache.remove(seen)
		if err != nil {
			return nil, err
		}
	}

	claims, sig, err := v.verify(ctx, raw)
	if err != nil {
		return nil, err
	}
	now, verified := v.cfg.Now(), &entry{signature: sig}
	if err := v.judge(claims, &verified.token, now); err != nil {
		return nil, err
	}
	v.cache.add(raw, verified, now.Add(-v.cfg.Leeway))
	return &verified.token, nil
}

// judge fills tok. It checks in Airflow's order, which decides between 401 and 403 for a user.
func (v *Validator) judge(claims members, tok *TIToken, now time.Time) error {
	if err := claims.readTimes(tok, v.cfg.API); err != nil {
		return err
	}
	return cmp.Or(
		v.checkTimes(tok, now),
		claims.checkIssuer(v.cfg.Issuer),
		claims.checkAudience(v.cfg.Audience),
		claims.readIdentity(tok, v.cfg.API, v.cfg.InsecureOptionalSubject),
	)
}

// A signature says how a token was signed: by its header, and once verified, by which key.
type signature struct {
	keyID, algorithm string
	key              *keys.Key
}

// verify returns the claims of raw only if a trusted key signed them.
func (v *Validator) verify(ctx context.Context, raw string) (members, signature, error) {
	// Go's base64 skips line breaks even when strict, which would give one token many spellings.
	if strings.ContainsRune(raw, '\n') || strings.ContainsRune(raw, '\r') {
		return nil, signature{}, fmt.Errorf("%w: it holds a line break", ErrMalformed)
	}

	// Parsing and verifying are two calls, to learn which key it was. The
	// parser's errors can quote the token, so they are not passed on.
	claims := members{}
	token, _, err := v.parser.ParseUnverified(raw, &claims)
	if errors.Is(err, jwt.ErrTokenUnverifiable) || err == nil && token.Method == jwt.SigningMethodNone {
		return nil, signature{}, fmt.Errorf("%w: alg is missing, unknown or none", ErrBadSignature)
	}
	if err != nil {
		return nil, signature{}, fmt.Errorf("%w: not a JSON header, JSON claims and a signature, each in base64url", ErrMalformed)
	}
	if _, critical := token.Header["crit"]; critical || token.Header["b64"] == false {
		return nil, signature{}, fmt.Errorf("%w: no JWS extension is supported", ErrMalformed) // RFC 7515, section 4.1.11
	}
	kid, hasID := token.Header["kid"]
	id, isText := kid.(string)
	if hasID && !isText {
		return nil, signature{}, fmt.Errorf("%w: kid is not a string", ErrMalformed)
	}

	sig := signature{keyID: id, algorithm: token.Method.Alg()}
	candidates, err := v.findKeys(ctx, sig)
	if err != nil {
		return nil, signature{}, err
	}
	signed := raw[:strings.LastIndexByte(raw, '.')]
	for _, key := range candidates {
		if key.Verify(sig.algorithm, signed, token.Signature) {
			sig.key = key
			if sig.keyID == key.ID() {
				sig.keyID = key.ID() // Each request reads the id, and one copy for all tokens stays in the processor's cache.
			}
			return claims, sig, nil
		}
	}
	return nil, signature{}, fmt.Errorf("%w: signed with another %s key, or changed since", ErrBadSignature, sig.algorithm)
}

func (v *Validator) findKeys(ctx context.Context, sig signature) ([]*keys.Key, error) {
	found, err := v.cfg.Trust.Find(ctx, sig.keyID, sig.algorithm)
	if err != nil && !errors.Is(err, ErrUnknownKey) && !errors.Is(err, ErrKeysUnavailable) {
		err = fmt.Errorf("%w: %w", ErrKeysUnavailable, err)
	}
	return found, err
}

func (v *Validator) checkTimes(t *TIToken, now time.Time) error {
	if second := now.Unix(); second >= max(t.issued, t.notBefore) && second < t.expires {
		return nil // The usual case needs no leeway.
	}
	if start := time.Unix(max(t.issued, t.notBefore), 0); start.After(now.Add(v.cfg.Leeway)) {
		return fmt.Errorf("%w: it starts in %s and the leeway is %s; compare the issuer's clock with this one",
			ErrNotYetValid, start.Sub(now).Round(time.Millisecond), v.cfg.Leeway)
	}
	if end := t.ExpiresAt(); !end.After(now.Add(-v.cfg.Leeway)) {
		return fmt.Errorf("%w: %s ago, and the leeway is %s", ErrExpired, now.Sub(end).Round(time.Millisecond), v.cfg.Leeway)
	}
	return nil
}
