//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// The steps are those under "Rotation" in docs/keys.md. Each run of tokens.py is a restarted Airflow.
func TestRotationStepsWorkInAirflowUnderRS512(t *testing.T) {
	tokentool, dir := rig.Build(t, "examples/tokentool"), t.TempDir()
	oldKey, newKey, jwks := filepath.Join(dir, "old.pem"), filepath.Join(dir, "new.pem"), filepath.Join(dir, "jwks.json")
	signingWith := func(key string) *airflow {
		const auth = "AIRFLOW__API_AUTH__"
		return newAirflow(t, auth+"JWT_ALGORITHM=RS512", auth+"TRUSTED_JWKS_URL="+jwks, auth+"JWT_PRIVATE_KEY_PATH="+key)
	}
	before, after := signingWith(oldKey), signingWith(newKey)
	tool := func(a *airflow, args ...string) string {
		return strings.TrimSpace(rig.Run(t, a.command(tokentool, args...)))
	}
	publish := func(a *airflow, files ...string) {
		require.NoError(t, os.WriteFile(jwks, []byte(tool(a, append([]string{"jwks"}, files...)...)), 0o600))
	}

	var tokens []string // oldest first
	// check has Airflow sign a token. Then Airflow and tokentool both judge the tokens before it.
	check := func(a *airflow, step string, want ...bool) {
		var got tokenResult
		a.script("tokens.py", tokenRequest{Sign: []map[string]any{{"sub": testkit.A}}, Validate: tokens}, &got)
		require.Len(t, tokens, len(want))
		for i, token := range tokens {
			inspect := a.command(tokentool, "inspect")
			inspect.Stdin = strings.NewReader(token)
			assert.Equal(t, want[i], got.Verdicts[i].Error == "", "%s: Airflow on token %d", step, i)
			assert.Equal(t, want[i], inspect.Run() == nil, "%s: tokentool on token %d", step, i)
		}
		tokens = append(tokens, got.Tokens[0])
	}

	tool(before, "keygen", "-type", "rsa", oldKey)
	tool(before, "keygen", "-type", "rsa", newKey)
	publish(before, oldKey, newKey)
	tokens = append(tokens, tool(before, "mint", "-sub", testkit.A), tool(after, "mint", "-sub", testkit.A))
	check(before, "both keys are published", true, true)
	check(after, "the new key signs", true, true, true)
	publish(after, newKey)
	check(after, "the old key is gone", false, true, false, true)
}

func TestDoctorWarnsExactlyWhereAirflowRefusesItsOwnTokens(t *testing.T) {
	const rsa, ed25519, jwks = "@JWT_PRIVATE_KEY_PATH=$RSA", "@JWT_PRIVATE_KEY_PATH=$ED25519", "@TRUSTED_JWKS_URL=$JWKS"
	cases := map[string]struct {
		settingsCase
		worksSince string
	}{
		"RSA":                    {settingsCase{"", rsa}, "3.2"},
		"RSA, RS256":             {settingsCase{"", rsa, "@JWT_ALGORITHM=RS256"}, "3.0"},
		"Ed25519":                {settingsCase{"", ed25519}, "3.0"},
		"Ed25519, GUESS":         {settingsCase{"", ed25519, "@JWT_ALGORITHM=GUESS"}, "3.2"},
		"JWKS":                   {settingsCase{"", rsa, jwks}, "3.2"},
		"JWKS, RS256":            {settingsCase{"", rsa, jwks, "@JWT_ALGORITHM=RS256"}, "3.0"},
		"audience in one place":  {settingsCase{"", ed25519, "@JWT_AUDIENCE=a"}, "3.3"},
		"audience in two places": {settingsCase{"", ed25519, "@JWT_AUDIENCE=a", "AIRFLOW__API__JWT_AUDIENCE=a"}, "3.0"},
	}
	common, environs := commonVariables(t), map[string][]string{}
	for name, tc := range cases {
		environs[name] = tc.environ(t, common)
	}
	a, tokentool := newAirflow(t), rig.Build(t, "examples/tokentool")
	var results map[string]airflowSettings
	a.script("read_settings.py", environs, &results)

	for name, tc := range cases {
		t.Run(name, func(t *testing.T) {
			theirs := results[name]
			works := theirs.Execution.AcceptsOwnToken && theirs.REST.AcceptsOwnToken
			assert.Equal(t, a.atLeast(tc.worksSince), works, "Airflow: %s", theirs.Error)

			doctor := rig.Command(t, tokentool, "doctor", "-strict", "-airflow", a.release)
			doctor.Env = slices.Clone(environs[name])
			output, err := doctor.CombinedOutput()
			assert.Equal(t, works, err == nil, "%s", output)
			assert.Equal(t, !works, strings.Contains(string(output), "warning: on Airflow"))
		})
	}
}
