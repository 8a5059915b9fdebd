package rest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"

	"github.com/execauth/execauth/tiToken"
)

// The classes of the Airflow auth managers that this package knows, for [Config.AuthManager].
const (
	// SimpleAuthManager is Airflow's default. A token's sub claim is the login name.
	SimpleAuthManager = "airflow.api_fastapi.auth.managers.simple.simple_auth_manager.SimpleAuthManager"

	// FABAuthManager is the manager of the Flask AppBuilder (FAB) provider. A
	// token's sub claim is the id of the user's row in Airflow's ab_user table.
	//
	// A login name never becomes a row id, so a login fails without a [User.Subject].
	// A token with a role claim is neither accepted nor issued. A logout also
	// clears FAB's session cookie, which would log the browser in again.
	FABAuthManager = "airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager"

	// KeycloakAuthManager is the manager of the Keycloak provider. A token has no
	// sub claim, and names the user in the claims user_id and name.
	//
	// Keycloak's own tokens are claims in an API client's token; see [User.SecretClaim].
	// Before Airflow 3.3 they are in a browser's token too. From 3.3, a browser keeps
	// them in the cookies _access_token and _refresh_token, which this package only
	// clears at logout.
	KeycloakAuthManager = "airflow.providers.keycloak.auth_manager.keycloak_auth_manager.KeycloakAuthManager"
)

// roleClaim is in every token of the simple auth manager, and in no token of FAB's.
const roleClaim = "role"

var (
	errNobody = fmt.Errorf("%w: it names no user", tiToken.ErrMalformed)

	// Python's int would also read "01", "+1" and "1_0", which FAB never writes.
	rowID = regexp.MustCompile(`^[1-9][0-9]*$`)

	// pythonInt matches all that Python's int reads. An unassigned character (Cn) may be a digit to a later Python.
	pythonInt = regexp.MustCompile(`^[\pZ\pC]*[+-]?[\p{Nd}\p{Cn}](_?[\p{Nd}\p{Cn}])*[\pZ\pC]*$`)

	// secretClaims hold an identity provider's own tokens.
	secretClaims = []string{"access_token", "refresh_token", "id_token"}
)

// An identity is how one auth manager names a user in a token.
type identity struct {
	// read returns no subject for a token that names nobody. want then says what is missing.
	read func(sub string, claims map[string]any) (subject, name string)
	want string

	// write is nil if it is unknown whom the auth manager would take a token for.
	write func(claims *tiToken.Claims, subject, name string)

	nameIsSubject bool
	needsRole     bool

	// cookies are the auth manager's own, with which a browser would stay logged in.
	cookies []string
}

func newIdentity(cfg Config) identity {
	id := identity{read: readSub, want: "a sub claim; check AuthManager", write: writeSub}
	switch cfg.AuthManager {
	case "", SimpleAuthManager:
		id.nameIsSubject, id.needsRole = true, cfg.AuthManager != ""
	case FABAuthManager:
		id.read, id.want = readFAB, "FAB's row id as the subject, and no role claim (that marks the simple auth manager's tokens)"
		id.cookies = []string{"session"}
	case KeycloakAuthManager:
		id.read, id.write, id.want = readKeycloak, writeKeycloak, "Keycloak's user_id and name claims"
		id.cookies = []string{"_access_token", "_refresh_token"} // Airflow needs _id_token to end Keycloak's session.
	default:
		if cfg.Identify == nil {
			id.write = nil
		}
	}
	if cfg.Identify != nil {
		id.read, id.want, id.nameIsSubject = cfg.Identify, "claims in which Identify finds a subject", false
	}
	return id
}

func readSub(sub string, _ map[string]any) (subject, name string) { return sub, "" }

func writeSub(claims *tiToken.Claims, subject, _ string) { claims.Subject = subject }

// readFAB refuses a token of the simple auth manager, whose user may be named "1".
func readFAB(sub string, claims map[string]any) (subject, name string) {
	if _, hasRole := claims[roleClaim]; hasRole || !rowID.MatchString(sub) {
		return "", ""
	}
	return sub, ""
}

func readKeycloak(_ string, claims map[string]any) (subject, name string) {
	name, hasName := claims["name"].(string)
	if !hasName {
		return "", ""
	}
	subject, _ = claims["user_id"].(string)
	return subject, name
}

func writeKeycloak(claims *tiToken.Claims, subject, name string) {
	claims.Custom["user_id"], claims.Custom["name"] = subject, cmp.Or(name, subject)
}

// user returns whom a token's claims name. With errNobody, the User has no Subject.
func (id identity) user(claims tiToken.Claims) (User, error) {
	user := User{Claims: usersOwn(claims.Custom)}
	if !id.nameIsSubject {
		user.secrets = takeSecrets(user.Claims)
	}
	subject, name := id.read(claims.Subject, user.Claims)
	if subject == "" {
		return user, fmt.Errorf("%w: want %s", errNobody, id.want)
	}
	user.Subject, user.Name = subject, cmp.Or(name, subject)
	return user, nil
}

// takeSecrets moves the secret claims into a function, which no printer or encoder looks into.
func takeSecrets(claims map[string]any) func() map[string]any {
	secrets := map[string]any{}
	for _, name := range secretClaims {
		if value, ok := claims[name]; ok {
			secrets[name] = value
			delete(claims, name)
		}
	}
	if len(secrets) == 0 {
		return nil
	}
	return func() map[string]any { return secrets }
}

// subject returns whom a Manager or a hook means by user, or "" if it did not say.
func (id identity) subject(user User) string {
	// A User from a token has both fields, and the caller may have changed only the Name.
	if id.nameIsSubject && (user.Subject == "" || user.JTI != "") {
		return user.Name
	}
	return user.Subject
}

// claims returns the claims of a first token for user.
func (id identity) claims(user User) (tiToken.Claims, error) {
	subject := id.subject(user)
	if id.write == nil {
		return tiToken.Claims{}, errors.New("the AuthManager is unknown, and might take the token for another user; " +
			"set AuthManager to the class that it extends, or set Identify")
	}
	if subject == "" {
		return tiToken.Claims{}, errors.New("the User has no Subject; only under the simple auth manager does a Name stand for one")
	}
	claims := tiToken.Claims{Custom: usersOwn(user.Claims)}
	id.write(&claims, subject, user.Name)
	return claims, nil
}

// renewedClaims returns the claims of the session's next token, once the Refresh hook has returned user.
func (id identity) renewedClaims(s session, user User) (tiToken.Claims, error) {
	if id.subject(user) != s.user.Subject {
		return tiToken.Claims{}, errors.New("the Refresh hook returned another user, or no Subject")
	}
	old := s.token.Claims()
	_, hadRole := old.Custom[roleClaim]
	// Airflow refuses a token that loses its role. A token that had no role may be FAB's.
	if _, hasRole := user.Claims[roleClaim]; id.needsRole && hasRole != hadRole {
		return tiToken.Claims{}, errors.New("under the simple auth manager, the Refresh hook may change the role claim but not add or drop it")
	}

	claims := tiToken.Claims{Custom: map[string]any{}}
	if s.user.secrets != nil {
		maps.Copy(claims.Custom, s.user.secrets())
	}
	maps.Copy(claims.Custom, usersOwn(user.Claims))
	id.write(&claims, s.user.Subject, cmp.Or(user.Name, s.user.Name))
	claims.Subject = old.Subject // Under Identify, sub need not be the subject.
	return claims, nil
}
