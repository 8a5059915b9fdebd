//go:build interop

package interop

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// A routeField is one input of a route, such as {"GET /dag-runs/count", "?dag_id"}.
type routeField struct{ route, name string }

const everyRoute = "* *"

// selfChecked is the path variable that each self check holds to the token's subject.
var selfChecked = map[string]string{"ti:self": "task_instance_id", "ct:self": "connection_test_id", "cb:self": "callback_id"}

// plainPath spells a path of Airflow's or of the gateway's without the patterns of its variables.
var plainPath = strings.NewReplacer("/execution", "", ":.+}", "}", ":path}", "}", "{variable_key:keys}", "keys").Replace

func assertFieldsAreClassed(t *testing.T, af *airflow, routes []airflowRoute, printed string) {
	theirs := map[routeField]bool{}
	unruled := map[string]bool{}
	guarded, ruled := guardedFields(printed)
	for _, r := range routes {
		name := r.Method + " " + plainPath(r.Path)
		if !ruled[name] {
			unruled[name] = true
		}
		for _, field := range r.Fields {
			theirs[routeField{name, field}] = true
		}
	}
	const state = "PATCH /task-instances/{task_instance_id}/state"
	for _, known := range []routeField{{state, "task_instance_id"}, {state, ".task_outlets.uri"}, {"GET /dag-runs/count", "?dag_id"}} {
		require.Contains(t, theirs, known, "routes.py no longer finds fields")
	}
	assert.Empty(t, unruled, "these routes need a row in route/execution")

	harmless := harmlessFields(t)
	unused := maps.Clone(harmless)
	var unclassed []string
	for field := range theirs {
		general := routeField{everyRoute, field.name}
		if !guarded[field] && !harmless[field] && !harmless[general] {
			unclassed = append(unclassed, field.route+" "+field.name)
		}
		assert.False(t, guarded[field] && harmless[field], "%v is guarded, and listed as harmless too", field)
		delete(unused, field)
		delete(unused, general)
	}
	slices.Sort(unclassed)
	assert.Empty(t, unclassed, "each of these needs a rule in route/execution if it names a resource, or else a line in testdata/fields.txt")
	if af.atLeast(newestTable) {
		assert.Empty(t, unused, "testdata/fields.txt lists fields that Airflow lacks")
	}
	t.Logf("Airflow %s has %d fields", af.release, len(theirs))
}

// guardedFields reads the gateway's -routes. It returns the fields that a self check or a Dag's rule reads,
// and the routes that are public or have such a rule.
func guardedFields(printed string) (guarded map[routeField]bool, ruled map[string]bool) {
	guarded, ruled = map[routeField]bool{}, map[string]bool{}
	inBraces := regexp.MustCompile(`\{(.*?)\}`)
	for line := range strings.Lines(printed) {
		words := strings.Fields(line)
		name, rule := words[0]+" "+plainPath(words[1]), words[len(words)-1]
		ruled[name] = rule == "public" || strings.HasPrefix(rule, "dag:") && rule != "dag:refused"
		for _, word := range words {
			if variable, ok := selfChecked[word]; ok {
				guarded[routeField{name, variable}] = true
			}
		}
		for _, list := range inBraces.FindAllStringSubmatch(rule, -1) {
			for field := range strings.SplitSeq(list[1], ",") {
				guarded[routeField{name, field}] = true
			}
		}
	}
	return guarded, ruled
}

func harmlessFields(t *testing.T) map[routeField]bool {
	harmless := map[routeField]bool{}
	for line := range strings.Lines(string(testkit.Must(os.ReadFile("testdata/fields.txt")))) {
		words := strings.Fields(line)
		if len(words) == 0 || words[0] == "#" {
			continue
		}
		require.Greater(t, len(words), 2, "a line has methods, a path and fields: %s", line)
		for method := range strings.SplitSeq(words[0], ",") {
			for _, field := range words[2:] {
				harmless[routeField{method + " " + words[1], field}] = true
			}
		}
	}
	return harmless
}
