package worker

import (
	"context"
	"path/filepath"
	"slices"
	"strings"

	"github.com/execauth/execauth/tiToken/config"
)

const opensDatabase = "With the metadata database, a task can read and change every connection, variable, XCom and run."

// hiddenFromTasks is what Airflow's supervisor puts in a task's variables in place of the database's URL.
const hiddenFromTasks = "airflow-db-not-allowed"

// A database is the parts of a URL that say where it leads. None is ever shown, since a bad URL mixes its password into them.
type database struct{ kind, user, server, name string }

// parseDatabase reads SQLAlchemy's URLs and Celery's. net/url refuses passwords that both accept.
func parseDatabase(url string) (db database) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(url), "://")
	scheme = strings.TrimPrefix(strings.TrimPrefix(scheme, "db+"), "sqla+")
	db.kind, _, _ = strings.Cut(scheme, "+")
	if at := strings.LastIndexByte(rest, '@'); at >= 0 && db.kind != "sqlite" {
		db.user, _, _ = strings.Cut(rest[:at], ":")
		rest = rest[at+1:]
	}
	rest, _, _ = strings.Cut(rest, "?")
	db.server, db.name, _ = strings.Cut(rest, "/")
	db.server = strings.TrimSuffix(strings.TrimSuffix(strings.ToLower(db.server), ":5432"), ":3306")
	return db
}

func (db database) isSQL() bool {
	return slices.Contains([]string{"postgres", "postgresql", "mysql", "mariadb", "mssql"}, db.kind)
}

// opens reports whether the login to db is good for other too, as far as their URLs tell.
func (db database) opens(other database) bool {
	return db.server == other.server && (db.name == other.name || db.user == other.user)
}

func (h Host) metadataPlaces() []config.Place {
	return slices.Concat(h.Settings.FindSecret("database", "sql_alchemy_conn"), h.Settings.FindSecret("database", "sql_alchemy_conn_async"))
}

// writtenDatabase runs no command. It returns no database for a value that only a command could give.
func writtenDatabase(ctx context.Context, p config.Place) database {
	if p.Indirect {
		return database{}
	}
	url, _ := p.Text(ctx) // An error leaves it empty.
	return parseDatabase(url)
}

func (h Host) checkDatabase(ctx context.Context) (found Report) {
	for _, p := range h.metadataPlaces() {
		switch db := writtenDatabase(ctx, p); {
		case !holdsSomething(ctx, p):
		case db.kind == "sqlite" && filepath.Clean(db.name) == filepath.Join(h.airflowHome(), "airflow.db"): // the default
		case db.kind == hiddenFromTasks:
			found = append(found, Finding{
				Unknown, p.String(), "This check runs inside a task, whose supervisor has replaced the value.",
				"Run the check beside the worker instead, as with kubectl exec.",
			})
		default:
			found = append(found, Finding{Warning, p.String(), opensDatabase, "A worker does not need the database. Remove the setting."})
		}
	}
	return found
}

// checkCelery looks for the metadata database behind Celery's two URLs, which a worker does need.
func (h Host) checkCelery(ctx context.Context) (found Report) {
	for _, p := range h.Settings.FindSecret("celery", "result_backend") {
		if url, err := p.Text(ctx); err != nil { // Only the value tells, so this command is run.
			found = append(found, unreadable(p, err))
		} else {
			found = append(found, h.checkCeleryDatabase(ctx, p, parseDatabase(url))...)
		}
	}
	for _, p := range h.Settings.FindSecret("celery", "broker_url") {
		if holdsSomething(ctx, p) {
			found = append(found, h.checkCeleryDatabase(ctx, p, writtenDatabase(ctx, p))...)
			found = append(found, Finding{
				Note, p.String(), "A task can read other Dags' queued tokens from the broker, and start those tasks first.",
				`Give sensitive Dags workers of their own, and name those under "workers" in the policy.`,
			})
		}
	}
	return found
}

func (h Host) checkCeleryDatabase(ctx context.Context, p config.Place, db database) Report {
	opensMetadata := func(metadata config.Place) bool {
		return !metadata.Indirect && db.opens(writtenDatabase(ctx, metadata))
	}
	switch {
	case !db.isSQL():
		return nil
	case db.name == "airflow" || slices.ContainsFunc(h.metadataPlaces(), opensMetadata):
		return Report{{
			Warning, p.String(), "This looks like a login to the metadata database. " + opensDatabase,
			"Give Celery Redis instead, or a database with a user of its own.",
		}}
	}
	return Report{{Note, p.String(), "A task can log in to this SQL server.", "Make sure that this user cannot open the metadata database."}}
}
