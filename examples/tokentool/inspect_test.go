package main

import (
	"strings"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
	"github.com/execauth/execauth/tiToken/tokentest"
)

func TestInspectAcceptsATokenHoweverItWasCopied(t *testing.T) {
	h := host{withSecret}
	raw := h.output(t, "mint", "-sub", idA)
	inUTF16 := "\xff\xfe" + strings.Join(strings.Split(raw, ""), "\x00") + "\x00"
	for _, input := range []string{raw, "\ufeff " + raw + "\r\n", "Bearer " + raw, "authorization: bearer " + raw, inUTF16} {
		got := h.run(t, input, "inspect")
		assert.Equal(t, exitOK, got.code, got.stdout)
		assert.Regexp(t, `^accepted: .*\nheader: .*"HS512".*\nclaims: .*`+idA, got.stdout)
	}
}

func TestInspectJudgesForTheChosenAPI(t *testing.T) {
	h := host{withSecret}
	user := h.output(t, "mint", "-type", "user", "-sub", "ada")
	assert.Equal(t, exitOK, h.run(t, user, "inspect", "-api", "rest").code)
	assert.Equal(t, exitRefused, h.run(t, user, "inspect").code)
	assert.Equal(t, exitRefused, h.run(t, h.output(t, "mint", "-sub", idA), "inspect", "-api", "rest").code)
}

func TestInspectSaysWhyATokenIsRefused(t *testing.T) {
	now, ours := time.Now(), must(keys.Secret([]byte(testSecret)))
	_, pair := tokentest.KeyFile(t)
	sign := func(key *keys.Key, at time.Time, issuer, audience string) string {
		is := tokentest.New(t, func(cfg *tiToken.Config) {
			cfg.Key, cfg.Issuer, cfg.Audience = key, []string{issuer}, []string{audience}
		})
		is.Advance(at.Sub(now))
		return is.Token(tiToken.Claims{Custom: map[string]any{"note": "\x1b[2J"}})
	}
	h := host{withSecret, auth + "JWT_ISSUER=prod", "AIRFLOW__EXECUTION_API__JWT_AUDIENCE=tasks"}
	for name, tc := range map[string]struct{ raw, reason, remedy string }{
		"nothing":        {"", "malformed token", "whole token"},
		"endless":        {strings.Repeat("a", 1<<20), "malformed token", "the limit is"},
		"two tokens":     {strings.Repeat(sign(ours, now, "prod", "tasks")+"\n", 2), "malformed token", "whole token"},
		"another secret": {sign(must(keys.Secret([]byte("other"))), now, "prod", "tasks"), "bad signature", "fingerprint"},
		"another kind":   {sign(pair, now, "prod", "tasks"), "unknown key", "claims (unverified)"},
		"old":            {sign(ours, now.Add(-time.Hour), "prod", "tasks"), "token expired", "task_queued_timeout"},
		"early":          {sign(ours, now.Add(time.Hour), "prod", "tasks"), "token not yet valid", "jwt_leeway"},
		"issuer":         {sign(ours, now, "test", "tasks"), "wrong issuer", "jwt_issuer"},
		"audience":       {sign(ours, now, "prod", "users"), "wrong audience", "jwt_audience"},
	} {
		t.Run(name, func(t *testing.T) {
			got := h.run(t, tc.raw, "inspect")
			assert.Equal(t, exitRefused, got.code)
			assert.Regexp(t, "^refused: "+tc.reason, got.stdout)
			assert.Contains(t, got.stdout, tc.remedy)
			assert.NotContains(t, got.stdout, "\x1b")
		})
	}
}

func TestInspectGivesNoVerdictWithoutItsKeys(t *testing.T) {
	raw := host{keyPathIs + newKeyFile(t)}.output(t, "mint", "-sub", idA)
	got := host{jwksIs + write(t, "")}.run(t, raw, "inspect")
	assert.Equal(t, exitFault, got.code)
	assert.Contains(t, got.stderr, "cannot tell")
	assert.Empty(t, got.stdout)
}

