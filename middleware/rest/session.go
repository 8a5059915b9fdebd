package rest

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/tiToken"
)

// refreshClaim, when false, keeps a short token from becoming a long login by being sent as a cookie.
const refreshClaim = "refreshable"

// A session is a login, as one verified token shows it.
type session struct {
	token *tiToken.TIToken

	// user.JTI stays the same through refreshes, so that one row ends all the
	// tokens of a login, here and in Airflow.
	user User

	// checked is the user that the handler gets, once accept has passed the session.
	checked User

	began                  time.Time
	refreshed, refreshable bool

	// seen is a moment before the store was asked about the login.
	seen time.Time
}

// open verifies raw. With errNobody it still returns the session, which can be revoked.
func (a *Auth) open(ctx context.Context, raw string) (session, error) {
	tok, err := a.validator.Validate(ctx, raw)
	if err != nil {
		return session{}, err
	}
	claims := tok.Claims()
	// For a server that gave both APIs one audience (RFC 8725, section 3.12).
	switch scope, _ := claims.Custom["scope"].(string); tiToken.Scope(scope) {
	case tiToken.ScopeExecution, tiToken.ScopeWorkload, tiToken.ScopeCallback:
		return session{}, fmt.Errorf("%w: it is a task's token", tiToken.ErrWrongAudience)
	}

	user, err := a.identity.user(claims)
	user.JTI, user.IssuedAt, user.ExpiresAt = tok.JTI(), tok.IssuedAt(), tok.ExpiresAt()
	s := session{
		token: tok, user: user,
		began: renewal.ChainStart(claims, tok.IssuedAt()), refreshable: claims.Custom[refreshClaim] != false, seen: a.now(),
	}
	_, s.refreshed = claims.Custom[renewal.ChainClaim]
	if s.user.JTI == "" {
		// Airflow accepts such a token but cannot revoke it. The signature is left
		// out because an ECDSA one has two spellings.
		sum := sha256.Sum256([]byte(raw[:strings.LastIndexByte(raw, '.')]))
		s.user.JTI = hex.EncodeToString(sum[:16])
	}
	return s, err
}

// usersOwn returns a copy of claims without those that this package writes for itself.
func usersOwn(claims map[string]any) map[string]any {
	own := map[string]any{}
	maps.Copy(own, claims)
	delete(own, renewal.ChainClaim)
	delete(own, refreshClaim)
	return own
}
