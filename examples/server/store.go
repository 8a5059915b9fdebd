package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	_ "modernc.org/sqlite"

	"github.com/execauth/execauth/middleware/rest/revoke"
)

// A database is what -db names: a store of revocations, and perhaps Airflow's other tables.
type database struct {
	revoke.Store
	pool    *sql.DB
	dialect revoke.Dialect
}

// openStore returns the revocation store for a -db value.
func openStore(ctx context.Context, dsn string) (store revoke.Store, closeStore func(), err error) {
	if dsn == "" {
		return new(revoke.Memory), func() {}, nil
	}
	db, dialect, err := openDB(dsn)
	if err != nil {
		return nil, nil, err
	}
	db.SetMaxOpenConns(16)
	db.SetMaxIdleConns(16)
	closeStore = func() { _ = db.Close() }

	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	sqlStore, err := revoke.NewSQL(db, dialect)
	if err == nil {
		err = db.PingContext(ctx)
	}
	if err == nil {
		err = sqlStore.CreateTable(ctx)
	}
	if err != nil {
		closeStore()
		return nil, nil, err
	}
	return &database{Store: sqlStore, pool: db, dialect: dialect}, closeStore, nil
}

// errBadDSN stands in for a parser's error, which may quote the password.
var errBadDSN = errors.New("want a SQLite path, postgres://USER@HOST:PORT/DATABASE or mysql://USER@HOST:PORT/DATABASE")

func openDB(dsn string) (*sql.DB, revoke.Dialect, error) {
	switch scheme, _, isURL := strings.Cut(dsn, "://"); {
	case !isURL:
		path := (&url.URL{Path: dsn}).EscapedPath()
		db, err := sql.Open("sqlite", "file:"+path+"?_pragma=busy_timeout(4000)")
		return db, revoke.SQLite, err
	case scheme == "postgres", scheme == "postgresql":
		cfg, err := pgx.ParseConfig(dsn)
		if err != nil {
			return nil, 0, errBadDSN
		}
		return stdlib.OpenDB(*cfg), revoke.PostgreSQL, nil
	case scheme == "mysql":
		db, err := openMySQL(dsn)
		return db, revoke.MySQL, err
	}
	return nil, 0, errBadDSN
}

func openMySQL(dsn string) (*sql.DB, error) {
	u, err := url.Parse(dsn)
	if err != nil {
		return nil, errBadDSN
	}
	address := net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "3306"))
	cfg, err := mysql.ParseDSN("tcp(" + address + ")" + u.EscapedPath() + "?" + u.RawQuery)
	if err != nil {
		return nil, errBadDSN
	}
	password, _ := u.User.Password()
	cfg.User, cfg.Passwd = u.User.Username(), cmp.Or(password, os.Getenv("MYSQL_PWD"))
	connector, err := mysql.NewConnector(cfg)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}
