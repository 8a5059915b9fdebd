package tiToken

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"time"

	"github.com/google/uuid"
)

// A TIToken is the verified content of a token. "TI" stands for task instance, though
// a user's token becomes a TIToken too. A TIToken is immutable, and does not hold the
// token's text. When printed or logged, it leaves out custom claims.
type TIToken struct {
	issued, notBefore, expires int64
	scope                      Scope
	idText                     [36]byte // the subject of a task token again, where reading it needs no further trip to memory
	subject, jti, team         string
	id                         uuid.UUID

	grants Grants // nil if there is no claim, empty if it is malformed

	// custom returns, as a JSON object, the claims that have no field above. It
	// is nil if there are none. As a function, it is out of the reach of fmt.
	custom func() []byte
}

// ID returns the task instance that the token belongs to, or uuid.Nil for a user's token.
func (t *TIToken) ID() uuid.UUID { return t.id }

// Subject returns the sub claim. For a task token, that is the task instance's UUID in lower case with dashes.
func (t *TIToken) Subject() string { return t.subject }

// HasSubject reports whether the token has exactly this subject. For a task token,
// that is quicker than a comparison with [TIToken.Subject].
func (t *TIToken) HasSubject(subject string) bool {
	if t.scope == "" {
		return t.subject == subject
	}
	return string(t.idText[:]) == subject
}

// Scope returns the type of a task token, or "" for a user's token.
func (t *TIToken) Scope() Scope { return t.scope }

// JTI returns the jti claim, which is the token's own id, or "" if the token has none.
func (t *TIToken) JTI() string { return t.jti }

// IssuedAt returns the iat claim.
func (t *TIToken) IssuedAt() time.Time { return time.Unix(t.issued, 0) }

// ExpiresAt returns the exp claim.
func (t *TIToken) ExpiresAt() time.Time { return time.Unix(t.expires, 0) }

// Team returns the team claim, or "" if there is none or it is not a string.
func (t *TIToken) Team() string { return t.team }

// HasGrants reports whether the token has a grants claim, well-formed or not.
func (t *TIToken) HasGrants() bool { return t.grants != nil }

// Allows reports whether the token's grants of this kind cover resource. A token with
// no grants claim is allowed everything. A claim that is malformed in any part allows nothing.
// Allows ignores middleware.WithStrictGrants; the rule middleware.Grant obeys that option.
func (t *TIToken) Allows(kind, resource string) bool {
	return t.grants == nil || t.grants.Matches(kind, resource)
}

// Claims returns a copy of what the token says. Pass the result to [Generator.Generate]
// to renew the token; for that reason JTI and NotAfter are left unset. Numbers in
// Custom are json.Number, and keep every digit. A malformed team counts as no team,
// and malformed grants count as empty.
func (t *TIToken) Claims() Claims {
	c := Claims{Subject: t.subject, Scope: t.scope, Team: t.team}
	if t.custom != nil {
		dec := json.NewDecoder(bytes.NewReader(t.custom()))
		dec.UseNumber()
		if err := dec.Decode(&c.Custom); err != nil {
			// Dropping a claim could widen a successor's access.
			panic("tiToken: claims that were parsed once do not parse again")
		}
	}
	if t.grants != nil {
		c.Grants = t.grants.clone()
	}
	return c
}

// String names the token's type and subject.
func (t *TIToken) String() string {
	return fmt.Sprintf("TIToken{sub: %q, scope: %q, jti: %q}", t.subject, t.scope, t.jti)
}

// LogValue implements slog.LogValuer.
func (t *TIToken) LogValue() slog.Value {
	return slog.GroupValue(slog.String("sub", t.subject), slog.String("scope", string(t.scope)),
		slog.String("jti", t.jti), slog.Time("exp", t.ExpiresAt()))
}

// NewContext returns a copy of ctx that carries tok.
func NewContext(ctx context.Context, tok *TIToken) context.Context {
	// The middleware's own context can name this key too, which saves each request a second context.
	return context.WithValue(ctx, (*TIToken)(nil), tok)
}

// FromContext returns the task token that middleware.JWTBearer attached to a request.
func FromContext(ctx context.Context) (*TIToken, bool) {
	tok, _ := ctx.Value((*TIToken)(nil)).(*TIToken)
	return tok, tok != nil
}
