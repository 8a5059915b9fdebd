package execution_test

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

func parseState(body []byte) ([]policy.Access, error) { return execution.ParseState(body, taskID) }

func assetWrite(name, uri string) policy.Access {
	return policy.Access{Kind: "assets:write", Name: name, URI: uri}
}

var namingStates = map[string][]policy.Access{
	` { "state" : "success" , "task_outlets" : [ ] , "outlet_events" : null } `: nil,
	`{"class_path": "x", "n": 1e999, "other": {"classpath": "x"}}`:              nil,

	`{"\u0063lasspath": "m.\u0054"}`: {{Kind: "triggers:defer", Name: "m.T"}},

	`{"task_outlets": [{"type": "Asset", "name": "a", "uri": "s3:\/\/b"}]}`:                                  {assetWrite("a", "s3://b")},
	`{"task_outlets": [{"type": "Asset", "name": "a", "uri": "a"}, {"name": "a"}, {"uri": "a"}]}`:            {assetWrite("a", "")},
	`{"task_outlets": [{"type": "AssetNameRef", "name": "a", "uri": "b"}]}`:                                  {assetWrite("a", ""), assetWrite("b", "")},
	`{"task_outlets": [{"type": "AssetUriRef", "name": null, "uri": "é\"\\\t\ud83d\ude00"}]}`:                {assetWrite("é\"\\\t😀", "")},
	`{"outlet_events": [{"dest_asset_key": {"name": "a", "uri": "b"}, "extra": {"name": "]}"}}]}`:            {assetWrite("a", "b")},
	`{"outlet_events": [{"dest_asset_key": {"name": "a", "uri": "b"}, "source_alias_name": "alias"}]}`:       {assetWrite("alias", ""), assetWrite("a", ""), assetWrite("b", "")},
	`{"outlet_events": [{"dest_asset_key": {"name": "a", "uri": "b"}, "source_alias_name": null, "n": -1}]}`: {assetWrite("a", ""), assetWrite("b", "")},
}

func TestAStateNamesItsAssetsAndItsTrigger(t *testing.T) {
	for body, want := range namingStates {
		got, err := parseState([]byte(body))
		assert.NoError(t, err, body)
		assert.Equal(t, want, got, body)
	}
}

var unclearStates = map[string]string{
	``:                  "not JSON",
	`{} {}`:             "not JSON",
	`{"n": NaN}`:        "not JSON",
	"\ufeff{}":          "not JSON",
	"{\x00}\x00":        "not JSON",
	"{\"a\": \"\xff\"}": "not JSON",

	`[]`:                              "where an object belongs",
	`null`:                            "where an object belongs",
	`{"task_outlets": ["a"]}`:         "where an object belongs",
	`{"outlet_events": [{}]}`:         "where an object belongs",
	`{"task_outlets": {"name": "a"}}`: "where a list belongs",
	`{"classpath": ["m.T"]}`:          "where a name belongs",
	`{"classpath": null}`:             "names no resource",

	`{"classpath": "m.T", "\u0063lasspath": "x"}`:                 "repeats the member classpath",
	`{"next_kwargs": null, "next_kwargs": {}}`:                    "repeats the member next_kwargs",
	`{"task_outlets": [{"type": "AssetAlias", "type": "Asset"}]}`: "repeats the member type",
	`{"task_outlets": [{"name": "\ud800"}]}`:                      "not Unicode text",
	`{"task_outlets": [{"name": "\ud800\u0041"}]}`:                "not Unicode text",
}

func TestAStateThatCouldBeReadInTwoWaysIsRefused(t *testing.T) {
	for body, cause := range unclearStates {
		accesses, err := parseState([]byte(body))
		assert.ErrorContains(t, err, cause, body)
		assert.Empty(t, accesses, body)
	}
}

func outletsNumbered(count int) []byte {
	var outlets []string
	for i := range count {
		outlets = append(outlets, fmt.Sprintf(`{"name": "%d"}`, i))
	}
	return []byte(`{"task_outlets": [` + strings.Join(outlets, ",") + `]}`)
}

func TestAStateNamesTenThousandResourcesAtMost(t *testing.T) {
	accesses, err := parseState(outletsNumbered(10_000))
	require.NoError(t, err)
	assert.Len(t, accesses, 10_000)
	_, err = parseState(outletsNumbered(10_001))
	assert.ErrorContains(t, err, "more than 10000 resources")
}

// A stateShape is a body in which one piece is repeated.
type stateShape struct {
	name, before, piece, after string
	refused                    bool
}

func (s stateShape) body(size int) []byte {
	return []byte(s.before + strings.Repeat(s.piece, size/len(s.piece)) + s.after)
}

