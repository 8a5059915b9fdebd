//go:build interop

package interop

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// The lists of keys match "Keys that differ" in docs/gateway.md.
func TestOddKeysWorkThroughTheGatewayAsTheyDoDirectly(t *testing.T) {
	var (
		plain = []string{
			"region", "etl/host", "/prod/db/url", "s3://b/k", "folder/", "a//b", "a b", "a+b", "a;b=c&d", "a:b@c", `{"a"}`, "a*", "a.b", "...",
			"a/slice", "a/item/0", "a?b", "a#b", "a/../b", "a%2Fb",
		}
		notPlain  = []string{"cpu_%", "a%zz", "50%25", "%%41", "région", "名前", `a\b`, "end "} // refused once the policy denies any variable
		ambiguous = []string{"a\u0085b", "a%0Ab", "a%FF", "a/%2e%2e/b"}                       // always refused
	)
	key, variable := keyFor(t, "EdDSA")
	a := newAirflow(t, append(algorithmVariables("EdDSA"), variable, "AIRFLOW__WORKERS__EXECUTION_API_RETRIES=1")...)
	direct := a.startAPIServer("", "--apps", "execution")
	a.seed()
	open, strict := rig.FreeAddr(t), rig.FreeAddr(t)
	runGateway(t, open, []string{publicKeysOnly(t, key)}, "-upstream", direct)
	runGateway(t, strict, []string{publicKeysOnly(t, key)}, "-upstream", direct, "-policy", rig.WriteFile(t, "policy.yaml", []byte("deny: {variables: [password]}")))
	open, strict = "http://"+open, "http://"+strict

	// What one side writes the other reads, so a key must name the same row on both.
	ways := []map[string]string{
		{"writer": direct, "reader": direct}, {"writer": open, "reader": direct}, {"writer": direct, "reader": open}, {"writer": strict, "reader": strict},
	}
	keys := slices.Concat(plain, notPlain, ambiguous)
	token := testkit.Sign(key, testkit.Claims(time.Now(), map[string]any{"exp": time.Now().Add(time.Hour).Unix()}))
	var results []map[string]map[string][]string // by way, key and kind
	a.script("gateway_keys.py", map[string]any{"token": token, "ways": ways, "keys": keys}, &results)

	served := []string{"region", "cpu_%", "a%zz", "50%25", "région"}
	if a.atLeast("3.2") { // Older releases do not route every key that has a slash.
		served = append(served, "/prod/db/url", "s3://b/k", "folder/")
	}
	for kind := range results[0]["region"] {
		for _, key := range served {
			assert.Contains(t, results[0][key][kind][1], "stored", "Airflow itself does not serve the %s %q", kind, key)
		}
		for _, key := range keys {
			for i, way := range ways[1:] {
				got := results[1+i][key][kind]
				switch {
				case way["writer"] == strict && (slices.Contains(ambiguous, key) || kind == "variable" && slices.Contains(notPlain, key)):
					for _, outcome := range got {
						assert.Regexp(t, "status 403|PERMISSION_DENIED", outcome, "the %s %q", kind, key)
					}
				case slices.Contains(ambiguous, key):
					assert.Regexp(t, "status 403|PERMISSION_DENIED", strings.Join(got, " "), "the %s %q", kind, key)
				default:
					assert.Equal(t, results[0][key][kind], got, "the %s %q, %v", kind, key, way)
				}
			}
		}
	}
}
