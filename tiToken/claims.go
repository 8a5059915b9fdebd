package tiToken

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/google/uuid"
)

// A Scope is the type of a task token, as its scope claim states it. A program may define further types.
type Scope string

const (
	// ScopeExecution is the type that a running task holds. A token with no scope claim has this type.
	ScopeExecution Scope = "execution"
	// ScopeWorkload is the type that waits in the queue, and is exchanged when the task starts.
	ScopeWorkload Scope = "workload"
	// ScopeCallback is the type that waits in the queue with a deadline's callback, from Airflow 3.4 on.
	// Its subject is the callback's id. The token is exchanged when the callback starts.
	ScopeCallback Scope = "callback"
)

// Claims is what a caller says in a token. The [Generator] adds the times, the
// audience and the issuer.
type Claims struct {
	// Subject is the task instance's UUID, or the user's name for RESTAPI.
	Subject string

	// Scope is the token's type; the default is ScopeExecution. Scope, Team and
	// Grants are for task tokens only.
	Scope Scope

	// Team, if set, opens that team's resources to the token.
	Team string

	// Grants, if not nil, is all that the token may use. An empty map grants nothing.
	Grants Grants

	// Custom holds further claims, which must marshal as JSON. It cannot
	// hold a claim that has a field here, or that the Generator writes.
	Custom map[string]any

	// JTI, if set, replaces the random token id. Tokens that share an id are revoked together.
	JTI string

	// NotAfter, if set, is the latest expiry of this token. It does not limit the
	// tokens that renew this one; reissue.WithMaxAge does.
	NotAfter time.Time
}

// isRegistered reports whether name is one of RFC 7519's claims, which only a Generator writes.
func isRegistered(name string) bool {
	switch name {
	case "jti", "iss", "aud", "sub", "iat", "nbf", "exp":
		return true
	}
	return false
}

// isTaskClaim reports whether name has a meaning, and a field, in task tokens.
func isTaskClaim(name string) bool { return name == "scope" || name == "team" || name == "grants" }

// payload returns the members of the token that these claims decide.
func (c Claims) payload(api API, optionalSubject bool) (jwt.MapClaims, error) {
	for name := range c.Custom {
		if isRegistered(name) || api == ExecutionAPI && isTaskClaim(name) {
			return nil, fmt.Errorf("the claim %q cannot be set through Custom", name)
		}
	}
	payload := jwt.MapClaims{"sub": c.Subject}
	maps.Copy(payload, c.Custom)

	if api == RESTAPI {
		if c.Subject == "" && !optionalSubject || c.Scope != "" || c.Team != "" || c.Grants != nil {
			return nil, errors.New("a user's token needs a Subject, and has no Scope, Team or Grants")
		}
		if c.Subject == "" {
			delete(payload, "sub")
		}
		return payload, nil
	}

	id, ok := parseUUID(c.Subject)
	if !ok {
		return nil, errors.New("the Subject of a task token must be a UUID")
	}
	payload["sub"], payload["scope"] = id.String(), cmp.Or(c.Scope, ScopeExecution)
	if c.Team != "" {
		payload["team"] = c.Team
	}
	if c.Grants != nil {
		payload["grants"] = c.Grants.clone()
	}
	return payload, c.Grants.check()
}

// parseUUID accepts the forms that Airflow does. uuid.Parse alone also takes any
// two characters for braces, and a prefix in capitals.
func parseUUID(s string) (uuid.UUID, bool) {
	id, err := uuid.Parse(s)
	return id, err == nil && (len(s) <= 36 || s[0] == '{' && s[37] == '}' || strings.HasPrefix(s, "urn:uuid:"))
}