const knownTrigger = `{"classpath": "` + httpTrigger + `", "trigger_kwargs": {`

var costlyStates = []stateShape{
	{name: "one string", before: `{"next_kwargs": {"a": "`, piece: "x", after: `"}}`},
	{name: "one name of escapes", before: `{"next_kwargs": {"`, piece: `x\n`, after: `": 0}}`},
	{name: "one type", before: `{"next_kwargs": {"__var": 0, "__type": "`, piece: "é", after: `"}}`, refused: true},
	{name: "one class", before: `{"next_kwargs": {"__classname__": "airflow.`, piece: "x", after: `"}}`, refused: true},
	{name: "one trigger", before: `{"classpath": "`, piece: "x", after: `"}`, refused: true},
	{name: "members", before: `{`, piece: `"\n":0,`, after: `"":0}`},
	{name: "members of an awkward size", before: `{`, piece: `"` + strings.Repeat("x", 33) + `":0,`, after: `"":0}`},
	{name: "members of arguments", before: `{"next_kwargs": {`, piece: `"ab":0,`, after: `"":0}}`},
	{name: "items of arguments", before: `{"next_kwargs": {"a": [`, piece: `0,[],{},`, after: `0]}}`},
	{name: "typed arguments", before: `{"next_kwargs": {"a": [`, piece: `{"__type":"set","__var":[]},`, after: `0]}}`},
	{name: "deep arguments", before: `{"next_kwargs": {"a": [`, piece: strings.Repeat(`{"":`, 500) + "0" + strings.Repeat("}", 500) + ",", after: `0]}}`},
	{name: "members of a known trigger", before: knownTrigger, piece: `"ab":0,`, after: `"":0}}`},
	{name: "one connection again", before: knownTrigger, piece: `"http_conn_id":"a",`, after: `"":0}}`},
	{name: "items of a connection", before: knownTrigger + `"a_conn_id":[`, piece: `"a","",[],`, after: `0]}}`},
	{name: "deep connections", before: knownTrigger + `"a":[`, piece: strings.Repeat(`{"conn_id":`, 500) + `"a"` + strings.Repeat("}", 500) + ",", after: `0]}}`},
	{name: "unclear connections", before: knownTrigger, piece: `"http_conn_id":"?",`, after: `"":0}}`, refused: true},
	{name: "storage paths", before: `{"next_kwargs": {"a": [`, piece: storagePath(`"s3://c@b/k"`, `"c"`, `{}`) + ",", after: `0]}}`},
	{name: "deep extras", before: `{"a": [`, piece: strings.Repeat("[", 9000) + strings.Repeat("]", 9000) + ",", after: `0]}`},
	{name: "brackets", piece: "[", refused: true},
	{name: "empty outlets", before: `{"task_outlets": [`, piece: `{},`, after: `{}]}`},
	{name: "wrong outlets", before: `{"task_outlets": [`, piece: `0,`, after: `0]}`, refused: true},
	{name: "one outlet again", before: `{"task_outlets": [`, piece: `{"uri":"ab","type":"Asset"},`, after: `{}]}`},
	{name: "one event again", before: `{"outlet_events": [`, piece: `{"dest_asset_key":{"uri":"a"}},`, after: `{"dest_asset_key":{"uri":"a"}}]}`},
}

func TestAStateCostsAboutItsOwnSizeWhateverItsShape(t *testing.T) {
	const size = 2 << 20
	limit := uint64(size * 3 / 2)
	if build, ok := debug.ReadBuildInfo(); ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		limit *= 2 // The race detector gives each tiny string a block of its own.
	}
	for _, shape := range costlyStates {
		t.Run(shape.name, func(t *testing.T) {
			body := shape.body(size)
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			_, err := parseState(body)
			runtime.ReadMemStats(&after)

			assert.Less(t, after.TotalAlloc-before.TotalAlloc, limit)
			require.Equal(t, shape.refused, err != nil, "%.300v", err)
			assert.Less(t, len(fmt.Sprint(err)), 256, "the error quotes the body")
		})
	}
}

// The rate of each shape is the same at both sizes, since the time is linear.
func BenchmarkParseState(b *testing.B) {
	for _, shape := range costlyStates {
		for _, mib := range []int{1, 16} {
			b.Run(fmt.Sprintf("%s/%dMiB", shape.name, mib), func(b *testing.B) {
				body := shape.body(mib << 20)
				b.SetBytes(int64(len(body)))
				b.ReportAllocs()
				for b.Loop() {
					_, _ = parseState(body)
				}
			})
		}
	}
}
