//go:build interop

package interop

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// usesOfState returns a function that lists what package execution makes of a body of /state
// from the task testkit.A: "KIND NAME" for each access but the first, or the cause of a refusal.
func usesOfState(t *testing.T) func(body string) []string {
	var uses []string
	tokens := tokentest.New(t)
	api := testkit.Must(execution.New(execution.Config{
		Authenticate: middleware.JWTBearer(tokens.Validator, middleware.WithLogger(testkit.Quiet)),
		CallerOf:     func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, true, nil },
		Record: func(_ *http.Request, use execution.Use) {
			if use.Access.Kind == "" {
				uses = append(uses, use.Err.Error())
			} else {
				uses = append(uses, use.Access.Kind+" "+use.Access.Name)
			}
		},
	}))
	return func(body string) []string {
		uses = nil
		path := "/execution/task-instances/" + testkit.A + "/state"
		api.ServeHTTP(httptest.NewRecorder(), tokens.BearerRequest(http.MethodPatch, path, strings.NewReader(body), tiToken.Claims{Subject: testkit.A}))
		var state struct{ Classpath string }
		require.NoError(t, json.Unmarshal([]byte(body), &state))
		require.Contains(t, uses, "triggers:defer "+state.Classpath)
		return slices.DeleteFunc(uses, func(use string) bool { return use == "triggers:defer "+state.Classpath })
	}
}

// This test fails when a provider adds a trigger or an argument, until someone has judged it.
func TestTheTableOfTriggersCoversTheProviders(t *testing.T) {
	af, wheels := newAirflow(t), t.TempDir()
	download := rig.Command(t, filepath.Join(af.bin, "pip"), "download", "--quiet", "--no-deps", "--only-binary", ":all:", "-d", wheels, "-r", "requirements/triggers.txt")
	download.Env = os.Environ() // pip needs its settings.
	rig.Run(t, download)
	var classes map[string]struct {
		Arguments map[string]any
		KeepsMore bool `json:"keeps_more"`
	}
	af.script("triggers.py", wheels, &classes)
	t.Logf("the providers have %d triggers", len(classes))

	ours := regexp.MustCompile(`\b[A-Z]\w+Trigger\b`).FindAllString(string(testkit.Must(os.ReadFile("../../../route/execution/triggers.go"))), -1)
	assert.Len(t, classes, len(ours), "the table has a class that the providers lack, or the reverse")

	classed, unused := classedArguments(), classedArguments()
	usesOf, checking := usesOfState(t), testkit.Must(policy.Parse(policy.File{Data: []byte("check_triggers: true")}))
	for class, source := range classes {
		caveat := execution.TriggerCaveat(checking, class)
		assert.NotContains(t, caveat, "does not know", "give %s a row", class)
		with := func(name string, value any) []string {
			arguments := map[string]any{}
			for other := range source.Arguments {
				arguments[other] = testkit.A
			}
			if arguments[name] = value; value == nil {
				delete(arguments, name)
			}
			return usesOf(string(testkit.Must(json.Marshal(map[string]any{"classpath": class, "trigger_kwargs": arguments}))))
		}
		names, short := slices.Collect(maps.Keys(source.Arguments)), class[strings.LastIndexByte(class, '.')+1:]
		if source.KeepsMore {
			names = append(names, "**"+short)
		}

		for _, name := range names {
			isRead := !slices.Equal(with(name, "marker"), with(name, testkit.A))
			if classed[short+"."+name] != "" {
				name = short + "." + name
			}
			delete(unused, name)
			assert.Equal(t, classed[name] == "read", isRead, "%s: %s", class, name)
			assert.Contains(t, classed, name, "judge this argument of %s, and add it to testdata/trigger_arguments.txt", class)
			assert.False(t, classed[name] == "beyond" && caveat == "", "%s of %s reaches more than the table can see", name, class)
			if byDefault, _ := source.Arguments[name].(string); strings.HasSuffix(name, "_id") && isRead && byDefault != "" {
				assert.Contains(t, with(name, nil), "connections:read "+byDefault, class)
			} else if strings.HasSuffix(name, "_id") && isRead {
				assert.NotSubset(t, with(name, testkit.A), with(name, nil), "%s does without %s", class, name)
			}
		}
	}
	assert.Empty(t, unused, "no trigger has these arguments")
}

// classedArguments returns the heading under which each name stands in testdata/trigger_arguments.txt.
func classedArguments() map[string]string {
	classed, heading := map[string]string{}, ""
	text := regexp.MustCompile(`(?m)^#.*`).ReplaceAllString(string(testkit.Must(os.ReadFile("testdata/trigger_arguments.txt"))), "")
	for word := range strings.FieldsSeq(text) {
		if name, ok := strings.CutSuffix(word, ":"); ok {
			heading = name
		} else {
			classed[word] = heading
		}
	}
	return classed
}
