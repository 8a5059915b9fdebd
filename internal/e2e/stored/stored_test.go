//go:build unix

package stored

import (
	"database/sql"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/middleware/rest/revoke"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const v1 = "testdata/v1/"

func noon() time.Time { return time.Date(2026, time.December, 1, 12, 0, 0, 0, time.UTC) }

func tokens(t *testing.T) (byName map[string]string) {
	t.Helper()
	require.NoError(t, json.Unmarshal(testkit.Must(os.ReadFile(v1+"tokens.json")), &byName))
	return byName
}

func TestTaskTokensKeepEveryClaim(t *testing.T) {
	published := testkit.Must(keys.NewJWKS(keys.JWKSConfig{Location: v1 + "jwks.json"}))
	defer published.Close()
	for algorithm, trust := range map[string]keys.Set{"HS512": testkit.Key("HS512"), "RS256": published, "EdDSA": published} {
		val := testkit.Must(tiToken.NewValidator(tiToken.Config{Trust: trust, Now: noon}))
		for _, scope := range []tiToken.Scope{tiToken.ScopeWorkload, tiToken.ScopeExecution} {
			tok, err := val.Validate(t.Context(), tokens(t)[algorithm+" "+string(scope)])
			require.NoError(t, err, "%s %s", algorithm, scope)
			got := tok.Claims()
			delete(got.Custom, "orig_iat")
			assert.Equal(t, tiToken.Claims{
				Subject: testkit.A, Scope: scope, Team: "a", Grants: tiToken.Grants{"connections:read": {"pg_*"}}, Custom: map[string]any{"queue": "gpu"},
			}, got)
		}
	}
}

func TestAChainOfTokensKeepsItsStart(t *testing.T) {
	cfg := tiToken.Config{Key: testkit.Key("HS512"), Now: noon}
	val, gen := testkit.Must(tiToken.NewValidator(cfg)), testkit.Must(tiToken.NewGenerator(cfg))
	h := middleware.JWTBearer(val)(reissue.ReissueMiddleware(gen, reissue.WithMaxAge(12*time.Minute))(testkit.Status(http.StatusOK)))
	next, err := val.Validate(t.Context(), testkit.Call(h, "GET", "/", tokens(t)["HS512 execution"]).Header().Get("Refreshed-API-Token"))
	require.NoError(t, err)
	assert.Equal(t, 3*time.Minute, next.ExpiresAt().Sub(noon()), "the task began nine minutes ago")
}

func TestLoginsAndLogoutsHold(t *testing.T) {
	db := testkit.Must(sql.Open("sqlite", rig.WriteFile(t, "revoked.db", testkit.Must(os.ReadFile(v1+"revoked.db")))))
	defer db.Close()
	store := testkit.Must(revoke.NewSQL(db, revoke.SQLite))
	require.NoError(t, store.CreateTable(t.Context()))
	require.NoError(t, store.Purge(t.Context(), noon()))
	auth := testkit.Must(rest.New(rest.Config{Tokens: tiToken.Config{Key: testkit.Key("HS512"), Now: noon, Logger: testkit.Quiet}, Store: store}))
	defer auth.Close()
	h := auth.RequireUser(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		user, _ := rest.FromContext(r.Context())
		assert.Equal(t, "ada", user.Name)
		assert.Equal(t, map[string]any{"role": "ADMIN"}, user.Claims)
	}))
	for name, want := range map[string]int{"user": 200, "user, refreshed": 200, "user, logged out": 403, "user, refreshed and logged out": 403} {
		require.Contains(t, tokens(t), name)
		assert.Equal(t, want, testkit.Call(h, "GET", "/", tokens(t)[name]).Code, name)
	}
}

func start(t *testing.T, program string, args ...string) (url string) {
	t.Helper()
	cmd := rig.Command(t, rig.Build(t, program), args...)
	cmd.Env = append(cmd.Env, "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret)
	_, url = rig.StartServer(t, cmd)
	return url
}

func taskToken(changes map[string]any) string {
	return testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), changes))
}

func TestTheServerServesItsDataFile(t *testing.T) {
	url := start(t, "examples/server", "-data", v1+"data.json")
	plain, teamB := taskToken(nil), taskToken(map[string]any{"team": "b"})
	for path, want := range map[string]string{
		"/variables/region": `"value":"eu"`, "/variables/salary": `"value":"high"`, "/connections/pg": `"port":5432`, "/connections/bank": `"host":"bank"`,
	} {
		assert.Contains(t, rig.Send("GET", url+"/execution"+path, teamB, "").Body, want)
	}
	assert.Equal(t, http.StatusForbidden, rig.Send("GET", url+"/execution/variables/salary", plain, "").Status)
	assert.Contains(t, rig.Send("PATCH", url+"/execution/task-instances/"+testkit.A+"/run", plain, `{"hostname": "h", "pid": 1}`).Body, `"dag_id":"etl"`)
	assert.Contains(t, rig.Send("GET", url+"/api/v2/me", rig.Login(t, url, "ada", "correct horse"), "").Body, `"role":"ADMIN"`)
}

func TestTheGatewayEnforcesItsPolicyFile(t *testing.T) {
	airflow := httptest.NewServer(testkit.Status(http.StatusOK))
	defer airflow.Close()
	url := start(t, "examples/gateway", "-upstream", airflow.URL, "-policy", v1+"policy.json")
	for path, want := range map[string]int{
		"/connections/airflow_db": 403, "/connections/prod_x": 403, "/variables/root_password": 403, "/variables/secret/x": 403,
		"/connections/pg": 200, "/variables/region": 200,
	} {
		assert.Equal(t, want, rig.Send("GET", url+"/execution"+path, taskToken(nil), "").Status, path)
	}
}
