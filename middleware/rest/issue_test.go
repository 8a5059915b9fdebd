package rest_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/rest"
)

func TestANumberAsSubjectIsWarnedOfOnceIfNoAuthManagerIsSet(t *testing.T) {
	for _, tc := range []struct {
		manager, name string
		warnings      int
	}{{"", "1", 1}, {"", " +\u0661_0", 1}, {"", "r2d2", 0}, {rest.SimpleAuthManager, "1", 0}} {
		withSite(t, func(cfg *rest.Config) { cfg.AuthManager = tc.manager }, func(s *site) {
			for range 2 {
				require.NoError(s, s.auth.SignIn(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/", nil), rest.User{Name: tc.name}))
			}
			assert.Equal(s, tc.warnings, strings.Count(s.log.String(), "set AuthManager"), tc)
		})
	}
}
