package revoke

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
)

const table = "revoked_token"

// CreateTable creates the table revoked_token as Airflow would, unless the table
// exists. It never alters a table that exists.
//
// In a database that holds Airflow's tables, CreateTable creates nothing, and
// returns an error that says why the table is missing. Airflow has the table from
// release 3.2 on, and its migration fails if the table is already there. If Airflow's
// table is in a PostgreSQL schema that is out of reach, the error names the schema.
//
// Airflow's database may hold a revoked_token that Airflow did not make. The store
// uses that table, and CreateTable warns slog.Default() that logouts are not shared.
func (s *SQL) CreateTable(ctx context.Context) error {
	usable := func() error {
		return s.do(ctx, "create or read the table "+table, func() error {
			return s.db.QueryRowContext(ctx, "SELECT count(exp) FROM revoked_token WHERE jti = ''").Scan(new(int))
		})
	}
	var found catalog
	unlisted := s.do(ctx, "list the database's tables", func() (err error) {
		found, err = s.readCatalog(ctx)
		return err
	})
	if err := usable(); err != nil {
		if unlisted != nil || found.inUse != "" {
			return errors.Join(err, unlisted)
		}
		if err := found.whyNotCreate(); err != nil {
			return fmt.Errorf("revoke: nothing was created: %w", err)
		}
		created := s.create(ctx)
		// A server that starts at the same moment may have been first, which is as good.
		if err := usable(); err != nil {
			return errors.Join(err, created)
		}
	}
	if warning := found.warning(); warning != "" {
		slog.WarnContext(ctx, "revoke: "+warning)
	}
	return nil
}

func (s *SQL) create(ctx context.Context) error {
	for _, statement := range s.sql.create {
		if err := s.write(ctx, "create the table", statement); err != nil {
			return err
		}
	}
	return nil
}

// A catalog lists those of a database's tables that show whether the database is Airflow's.
type catalog struct {
	schemas map[string]tables
	inUse   string // the schema of the revoked_token that our queries reach, if there is one
}

type tables []string

// areAirflows asks for two names, since another application may use any one of them.
func (t tables) areAirflows() bool {
	return len(slices.DeleteFunc(slices.Clone(t), func(name string) bool { return name == table || name == tableSince32 })) >= 2
}

func (s *SQL) readCatalog(ctx context.Context) (catalog, error) {
	rows, err := s.db.QueryContext(ctx, s.sql.catalog+" IN ("+telltaleTables+")")
	if err != nil {
		return catalog{}, err
	}
	defer rows.Close()
	found := catalog{schemas: map[string]tables{}}
	for rows.Next() {
		var schema, name string
		var reached bool
		if err := rows.Scan(&schema, &name, &reached); err != nil {
			return catalog{}, err
		}
		found.schemas[schema] = append(found.schemas[schema], name)
		if reached && name == table {
			found.inUse = schema
		}
	}
	return found, rows.Err()
}

// find returns the first schema whose tables match, or "".
func (c catalog) find(match func(tables) bool) string {
	for _, schema := range slices.Sorted(maps.Keys(c.schemas)) {
		if match(c.schemas[schema]) {
			return schema
		}
	}
	return ""
}

func (t tables) haveRevocations() bool         { return slices.Contains(t, table) }
func (t tables) haveAirflowsRevocations() bool { return t.areAirflows() && t.haveRevocations() }

func (c catalog) whyNotCreate() error {
	if schema := c.find(tables.haveAirflowsRevocations); schema != "" {
		return fmt.Errorf("the table revoked_token of Airflow is in the schema %q; "+
			"put that schema in the connection's search_path, and grant USAGE on it", schema)
	}
	if c.find(tables.areAirflows) != "" {
		return errors.New("this is Airflow's database, and it has no table revoked_token. Airflow adds the table in release 3.2, " +
			"and `airflow db migrate` would fail on one made here. Upgrade Airflow, or keep revocations in another database")
	}
	return nil
}

// warning is for a table that works, but whose logouts are not shared as they seem to be.
func (c catalog) warning() string {
	own := c.schemas[c.inUse]
	other := c.find(tables.haveAirflowsRevocations)
	if c.inUse == "" {
		other = c.find(tables.haveRevocations)
	}
	switch {
	case own.areAirflows() && !slices.Contains(own, tableSince32):
		return "this Airflow is older than 3.2, so it did not make the table revoked_token and ignores it. " +
			"Save its rows and drop the table before you upgrade, or `airflow db migrate` will fail"
	case !own.areAirflows() && other != "":
		return fmt.Sprintf("the schema %q has another table revoked_token, and logouts are not shared with that table. "+
			"To share them, put that schema first in the connection's search_path", other)
	}
	return ""
}
