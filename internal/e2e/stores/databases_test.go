//go:build databases

package stores

import (
	"testing"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/middleware/rest/revoke"
)

func TestPostgreSQL(t *testing.T) {
	testSQL(t, rig.PostgreSQL(t).Open, revoke.PostgreSQL, "SELECT (exp AT TIME ZONE 'UTC')::text")
}

func TestMariaDB(t *testing.T) {
	testSQL(t, rig.MariaDB(t).Open, revoke.MySQL, "SET STATEMENT time_zone='+00:00' FOR SELECT CAST(exp AS CHAR)")
}
