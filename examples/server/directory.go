package main

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"regexp"
	"strconv"

	"github.com/execauth/execauth/middleware/rest"
)

// users are those of the -data file, by login name. A real directory would hold password hashes.
type users map[string]user

type user struct {
	Password string `json:"password"`
	Role     string `json:"role"`   // under the simple auth manager
	FABID    int32  `json:"fab_id"` // under FAB: the id of the user's row in ab_user
}

// errNotOurs leaves a login that Airflow made to run out; rest.ErrInvalidCredentials would end it.
var errNotOurs = errors.New("the user is not one of this server's")

var errNumberAsName = errors.New("a login name that is a number needs [core] auth_manager to be set, since FAB would take it for a row id")

// pythonInt matches all that Python's int reads. An unassigned character (Cn) may be a digit to a later Python.
var pythonInt = regexp.MustCompile(`^[\pZ\pC]*[+-]?[\p{Nd}\p{Cn}](_?[\p{Nd}\p{Cn}])*[\pZ\pC]*$`)

func (us users) check() error {
	seen := map[int32]bool{}
	for name, u := range us {
		if name == "" || u.Password == "" {
			return fmt.Errorf("users: %q needs a name and a password", name)
		}
		if u.FABID < 0 || seen[u.FABID] {
			return fmt.Errorf("users: the fab_id %d is negative, or is used twice", u.FABID)
		}
		seen[u.FABID] = u.FABID != 0
	}
	return nil
}

// verify returns the user whom the name and password belong to.
func (us users) verify(name, password string) (user, error) {
	// Compared for an unknown name too, and by hash, so that timing tells nothing.
	u, known := us[name]
	want, got := sha256.Sum256([]byte(u.Password)), sha256.Sum256([]byte(password))
	if subtle.ConstantTimeCompare(want[:], got[:]) != 1 || !known {
		return user{}, rest.ErrInvalidCredentials
	}
	return u, nil
}

// Authenticate gives the claims of the simple auth manager. It states no Subject,
// so under any other auth manager package rest issues no token for the user.
func (us users) Authenticate(_ context.Context, name, password string) (rest.User, error) {
	u, err := us.verify(name, password)
	if err != nil {
		return rest.User{}, err
	}
	return rest.User{Name: name, Claims: map[string]any{"role": u.Role, "teams": []string{}}}, nil
}

// refresh gives the role as it is now, and keeps Airflow's other claims, such as teams.
func (us users) refresh(_ context.Context, current rest.User) (rest.User, error) {
	u, ok := us[current.Name]
	if !ok {
		return rest.User{}, errNotOurs
	}
	current.Claims["role"] = u.Role
	return current, nil
}

// refuseNumbers keeps out a user whose name FAB would read as a row id. The row "1" is usually FAB's admin.
func (us users) refuseNumbers(_ context.Context, u rest.User) (rest.User, error) {
	if _, ours := us[u.Subject]; ours && pythonInt.MatchString(u.Subject) {
		return rest.User{}, fmt.Errorf("%w: %w", rest.ErrInvalidCredentials, errNumberAsName)
	}
	return u, nil
}

// fabSubject is empty for a user who has no row in FAB.
func (u user) fabSubject() string {
	if u.FABID == 0 {
		return ""
	}
	return strconv.Itoa(int(u.FABID))
}
