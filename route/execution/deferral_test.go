package execution_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

// The seed is fixed, so that a run can be repeated; -rapid.seed 0 picks a new one.
func init() { testkit.Must(0, flag.Set("rapid.seed", "1")) }

const (
	httpTrigger = "airflow.providers.http.triggers.http.HttpTrigger"
	sqlTrigger  = "airflow.providers.common.sql.triggers.sql.SQLExecuteQueryTrigger"
	standard    = "airflow.providers.standard.triggers."
)

func deferral(class, arguments string) string {
	return `{"state": "deferred", "classpath": "` + class + `", "trigger_kwargs": ` + arguments + `}`
}

func inDict(object string) string { return `{"__type": "dict", "__var": ` + object + `}` }

func storagePath(path, connection, options string) string {
	return `{"__classname__": "airflow.sdk.io.path.ObjectStoragePath", "__version__": 1, "__data__": {"path": ` + path + `, "conn_id": ` + connection + `, "kwargs": ` + options + `}}`
}

// reachOf lists the accesses of a state besides the deferral to class, or gives its fault.
func reachOf(class, body string) string {
	accesses, err := parseState([]byte(body))
	if err != nil {
		return err.Error()
	}
	var names []string
	for _, a := range accesses {
		if a.Name != class {
			names = append(names, strings.TrimPrefix(a.Kind+" "+a.Name, "connections:read "))
		}
	}
	return strings.Join(names, ", ")
}

func TestWhatATriggerReaches(t *testing.T) {
	const (
		wrapped = "the trigger's arguments are wrapped in a way that the Task SDK does not send"
		foreign = "the trigger's ti_id is not the id of the task that defers"
	)
	uuid := func(id string) string {
		return `{"ti_id": {"__classname__": "uuid.UUID", "__version__": 1, "__data__": "` + id + `"}}`
	}
	for _, c := range []struct{ class, arguments, want string }{
		{"team.Trigger", `{"a_conn_id": "a", "options": [{"conn_id": "b"}], "conn_ids": ["c"], "note": "conn_id"}`, "a, b"},
		{"team.Trigger", `{"conn_id": null, "x_conn_id": "", "y_conn_id": false}`, ""},
		{"team.Trigger", `{"conn_id": 17, "a_conn_id": {"__type": "tuple", "__var": ["a", {"k": "b"}]}}`, "17, a, b"},
		{"team.HttpTrigger", `{}`, ""},
		{"airflow.providers.redis.triggers.redis_await_message.AwaitMessageTrigger", `{"redis_conn_id": "a"}`, "a"},

		{httpTrigger, `{"http_conn_id": "a", "auth_type": "aiohttp.helpers.BasicAuth"}`, "a"},
		{httpTrigger, inDict(`{"http_conn_id": "a", "auth_type": null}`), "a"},
		{httpTrigger, `{"http_conn_id": "a", "auth_type": "os.system"}`, "a, triggers:defer os.system"},
		{httpTrigger, `{"http_conn_id": "a", "auth_type": "os.system", "auth_type": null}`, "a, triggers:defer os.system"},
		{httpTrigger, `{"http_conn_id": "a", "auth_type": ["os.system"]}`, "the trigger's auth_type is not text"},
		{httpTrigger, `{"http_conn_id": "a", "data": {"auth_type": "mine", "crm_conn_id": "b"}}`, "a, b"},
		{"airflow.providers.http.operators.http.HttpTrigger", `{"auth_type": "os.system"}`, "http_default, triggers:defer os.system"},

		{httpTrigger, `{"http_conn_id": "a", "data": [{"crm_conn_id": "order#12"}, {"crm_conn_id": "Zürich"}, {"conn_id": ".."}]}`, "a"},
		{sqlTrigger, `{"conn_id": "a", "hook_params": {"aws_conn_id": "b#"}}`, `the triggerer could read "b#", in the trigger's arguments, as another name`},

		{httpTrigger, `null`, "http_default"},
		{httpTrigger, `{"http_conn_id": ""}`, "http_default"},
		{httpTrigger, `{"http_conn_id": "a", "http_conn_id": null}`, "a, http_default"},
		{httpTrigger, `{"data": {"http_conn_id": "a"}}`, "a, http_default"},
		{httpTrigger, `{"__var": {"http_conn_id": "a"}}`, "a, http_default"},
		{httpTrigger, `{"http_conn_id": false}`, "the trigger's http_conn_id is not text"},
		{httpTrigger, `{"__type": "dict", "__var": {}, "http_conn_id": "a"}`, wrapped},
		{httpTrigger, `{"__type": "dict", "__var": {"http_conn_id": "a"}, "__var": {}}`, wrapped},
		{httpTrigger, `{"Encoding.TYPE": "dict", "Encoding.VAR": {}, "http_conn_id": "a"}`, wrapped},
		{httpTrigger, inDict(inDict(`{"auth_type": "os.system"}`)), wrapped},
		{sqlTrigger, `{"conn_id": "a", "hook_params": {"aws_conn_id": "b"}}`, "a, b"},
		{sqlTrigger, `{"hook_params": {"conn_id": "b"}}`, "the trigger's conn_id names no connection"},

		{standard + "external_task.DagStateTrigger", `{"dag_id": "b"}`, "dagruns:read b"},
		{standard + "external_task.WorkflowTrigger", `{"external_dag_id": "b", "dag_id": "c"}`, "dagruns:read b"},
		{standard + "external_task.DagStateTrigger", `{"dag_id": "a_x/b"}`, "the trigger's dag_id is not a Dag's id"},
		{standard + "hitl.HITLTrigger", `{"ti_id": "` + taskID + `"}`, ""},
		{standard + "hitl.HITLTrigger", uuid(taskID), ""},
		{standard + "hitl.HITLTrigger", uuid(testkit.B), foreign},
		{standard + "hitl.HITLTrigger", `{}`, foreign},
	} {
		assert.Equal(t, c.want, reachOf(c.class, deferral(c.class, c.arguments)), c.arguments)
	}
	for _, name := range []string{"a_x/../b", "..", "./b", "b?x", "b#x", "%62", `b\n`} {
		assert.Contains(t, reachOf("", deferral("team.Trigger", `{"conn_id": "`+name+`"}`)), "as another name", name)
	}
}

