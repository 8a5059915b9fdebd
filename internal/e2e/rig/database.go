//go:build unix

package rig

import (
	"database/sql"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	_ "github.com/go-sql-driver/mysql" // for MariaDB
	_ "github.com/jackc/pgx/v5/stdlib" // for PostgreSQL
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A Database is a throwaway server with one empty database. Its sessions are
// not in UTC, so that code which assumes they are fails.
type Database struct {
	// URL is as examples/server takes it.
	URL string

	tb          testing.TB
	driver, dsn string
	command     func() *exec.Cmd
	quickStop   syscall.Signal
	process     *Process
}

// PostgreSQL starts one.
func PostgreSQL(tb testing.TB) *Database {
	tb.Helper()
	dir, command := asServiceUser(tb)
	installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin")
	Run(tb, command(find(tb, "initdb", installed...), "--no-sync", "--auth=trust", "--username=test", "--encoding=UTF8", "--locale=C", "-D", dir+"/data"))

	addr := FreeAddr(tb)
	host, port, _ := net.SplitHostPort(addr)
	url := "postgres://test@" + addr + "/postgres"
	db := &Database{URL: url, tb: tb, driver: "pgx", dsn: url, quickStop: syscall.SIGINT, command: func() *exec.Cmd {
		return command(find(tb, "postgres", installed...), "-D", dir+"/data", "-h", host, "-p", port, "-k", "", "-c", "timezone=Asia/Tokyo")
	}}
	db.Start()
	return db
}

// MariaDB starts one.
func MariaDB(tb testing.TB) *Database {
	tb.Helper()
	dir, command := asServiceUser(tb)
	Run(tb, command(find(tb, "mariadb-install-db"), "--no-defaults", "--datadir="+dir+"/data", "--auth-root-authentication-method=normal"))

	addr := FreeAddr(tb)
	host, port, _ := net.SplitHostPort(addr)
	db := &Database{URL: "mysql://root@" + addr + "/test", tb: tb, driver: "mysql", dsn: "root@tcp(" + addr + ")/test", quickStop: syscall.SIGTERM}
	db.command = func() *exec.Cmd {
		cmd := command(find(tb, "mariadbd", "/usr/sbin"), "--no-defaults", "--datadir="+dir+"/data", "--socket="+dir+"/socket", "--bind-address="+host, "--port="+port)
		cmd.Env = append(cmd.Env, "TZ=CET-1CEST,M3.5.0,M10.5.0/3")
		return cmd
	}
	db.Start()
	return db
}

// Open returns a new pool, which is closed with the test.
func (d *Database) Open() *sql.DB {
	d.tb.Helper()
	pool, err := sql.Open(d.driver, d.dsn)
	require.NoError(d.tb, err)
	d.tb.Cleanup(func() { _ = pool.Close() })
	return pool
}

// Start starts the server again after Stop.
func (d *Database) Start() {
	d.tb.Helper()
	d.process = Start(d.tb, d.command())
	d.tb.Cleanup(d.Stop)
	pool := d.Open()
	d.process.Await(d.tb, func() bool { return pool.PingContext(d.tb.Context()) == nil })
}

// Stop ends the server without waiting for its clients.
func (d *Database) Stop() { _ = d.process.end(d.quickStop) }

func find(tb testing.TB, program string, alsoIn ...string) string {
	tb.Helper()
	for _, dir := range append(alsoIn, "") {
		if path, err := exec.LookPath(filepath.Join(dir, program)); err == nil {
			return path
		}
	}
	require.FailNow(tb, program+" is not installed", "on Debian: apt-get install postgresql mariadb-server")
	return ""
}

// asServiceUser returns a folder, and a way to run commands in it as a user who
// is not root, whom databases refuse.
func asServiceUser(tb testing.TB) (string, func(string, ...string) *exec.Cmd) {
	tb.Helper()
	dir, err := os.MkdirTemp("", "execauth-db-") // Another user cannot enter tb.TempDir.
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = os.RemoveAll(dir) })

	var credential *syscall.Credential
	if os.Geteuid() == 0 {
		nobody := testkit.Must(user.Lookup("nobody"))
		uid, gid := testkit.Must(strconv.Atoi(nobody.Uid)), testkit.Must(strconv.Atoi(nobody.Gid))
		require.NoError(tb, os.Chown(dir, uid, gid))
		credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)} //nolint:gosec // They are user ids.
	}
	return dir, func(program string, args ...string) *exec.Cmd {
		cmd := Command(tb, program, args...)
		cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: credential}
		return cmd
	}
}
