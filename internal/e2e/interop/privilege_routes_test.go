//go:build interop

package interop

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
)

var (
	// namesAResource matches a route or a parameter that seems to name what a grant is about.
	namesAResource = regexp.MustCompile(`(?i)dag|asset|alias|outlet|inlet|class|connection|conn_|variable|xcom|\b(name|uri)$`)

	// The name of each of these misleads: what it reaches is the task's own.
	namesNothing = []string{
		".reset_dag_run", "?dag_result", ".assigned_users.name", "connection_test_id",
		"GET /task-instances/{task_instance_id}/previous-successful-dagrun",
		"GET /task-instances/{task_instance_id}/validate-inlets-and-outlets",
		"GET /connection-tests/{connection_test_id}/connection", "PATCH /connection-tests/{connection_test_id}",
	}
)

func TestTheGatewayHasARuleForEachOfAirflowsRoutesAndParameters(t *testing.T) {
	var routes map[string][]string
	newAirflow(t).script("parameters.py", nil, &routes)
	require.Subset(t, routes["PATCH /task-instances/{task_instance_id}/state"], []string{".classpath", ".task_outlets.uri"})
	require.Contains(t, routes["GET /task-instances/count"], "?dag_id")

	rules := map[string]string{}
	spelling := strings.NewReplacer("/execution", "", ":.+}", "}", "{variable_key:keys}", "keys")
	for line := range strings.Lines(rig.Run(t, rig.Command(t, rig.Build(t, "examples/gateway"), "-routes", "-seal-key", "unread"))) {
		words := strings.Fields(spelling.Replace(line))
		rules[words[0]+" "+words[1]] = words[len(words)-1]
	}

	judged := 0
	for route, parameters := range routes {
		rule := rules[route]
		if rule == "public" || !assert.Regexp(t, `^dag:(own|[a-z]+:[a-z]+\{)`, rule, "%s has no rule", route) {
			continue
		}
		if namesAResource.MatchString(route) && !slices.Contains(namesNothing, route) {
			assert.Contains(t, rule, "{", "%s names a resource", route)
		}
		read := strings.FieldsFunc(rule, func(r rune) bool { return r == '{' || r == '}' || r == ',' })
		for _, parameter := range parameters {
			if namesAResource.MatchString(parameter) && !slices.Contains(namesNothing, parameter) {
				judged++
				assert.True(t, slices.ContainsFunc(read, func(name string) bool { return strings.HasPrefix(parameter+".", name+".") }),
					"%s: the rule %s does not read %s", route, rule, parameter)
			}
		}
	}
	t.Logf("%d routes, with %d parameters that name a resource", len(routes), judged)
}
