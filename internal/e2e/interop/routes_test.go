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

// An airflowRoute is a route of one API version, as routes.py describes it.
type airflowRoute struct {
	Method, Path string
	TokenTypes   []tiToken.Scope `json:"token_types"`
	SelfChecks   []string        `json:"self_checks"`
	Fields       []string
}

// This test fails when a release adds a route, a token type or a field, until someone has judged it.
func TestTheTableCoversAirflowsExecutionAPI(t *testing.T) {
	af := newAirflow(t)
	var versions map[string][]airflowRoute
	af.script("routes.py", nil, &versions)
	require.Greater(t, len(versions), 1, "older API versions have routes of their own")
	theirs := slices.Concat(slices.Collect(maps.Values(versions))...)
	gateway := rig.Build(t, "examples/gateway")

	t.Run("each route takes Airflow's token types and self checks", func(t *testing.T) {
		ours := gatewaysRoutes(t, rig.Run(t, rig.Command(t, gateway, "-routes")))
		assertSamePolicies(t, af, airflowsRoutes(t, theirs), ours)
	})
	t.Run("each field is read by a rule or classed as harmless", func(t *testing.T) {
		assertFieldsAreClassed(t, af, theirs, rig.Run(t, rig.Command(t, gateway, "-routes", "-seal-key", "unread")))
	})
}

// newestTable is the release whose routes are exactly those of the table.
const newestTable = "3.4"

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

func airflowsRoutes(t *testing.T, routes []airflowRoute) routeTable {
	t.Helper()
	table := routeTable{}
	for _, r := range routes {
		table.add(t, route.Route{
			Method: r.Method, Path: "/execution" + strings.ReplaceAll(r.Path, ":path}", ":.+}"),
			Public: len(r.TokenTypes) == 0, TokenTypes: r.TokenTypes, SelfChecks: r.SelfChecks,
		}.String())
	}
	return table
}

// gatewaysRoutes leaves out the gateway's fallbacks and its rules, such as
// "policy{connection_id}", which have no counterpart in Airflow.
func gatewaysRoutes(t *testing.T, printed string) routeTable {
	t.Helper()
	rules := regexp.MustCompile(` [a-z:]+\{\S+\}`)
	// A row for the names that have no slash stands before the general one. Both must have one policy.
	spelling := strings.NewReplacer("{variable_key:keys}", "keys", "{connection_id}", "{connection_id:.+}")
	table := routeTable{}
	for line := range strings.Lines(printed) {
		if !strings.HasPrefix(line, "* ") {
			table.add(t, spelling.Replace(rules.ReplaceAllString(strings.TrimSpace(line), "")))
		}
	}
	return table
}

// tightenedIn names the release from which Airflow has the gateway's policy for a route.
var tightenedIn = map[string]string{
	"PATCH /execution/task-instances/{task_instance_id}/run":        "3.2", // the one route for workload tokens
	"GET /execution/task-reschedules/{task_instance_id}/start_date": "3.3", // ti:self
}

func assertSamePolicies(t *testing.T, af *airflow, theirs, ours routeTable) {
	t.Logf("Airflow %s has %d routes", af.release, len(theirs))
	if af.atLeast(newestTable) {
		assert.Equal(t, theirs, ours)
		return
	}

	// The gateway also has the routes of later releases, which let a name hold slashes.
	withSlashes := strings.NewReplacer("{key}", "{key:.+}", "{variable_key}", "{variable_key:.+}", "{connection_id}", "{connection_id:.+}")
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
