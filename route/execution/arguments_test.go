package execution_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

// statesWithArgument puts an argument in each member that Airflow decodes, at several depths.
func statesWithArgument(argument string) (bodies []string) {
	for _, state := range []string{
		`{"state": "deferred", "classpath": "m.T", "trigger_kwargs": @}`,
		`{"state": "deferred", "next_kwargs": {"a": 1e999, "b": [[], @, {}]}, "classpath": "m.T"}`,
		`{"state": "awaiting_input", "next_kwargs": {"__type": "dict", "__var": @}}`,
		`{"next_kwargs": {"__data__": {"field": @}, "__classname__": "shop.Order", "__version__": 0}}`,
		`{"next_kwargs": {"__type": "asset", "__var": {"watchers": [{"trigger": {"kwargs": @}}]}}}`,
	} {
		bodies = append(bodies, strings.Replace(state, "@", argument, 1))
	}
	return bodies
}

var plainArguments = []string{
	`{}`,
	`{"kind": "dag", "words": ["__type", "dag", "__var", 1], "text": "{\"__type\": \"dag\", \"__var\": 1}"}`,
	`{"__type": "datetime", "__var": 1893499200.0}`,
	`{"__var": [{"__type": "timezone", "__var": "Europe/Paris"}], "__type": "tuple"}`,
	`{"Encoding.TYPE": "timedelta", "Encoding.VAR": 60}`,
	`{"__type": "dag", "name": "a user's own"}`,
	`{"__type": {"a": 1}, "inner": {"__var": 1}}`,
	`{"a": {"__type": "dag"}, "b": {"__var": 1}}`,
	`{"__classname__": "pendulum.datetime.DateTime", "__version__": 2, "__data__": {"timestamp": 1, "tz": null}}`,
	`{"__classname__": "airflow.sdk.definitions.asset.Asset", "__version__": 1, "__data__": {"name": "a"}}`,
	`{"__classname__": "shop.Order", "__version__": 0, "__data__": {}}`,
	`{"__classname__": "airflow_extras.Order", "__version__": 0, "__data__": {}}`,
}

func TestPlainArgumentsPass(t *testing.T) {
	for _, argument := range plainArguments {
		for _, body := range statesWithArgument(argument) {
			_, err := parseState([]byte(body))
			assert.NoError(t, err, body)
		}
	}
}

var refusedArguments = map[string]string{
	`{"__type": "param", "__var": {"__class": "m.C", "default": 1}}`: `the type "param"`,
	`{"__var": ["m.C", {}], "a": {}, "__type": "base_trigger"}`:      `the type "base_trigger"`,
	`{"__type": "added_later", "__var": null}`:                       `the type "added_later"`,
	`{"__type": "Dict", "__var": {}}`:                                `the type "Dict"`,
	`{"__type": "shop.Order", "__var": {}}`:                          `the type "shop.Order"`,
	`{"Encoding.TYPE": "dag", "Encoding.VAR": {}}`:                   `the type "dag"`,
	`{"Encoding.TYPE": "dag", "__var": {}}`:                          `the type "dag"`,
	`{"_\u005Ftype": "d\u0061g", "__v\u0061r": {}}`:                  `the type "dag"`,
	`{"a\\": "\\\"", "__type": "dag", "__var": {}}`:                  `the type "dag"`,

	`{"__type": {"__classname__": "shop.Word"}, "__var": {}}`: "a type that is not a name",
	`{"__classname__": ["shop.Order"], "__version__": 0}`:     "a class that is not a name",

	`{"__type": "dag", "__type": "dict", "__var": {}}`:                               "repeats __type",
	`{"__type": "dict", "__var": {}, "Encoding.TYPE": "dag", "Encoding.VAR": {}}`:    "repeats Encoding.TYPE",
	`{"__classname__": "airflow.m.C", "__classname__": "shop.Order"}`:                "repeats __classname__",
	`{"__classname__": "shop.Order", "__version__": 0, "__type": "dag", "__var": 1}`: `the type "dag"`,
	`{"__type": "dict", "__var": {}, "__classname__": "airflow.m.C"}`:                `the class "airflow.m.C"`,

	`{"__classname__": "airflow.sdk.definitions.callback.SyncCallback", "__version__": 0}`: `the class "airflow.sdk.definitions.callback.SyncCallback"`,
	`{"__classname__": "airflow\u002em.C", "__version__": 0}`:                              `the class "airflow.m.C"`,
	`{"__classname__": "pyiceberg.table.Table", "__version__": 1}`:                         `the class "pyiceberg.table.Table"`,
	`{"__classname__": "builtins.eval", "__version__": 1}`:                                 `the class "builtins.eval"`,
}

func TestArgumentsThatAreNotPlainDataAreRefusedAtAnyDepth(t *testing.T) {
	for argument, cause := range refusedArguments {
		for _, body := range statesWithArgument(argument) {
			_, err := parseState([]byte(body))
			assert.ErrorContains(t, err, cause, body)
		}
	}
}

func TestArgumentsThatCannotBeLookedIntoAreRefused(t *testing.T) {
	for arguments, cause := range map[string]string{
		`"{}"`:       "not an object",
		`"gAAAAABk"`: "not an object",
		`[]`:         "not an object",
		strings.Repeat(`{"a":`, 513) + "1" + strings.Repeat("}", 513): "more than 512 deep",
	} {
		for _, name := range []string{"trigger_kwargs", "next_kwargs"} {
			_, err := parseState([]byte(`{"` + name + `": ` + arguments + `}`))
			assert.ErrorContains(t, err, cause, name)
		}
	}
}