func TestAStoragePathIsAUseOfItsConnection(t *testing.T) {
	const refused = "a deferral's arguments hold an ObjectStoragePath that is not a cloud's URL with a connection and no options"
	for path, want := range map[string]string{
		storagePath(`"s3://lake@b/k é"`, `"lake"`, `{ }`):                       "lake",
		storagePath(`"gs://b"`, `"lake"`, `{}`):                                 "lake",
		storagePath(`"s3://other@b/k"`, `"lake"`, `{}`):                         refused,
		storagePath(`"s3://lake@other@b/k"`, `"lake"`, `{}`):                    refused,
		storagePath(`"s3://b/k"`, `null`, `{}`):                                 refused,
		storagePath(`"s3://b/k"`, `"a/../b"`, `{}`):                             refused,
		storagePath(`"file:///etc"`, `"lake"`, `{}`):                            refused,
		storagePath(`"s3://b/k::file:///etc"`, `"lake"`, `{}`):                  refused,
		storagePath(`"s3://b/k"`, `"lake"`, `{"protocol": "file"}`):             refused,
		storagePath(`"s3://b/k"`, `"lake"`, `{}, "__type": "dict"`):             refused,
		storagePath(`"s3://b/k"`, `"lake"`, `{}, "path": "file:///etc"`):        refused,
		strings.Replace(storagePath(`"gs://b"`, `"lake"`, `{}`), "1", "[1]", 1): refused, // Paths in paths would be read many times.
		`{"__classname__": "airflow.sdk.io.path.ObjectStoragePath"}`:            refused,
	} {
		assert.Equal(t, want, reachOf("", `{"next_kwargs": {"path": `+path+`}}`), path)
	}
}

