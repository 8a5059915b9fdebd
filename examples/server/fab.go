package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"time"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

// fabUsers is the directory under Airflow's Flask AppBuilder (FAB) auth manager, whose tokens hold only a row id.
type fabUsers struct {
	users users
	names map[string]string // of users, by subject
	db    *database         // nil unless it has FAB's tables
}

func newFABUsers(us users, store revoke.Store) *fabUsers {
	f := &fabUsers{users: us, names: map[string]string{}}
	for name, u := range us {
		if u.FABID == 0 {
			slog.Warn("Airflow uses FAB, so a user with no fab_id cannot log in here", "user", name)
		} else {
			f.names[u.fabSubject()] = name
		}
	}

	err := errors.New("-db is not set")
	db, ok := store.(*database)
	if ok {
		_, _, err = db.activeFABUser(context.Background(), 0)
	}
	if err != nil {
		slog.Warn("FAB's tables cannot be read, so a user whom FAB has deactivated is still admitted here", "error", err)
	} else {
		f.db = db
	}
	return f
}

func (f *fabUsers) Authenticate(_ context.Context, name, password string) (rest.User, error) {
	u, err := f.users.verify(name, password)
	if err != nil {
		return rest.User{}, err
	}
	return rest.User{Name: name, Subject: u.fabSubject()}, nil
}

func (f *fabUsers) refresh(_ context.Context, current rest.User) (rest.User, error) {
	if _, ok := f.names[current.Subject]; !ok {
		return rest.User{}, errNotOurs
	}
	return current, nil
}

// check does on each request what Airflow does: it finds the row, and refuses an inactive user.
func (f *fabUsers) check(ctx context.Context, user rest.User) (rest.User, error) {
	if f.db == nil {
		// A bare "1" could be taken for the login name of another user.
		if user.Name = f.names[user.Subject]; user.Name == "" {
			user.Name = "FAB user " + user.Subject
		}
		return user, nil
	}

	id, err := strconv.ParseInt(user.Subject, 10, 32)
	if err != nil {
		return rest.User{}, fmt.Errorf("the row id is too large: %w", rest.ErrInvalidCredentials)
	}
	name, roles, err := f.db.activeFABUser(ctx, id)
	if err != nil {
		return rest.User{}, err
	}
	if name == "" {
		return rest.User{}, fmt.Errorf("FAB has no active user with this id: %w", rest.ErrInvalidCredentials)
	}
	user.Name, user.Claims["roles"] = name, roles
	return user, nil
}

// activeUserQuery gives a row for each role that a user has, directly or through a group.
const activeUserQuery = `
SELECT u.username, r.name FROM ab_user u LEFT JOIN ab_role r
  ON r.id IN (SELECT role_id FROM ab_user_role WHERE user_id = u.id)
  OR r.id IN (SELECT g.role_id FROM ab_group_role g JOIN ab_user_group m ON m.group_id = g.group_id WHERE m.user_id = u.id)
WHERE u.active AND u.id = %s ORDER BY r.name`

// activeFABUser returns no name if the user is missing or inactive.
func (db *database) activeFABUser(ctx context.Context, id int64) (name string, roles []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	placeholder := "?"
	if db.dialect == revoke.PostgreSQL {
		placeholder = "$1"
	}
	rows, err := db.pool.QueryContext(ctx, fmt.Sprintf(activeUserQuery, placeholder), id)
	if err != nil {
		return "", nil, err
	}
	defer rows.Close()

	roles = []string{}
	for rows.Next() {
		var role sql.NullString
		if err := rows.Scan(&name, &role); err != nil {
			return "", nil, err
		}
		if role.Valid {
			roles = append(roles, role.String)
		}
	}
	return name, roles, rows.Err()
}
