package rest

import (
	"context"
	"errors"
	"time"
)

// A User is the person or program that a token stands for.
type User struct {
	// Name is the user's login name, or under Keycloak the name claim. A token of Flask
	// AppBuilder (FAB) holds no name, so Name repeats the Subject unless [Config.Check] gives a name.
	Name string

	// Claims are the token's custom claims, such as the "role" that Airflow's
	// simple auth manager needs. Whoever holds the token can read them. Claims
	// from a token are JSON values: a number is a json.Number, and a list a []any.
	// See [User.SecretClaim] for the claims that are left out.
	Claims map[string]any

	// JTI (the token's id), IssuedAt and ExpiresAt describe the token that the
	// user came with. A Manager leaves these fields unset.
	JTI                 string
	IssuedAt, ExpiresAt time.Time

	// Subject is the id by which Airflow's auth manager knows the user: the login
	// name (simple), the id of a row in ab_user (FAB), or the user_id (Keycloak).
	// Key your own records on Subject, because a Name can change hands.
	//
	// A Manager must set Subject. Only under the simple auth manager does an empty
	// Subject mean the Name.
	Subject string

	secrets func() map[string]any
}

// SecretClaim returns the token's "access_token", "refresh_token" or "id_token"
// claim, or "" if the token has no such claim. These claims hold the tokens of an
// identity provider such as Keycloak. They are left out of [User.Claims], so that
// printing or encoding a User cannot reveal them.
//
// Under the simple auth manager no claim is secret, and SecretClaim returns "".
func (u User) SecretClaim(name string) string {
	if u.secrets == nil {
		return ""
	}
	secret, _ := u.secrets()[name].(string)
	return secret
}

// ErrInvalidCredentials is how a [Manager], [Config.Check] or [Config.Refresh]
// refuses a user. Any other error means that the function could not tell.
var ErrInvalidCredentials = errors.New("invalid credentials")

// A Manager checks the name and password of a user who logs in.
type Manager interface {
	// Authenticate returns the user whom the name and password belong to. It
	// returns ErrInvalidCredentials both for a wrong name and for a wrong password,
	// and should take equally long for both. Any other error is logged, and gives 503.
	Authenticate(ctx context.Context, username, password string) (User, error)
}

type userKey struct{}

// NewContext returns a copy of ctx in which [FromContext] finds user. Use it to test a handler.
func NewContext(ctx context.Context, user User) context.Context {
	return context.WithValue(ctx, userKey{}, user)
}

// FromContext returns the user that [Auth.RequireUser] attached to a request's context.
func FromContext(ctx context.Context) (User, bool) {
	user, ok := ctx.Value(userKey{}).(User)
	return user, ok
}