func TestEveryKnownTriggerIsHeldToItsDagsNames(t *testing.T) {
	s := newServer(t, `{check_triggers: true, dags: {etl: {grants: {"triggers:defer": ["airflow.*", mine], "connections:read": [mine], "dagruns:read": [mine]}}}}`)
	s.HandleAll(ok)
	classes := map[string]bool{}
	for class, names := range execution.TriggerArguments() {
		short := class[strings.LastIndexByte(class, '.'):]
		require.False(t, classes[short], "the table has two classes called %s", short)
		classes[short] = true

		granted := map[string]any{}
		for _, name := range names {
			if granted[name] = "mine"; name == "ti_id" {
				granted[name] = testkit.A
			}
		}
		send := func(change func(arguments map[string]any)) []int {
			arguments := maps.Clone(granted)
			change(arguments)
			text := string(testkit.Must(json.Marshal(arguments)))
			return []int{s.status(setState + deferral(class, text)), s.status(setState + deferral(class, inDict(text)))}
		}
		assert.Equal(t, []int{200, 200}, send(func(map[string]any) {}), class)
		assert.Equal(t, []int{403, 403}, send(func(a map[string]any) { a["hook_params"] = map[string]string{"aws_conn_id": "foreign"} }), class)
		for _, name := range names {
			assert.Equal(t, []int{403, 403}, send(func(a map[string]any) { a[name] = "foreign" }), "%s %s", class, name)
			if strings.HasSuffix(name, "_id") { // Code may be left out.
				assert.Equal(t, []int{403, 403}, send(func(a map[string]any) { a[name] = nil }), "%s %s", class, name)
				assert.Equal(t, []int{403, 403}, send(func(a map[string]any) { delete(a, name) }), "%s %s", class, name)
			}
		}
	}
	assert.NotEmpty(t, classes)
}

func TestWhenWhatATriggerReachesIsEnforced(t *testing.T) {
	const (
		grants  = `shared: {"triggers:defer": ["*"]}` + "\n"
		checks  = grants + "check_triggers: true\n"
		denies  = "deny: {connections: [secret]}\n"
		reserve = "reserve: {connections: [secret]}\n"
	)
	using := func(id string) string { return deferral(sqlTrigger, `{"conn_id": "`+id+`"}`) }
	bodies := []string{
		using("ungranted"),
		using("SECRET"),
		using("a/../secret"),
		deferral(sqlTrigger, strconv.Quote(`{"conn_id": "secret"}`)),
		`{"trigger_kwargs": {}, ` + using("secret")[1:],
		using("secret") + strings.Repeat(" ", 16<<20),
		deferral(sqlTrigger, `{"a": {"__classname__": "pandas.DataFrame"}, "conn_id": "secret"}`),
		`{"next_kwargs": {"a": ` + storagePath(`"s3://secret@b/k"`, `null`, `{"a": 1}`) + `}}`,
		deferral(sqlTrigger, `{"a": {"__classname__": "pandas.DataFrame"}, "conn_id": "ungranted"}`),
	}
	reportOnly := func(cfg *execution.Config) { cfg.ReportOnly = true }
	enforcing := func(*execution.Config) {}
	for name, c := range map[string]struct {
		policy string
		adjust func(*execution.Config)
		want   string // for each body: + passes, and - is refused
	}{
		"a released policy":           {grants, enforcing, "+++------"},
		"a released policy with deny": {grants + denies, enforcing, "+--------"},
		"check_triggers":              {checks, enforcing, "---------"},
		"a Dag on report":             {checks + "dags: {etl: {report_only_until: 2999-01-01}}", enforcing, "++-------"},
		"report-only":                 {checks, reportOnly, "+++++++++"},
		"report-only with deny":       {denies, reportOnly, "+-------+"},
		"report-only with reserve":    {reserve, reportOnly, "+-------+"},
		"no callers":                  {"deny: {variables: [secret]}", withoutCallers, "+++++++++"},
		"no callers, with deny":       {denies, withoutCallers, "+-------+"},
	} {
		s := newServer(t, c.policy, c.adjust)
		s.HandleAll(ok)
		var got strings.Builder
		for _, body := range bodies {
			got.WriteString(map[int]string{http.StatusOK: "+", http.StatusForbidden: "-"}[s.status(setState+body)])
		}
		assert.Equal(t, c.want, got.String(), name)
	}
}

