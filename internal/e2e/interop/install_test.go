//go:build interop

package interop

import (
	"cmp"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// makeOnce calls create unless path exists. Tests in other processes wait for the one that got there first.
func makeOnce(path, lockFile string, create func() error) error {
	lock, err := os.OpenFile(lockFile, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return err
	}
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	return create()
}

// virtualenv installs a file of requirements/, unless an earlier run has, and returns where.
func virtualenv(name string) (string, error) {
	file := filepath.Join("requirements", name+".txt")
	requirements, err := os.ReadFile(file)
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(cache, "execauth", fmt.Sprintf("airflow-%.6x", sha256.Sum256(requirements)))
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	complete := filepath.Join(dir, "complete")
	return dir, makeOnce(complete, dir+".lock", func() error {
		for _, step := range [][]string{
			{cmp.Or(os.Getenv("EXECAUTH_PYTHON"), "python3"), "-m", "venv", "--clear", dir},
			{filepath.Join(dir, "bin", "pip"), "install", "--quiet", "--no-deps", "-r", file},
		} {
			if out, err := exec.Command(step[0], step[1:]...).CombinedOutput(); err != nil {
				return fmt.Errorf("%q: %w\n%s", step, err, out)
			}
		}
		return os.WriteFile(complete, nil, 0o600)
	})
}

func installedRelease(t testing.TB, virtualenv string) string {
	t.Helper()
	const prefix, suffix = "apache_airflow_core-", ".dist-info"
	found := testkit.Must(filepath.Glob(filepath.Join(virtualenv, "lib", "*", "site-packages", prefix+"*"+suffix)))
	require.Len(t, found, 1, "Airflow in %s", virtualenv)
	return strings.TrimSuffix(strings.TrimPrefix(filepath.Base(found[0]), prefix), suffix)
}

// variables returns those of the deployment's variables that begin with one of the prefixes.
func (a *airflow) variables(prefixes ...string) []string {
	return slices.DeleteFunc(slices.Clone(a.env), func(variable string) bool {
		return !slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
	})
}

// database returns the path of the SQLite database that Airflow uses unless it is given another.
func (a *airflow) database() string { return filepath.Join(a.home, "airflow.db") }

// migrate brings the deployment's database up to date. A new default database
// is a copy of one that is kept with the virtualenv, since migrating is slow.
func (a *airflow) migrate() {
	a.t.Helper()
	if _, err := os.Stat(a.database()); err == nil || len(a.variables("AIRFLOW__DATABASE__SQL_ALCHEMY_CONN")) > 0 {
		rig.Run(a.t, a.cli("db", "migrate"))
		return
	}

	shaping := a.variables("AIRFLOW__CORE__AUTH_MANAGER=", "AIRFLOW__DATABASE__") // These can add tables.
	kept := filepath.Join(a.bin, "..", fmt.Sprintf("migrated-%.6x.db", sha256.Sum256([]byte(strings.Join(shaping, "\n")))))
	require.NoError(a.t, makeOnce(kept, kept+".lock", func() error {
		blank := &airflow{t: a.t, bin: a.bin, home: a.t.TempDir()}
		blank.env = append([]string{"AIRFLOW_HOME=" + blank.home, "PYTHONDONTWRITEBYTECODE=1", "AIRFLOW__CORE__LOAD_EXAMPLES=False"}, shaping...)
		rig.Run(a.t, blank.cli("db", "migrate"))
		partial := kept + ".partial"
		_ = os.Remove(partial) // A run that was killed may have left one.
		if _, err := blank.openDatabase().Exec("VACUUM INTO ?", partial); err != nil {
			return err
		}
		return os.Rename(partial, kept)
	}))
	require.NoError(a.t, os.WriteFile(a.database(), testkit.Must(os.ReadFile(kept)), 0o600))
}

// openDatabase opens the default SQLite database until the test ends.
func (a *airflow) openDatabase() *sql.DB {
	db := testkit.Must(sql.Open("sqlite", a.database()+"?_pragma=busy_timeout(30000)"))
	a.t.Cleanup(func() { _ = db.Close() })
	return db
}