func TestInspectKnowsAKeycloakUserAndHidesKeycloaksTokens(t *testing.T) {
	sign := func(claims map[string]any) string {
		claims["access_token"], claims["refresh_token"] = testSecret, testSecret // run checks that it is not shown.
		cfg := tiToken.Config{API: tiToken.RESTAPI, Key: must(keys.Secret([]byte(testSecret))), InsecureOptionalSubject: true}
		return must(must(tiToken.NewGenerator(cfg)).Generate(tiToken.Claims{Custom: claims}))
	}
	ada, keycloak := sign(map[string]any{"user_id": "u1", "name": "ada"}), host{withSecret, managerIs + rest.KeycloakAuthManager}
	for name, tc := range map[string]struct {
		host
		raw  string
		code int
		want string
	}{
		"a user":          {keycloak, ada, exitOK, `"access_token":"(hidden)"`},
		"nobody":          {keycloak, sign(map[string]any{"name": "ada"}), exitRefused, "want Keycloak's user_id and name"},
		"another manager": {host{withSecret}, ada, exitRefused, "[core] auth_manager"},
	} {
		t.Run(name, func(t *testing.T) {
			got := tc.run(t, tc.raw, "inspect", "-api", "rest")
			assert.Equal(t, tc.code, got.code)
			assert.Contains(t, got.stdout, tc.want)
		})
	}
}

func TestInspectJudgesAUserByTheConfiguredAuthManager(t *testing.T) {
	for _, tc := range []struct {
		manager, sub, claims string
		code                 int
	}{
		{rest.SimpleAuthManager, "1", `{"role": "VIEWER"}`, exitOK},
		{rest.FABAuthManager, "1", `{}`, exitOK},
		{rest.FABAuthManager, "1", `{"role": "VIEWER"}`, exitRefused},
		{rest.FABAuthManager, "ada", `{}`, exitRefused},
		{rest.KeycloakAuthManager, "1", `{"role": "VIEWER"}`, exitRefused},
		{"company.Manager", "ada", `{}`, exitOK},
	} {
		h := host{withSecret, managerIs + tc.manager}
		got := h.run(t, h.output(t, "mint", "-type", "user", "-sub", tc.sub, "-claims", tc.claims), "inspect", "-api", "rest")
		assert.Equal(t, tc.code, got.code, tc)
		assert.Equal(t, tc.code == exitRefused, strings.Contains(got.stdout, "[core] auth_manager"), tc)
		assert.Empty(t, got.stderr)
	}
}

func TestInspectNamesACallbacksToken(t *testing.T) {
	h := host{withSecret}
	got := h.run(t, h.output(t, "mint", "-type", "callback", "-sub", idA), "inspect")
	assert.Equal(t, exitOK, got.code)
	assert.Regexp(t, "^accepted: .*\nIt is a queued callback's token", got.stdout)
}

func TestInspectNamesAirflowsOtherTokensAndTheSettingThatSignsThem(t *testing.T) {
	for name, tc := range map[string]struct {
		claims       jwt.MapClaims
		secret, want string
	}{
		"a log server's":   {jwt.MapClaims{"aud": "task-instance-logs", "filename": "a.log"}, "another", `log server.*\[api\] secret_key signs`},
		"an Edge worker's": {jwt.MapClaims{"aud": "api", "method": "worker/w1"}, testSecret, `Edge worker.*\[api_auth\] jwt_secret signs`},
		"a stranger's":     {jwt.MapClaims{"aud": "api"}, "another", `Compare .*"tokentool doctor"`},
	} {
		now := time.Now().Unix()
		tc.claims["iat"], tc.claims["nbf"], tc.claims["exp"] = now, now, now+600
		raw := must(jwt.NewWithClaims(jwt.SigningMethodHS512, tc.claims).SignedString([]byte(tc.secret)))
		for _, h := range []host{{withSecret}, {keyPathIs + newKeyFile(t)}} {
			for _, api := range []string{"execution", "rest"} {
				got := h.run(t, raw, "inspect", "-api", api)
				assert.Equal(t, exitRefused, got.code, name)
				assert.Regexp(t, tc.want, got.stdout, name)
			}
		}
	}
}