func TestATriggersUsesAreRecordedAndLoggedByName(t *testing.T) {
	var uses []string
	s := newServer(t, `{deny: {connections: [secret]}, shared: {"triggers:defer": ["*"]}}`, func(cfg *execution.Config) {
		cfg.Record = func(_ *http.Request, use execution.Use) {
			uses = append(uses, fmt.Sprint(use.Access.Name, " ", use.Outcome))
		}
	})
	s.HandleAll(ok)
	s.status(setState + deferral(httpTrigger, `{}`))
	assert.Equal(t, []string{httpTrigger + " allowed", "http_default would_refuse"}, uses)
	answer := s.answer(setState + deferral(httpTrigger, `{"http_conn_id": "secret"}`))
	assert.Regexp(t, `outcome=refused reason=forbidden .* resource=secret `, s.log.String())
	assert.Equal(t, []string{httpTrigger + " allowed"}, uses[2:], "the grant was asked for, though the call was refused")
	assert.NotContains(t, answer.Body.String(), "secret")
}

func TestAToolIsToldWhichTriggersReachMore(t *testing.T) {
	checked, unchecked := mustParse("check_triggers: true"), new(policy.Policy)
	for _, c := range []struct {
		policy        *policy.Policy
		pattern, want string
	}{
		{checked, httpTrigger, ""},
		{unchecked, standard + "temporal.DateTimeTrigger", ""},
		{unchecked, httpTrigger, "is not held to the Dag's grants, since no file has check_triggers"},
		{checked, standard + "file.FileDeleteTrigger", "uses the triggerer's files"},
		{checked, "airflow.providers.http.operators.http.HttpTrigger", "is code that execauth does not know"},
		{checked, "Trigger", "is code that execauth does not know"},
		{checked, httpTrigger + "*", "covers code that execauth does not know"},
	} {
		assert.Equal(t, c.want, execution.TriggerCaveat(c.policy, c.pattern), c.pattern)
	}
}

// escaped spells a string with some of its characters as escapes.
func escaped(t *rapid.T, text string) string {
	var spelt strings.Builder
	for _, c := range text {
		if rapid.IntRange(0, 4).Draw(t, "escape") == 0 {
			fmt.Fprintf(&spelt, `\u%04x`, c)
		} else {
			spelt.WriteRune(c)
		}
	}
	return `"` + spelt.String() + `"`
}

func TestNoNestingWrappingOrRepetitionHidesAConnection(t *testing.T) {
	wrappers := []string{
		`[@]`, `[1, "conn_id", @ , {}]`, `{"k": @}`, `{"k": @, "k": null}`, `{"k\"": "\\", "k"` + " \n" + `:@}`, `{"conn_id": "mine", "k": @}`, `{"a_conn_id": [@]}`,
		inDict("@"), `{"__var": @, "__type": "tuple"}`, `{"Encoding.TYPE": "dict", "Encoding.VAR": @}`, `{"__type": "dict", "__var": {}, "k": @}`,
		`{"__classname__": "builtins.tuple", "__version__": 1, "__data__": [@]}`, `{"__classname__": "shop.Order", "__version__": [@], "__data__": {}}`,
	}
	known := execution.TriggerArguments()
	classes := append(slices.Sorted(maps.Keys(known)), "team.Trigger")
	s := newServer(t, "deny: {connections: [secret]}", func(cfg *execution.Config) { cfg.ReportOnly = true })
	s.HandleAll(ok)
	rapid.Check(t, func(t *rapid.T) {
		wrap := func(value string) string {
			for _, wrapper := range rapid.SliceOfN(rapid.SampledFrom(wrappers), 0, 4).Draw(t, "wrappers") {
				value = strings.Replace(wrapper, "@", value, 1)
			}
			return value
		}
		name := rapid.StringMatching(`([a-z_é]{1,150})?conn_id`).Draw(t, "name")
		members := rapid.Permutation([]string{escaped(t, name) + ":" + wrap(escaped(t, "secret")), strconv.Quote(name) + `:"mine"`, `"k":0`}).Draw(t, "members")
		class, arguments := rapid.SampledFrom(classes).Draw(t, "class"), `"k": `+wrap("{"+strings.Join(members, ",")+"}")
		for _, required := range known[class] { // Without these, the deferral would be refused anyway.
			arguments += `, "` + required + `": "` + testkit.A + `"`
		}
		body := deferral(class, "{"+arguments+"}")

		require.Equal(t, http.StatusForbidden, s.status(setState+body), body)
		accesses, err := execution.ParseState([]byte(body), testkit.A)
		require.NoError(t, err, body)
		require.Contains(t, accesses, policy.Access{Kind: policy.ReadConnections, Name: "secret"}, body)
	})
}
