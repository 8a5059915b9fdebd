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

// A routeTable gives the policy, such as "execution ti:self", of each "METHOD path".
type routeTable map[string]string

func (table routeTable) add(t *testing.T, line string) {
	t.Helper()
	fields := strings.Fields(line)
	name, policy := strings.Join(fields[:2], " "), strings.Join(fields[2:], " ")
	if earlier, ok := table[name]; ok {
		assert.Equal(t, earlier, policy, "%s has two policies", name)
	}
	table[name] = policy
}

// airflowsRoutes returns the routes of all of a release's API versions.
func airflowsRoutes(t *testing.T, af *airflow) routeTable {
	t.Helper()
	var versions map[string][]struct {
		Method, Path string
		TokenTypes   []tiToken.Scope `json:"token_types"`
		SelfChecks   []string        `json:"self_checks"`
	}
	af.script("routes.py", nil, &versions)
	require.Greater(t, len(versions), 1, "older API versions have routes of their own")

	table := routeTable{}
	for _, routes := range versions {
		for _, r := range routes {
			table.add(t, route.Route{
				Method: r.Method, Path: "/execution" + strings.ReplaceAll(r.Path, ":path}", ":.+}"),
				Public: len(r.TokenTypes) == 0, TokenTypes: r.TokenTypes, SelfChecks: r.SelfChecks,
			}.String())
		}
	}
	t.Logf("Airflow %s has %d routes in %d API versions", af.release, len(table), len(versions))
	return table
}

// gatewaysRoutes leaves out the gateway's fallbacks and its rules, such as
// "policy{connection_id}", which have no counterpart in Airflow.
func gatewaysRoutes(t *testing.T) routeTable {
	t.Helper()
	rules := regexp.MustCompile(` [a-z:]+\{\S+\}`)
	table := routeTable{}
	for line := range strings.Lines(rig.Run(t, rig.Command(t, rig.Build(t, "examples/gateway"), "-routes"))) {
		if !strings.HasPrefix(line, "* ") {
			table.add(t, strings.Replace(rules.ReplaceAllString(strings.TrimSpace(line), ""), "{variable_key:keys}", "keys", 1))
		}
	}
	return table
}

// tightenedIn names the release from which Airflow has the gateway's policy for a route.
var tightenedIn = map[string]string{
	"PATCH /execution/task-instances/{task_instance_id}/run":        "3.2", // the one route for workload tokens
	"GET /execution/task-reschedules/{task_instance_id}/start_date": "3.3", // ti:self
}

func TestTheGatewayHasAirflowsRoutePolicies(t *testing.T) {
	af := newAirflow(t)
	theirs, ours := airflowsRoutes(t, af), gatewaysRoutes(t)
	if af.atLeast("3.3") {
		assert.Equal(t, theirs, ours)
		return
	}

	// The gateway also has the routes of later releases, which let a key hold slashes.
	withSlashes := strings.NewReplacer("{key}", "{key:.+}", "{variable_key}", "{variable_key:.+}")
	for _, name := range slices.Sorted(maps.Keys(theirs)) {
		policy, found := ours[withSlashes.Replace(name)]
		if !assert.True(t, found, "the gateway lacks %s", name) {
			continue
		}
		if since, listed := tightenedIn[name]; listed && !af.atLeast(since) {
			assert.NotEqual(t, theirs[name], policy, "%s no longer differs", name)
		} else {
			assert.Equal(t, theirs[name], policy, name)
		}
	}
}
