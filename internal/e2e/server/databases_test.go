//go:build databases

package server

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

func TestServersOnOneDatabase(t *testing.T) {
	program := rig.Build(t, "examples/server")
	for name, start := range map[string]func(testing.TB) *rig.Database{"PostgreSQL": rig.PostgreSQL, "MariaDB": rig.MariaDB} {
		t.Run(name, func(t *testing.T) {
			db := start(t)
			first, one := rig.StartServer(t, command(t, program, nil, "-db", db.URL))
			_, two := rig.StartServer(t, command(t, program, nil, "-db", db.URL))

			t.Run("honour each other's logouts", func(t *testing.T) {
				for here, there := range map[string]string{one: two, two: one} {
					token := rig.Login(t, here, "ada", password)
					require.Equal(t, http.StatusOK, status(there, token))
					require.Equal(t, http.StatusTemporaryRedirect, logout(here, token))
					assert.Equal(t, http.StatusForbidden, status(there, token))
				}
			})

			t.Run("lose no acknowledged logout to a kill", func(t *testing.T) { killDuringLogouts(t, program, db.URL) })

			t.Run("give 503 while it is stopped", func(t *testing.T) {
				token := rig.Login(t, one, "ada", password)
				db.Stop()
				assert.Equal(t, http.StatusServiceUnavailable, status(one, token))
				assert.Equal(t, http.StatusServiceUnavailable, logout(one, token))
				assert.Equal(t, http.StatusOK, rig.Send("GET", one+"/execution/variables/region", taskToken(nil), "").Status, "tasks never touch it")

				db.Start()
				first.Await(t, func() bool { return status(one, token) == http.StatusOK })
			})
		})
	}
}
