//go:build interop

package interop

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
)

func TestTheGatewayHasAirflowsRoutePolicies(t *testing.T) {
	var versions map[string][]struct {
		Method, Path string
		TokenTypes   []tiToken.Scope `json:"token_types"`
		SelfChecks   []string        `json:"self_checks"`
	}
	newAirflow(t).script("routes.py", nil, &versions)
	require.Greater(t, len(versions), 1, "older API versions have routes of their own")

	theirs := map[string]bool{}
	for _, routes := range versions {
		for _, r := range routes {
			theirs[route.Route{
				Method: r.Method, Path: "/execution" + strings.ReplaceAll(r.Path, ":path}", ":.+}"),
				Public: len(r.TokenTypes) == 0, TokenTypes: r.TokenTypes, SelfChecks: r.SelfChecks,
			}.String()] = true
		}
	}

	// The gateway's rules, such as "policy{connection_id}", and its fallbacks have no counterpart.
	rules := regexp.MustCompile(` [a-z:]+\{\S+\}`)
	var ours []string
	for line := range strings.Lines(rig.Run(t, rig.Command(t, rig.Build(t, "examples/gateway"), "-routes"))) {
		if !strings.HasPrefix(line, "* ") {
			ours = append(ours, strings.Replace(rules.ReplaceAllString(strings.TrimSpace(line), ""), "{variable_key:keys}", "keys", 1))
		}
	}
	assert.ElementsMatch(t, slices.Collect(maps.Keys(theirs)), ours, "list A is Airflow's, and list B the gateway's")
	t.Logf("%d routes in %d API versions", len(theirs), len(versions))
}
