package config_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

const edge = "AIRFLOW__EDGE__"

func TestEdgesOwnTokenSettingsAreNeitherStraysNorOurs(t *testing.T) {
	for _, name := range []string{"trusted_jwks_url", "jwt_issuer", "jwt_audience", "jwt_algorithm", "jwt_leeway"} {
		s := file(withSecret + "[edge]\n" + name + " = 7").load(t)
		assertWarning(t, "", s)
		assert.Nil(t, s.JWKS)
		assert.Empty(t, s.Execution.Issuer)
	}
	assertWarning(t, "", file(withSecret, edge+"JWT_ISSUER=a", edge+"TRUSTED_JWKS_URL=b").load(t))
	assertWarning(t, "under the wrong section", file(withSecret+"[edge]\njwt_secret = a").load(t))
}

func TestEdgeNeedsTheSecretBesideAPrivateKey(t *testing.T) {
	const keep, missing, unused = "keep it, because Edge workers", "does not serve Edge workers", "is not used"
	key := pathVar + write(t, "key.pem", testkit.PEM(testkit.Ed25519()))
	for name, tc := range map[string]struct {
		deployment
		warning string
	}{
		"on the API server":     {file(withSecret+"[edge]\napi_enabled = True", key), keep},
		"on a worker":           {file(withSecret, key, edge+"API_URL=https://host/edge_worker/v1/rpcapi"), keep},
		"on the scheduler":      {file(withSecret+"[core]\nexecutor = LocalExecutor,airflow.providers.edge3.executors.EdgeExecutor", key), keep},
		"the secret is blanked": {file(withSecret, key, secretVar, edge+"API_ENABLED=True"), missing},
		"there is no secret":    {env(key, edge+"API_ENABLED=True"), missing},
		"Edge is off":           {file(withSecret+"[edge]\napi_enabled = False\napi_url =", key), unused},
		"Edge has its own keys": {file(withSecret, key, edge+"API_ENABLED=True", edge+"TRUSTED_JWKS_URL=/jwks.json"), unused},
	} {
		t.Run(name, func(t *testing.T) {
			s := tc.load(t)
			assertWarning(t, tc.warning, s)
			assert.Len(t, s.Warnings, 1)
		})
	}
}
