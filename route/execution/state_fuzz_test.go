package execution_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
)

// FuzzParseState holds the reader to encoding/json, which like Python takes the last of repeated members.
func FuzzParseState(f *testing.F) {
	bodies := slices.Concat(slices.Collect(maps.Keys(namingStates)), slices.Collect(maps.Keys(unclearStates)))
	for _, argument := range slices.AppendSeq(slices.Clone(plainArguments), maps.Keys(refusedArguments)) {
		bodies = append(bodies, statesWithArgument(argument)[1])
	}
	bodies = append(bodies, deferral(httpTrigger, inDict(`{"http_conn_id": "a", "data": [{"b_conn_id": ["b"]}], "auth_type": "m.C"}`)),
		`{"next_kwargs": {"a": `+storagePath(`"s3://c@b/k"`, `"c"`, `{}`)+`}}`)
	for _, body := range bodies {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		accesses, err := parseState(body)
		if err != nil {
			require.Empty(t, accesses)
			return
		}
		var state map[string]any
		decoder := json.NewDecoder(bytes.NewReader(body))
		decoder.UseNumber()
		require.NoError(t, decoder.Decode(&state))

		again, err := reparse(t, state)
		require.NoError(t, err, "the plain spelling of the body is refused")
		require.Subset(t, accesses, again) // A repeated argument counts each time.
		if state["classpath"] != nil {
			requireEachConnectionIsFound(t, state["trigger_kwargs"], accesses)
		}
		requireEachObjectPassesAlone(t, state["trigger_kwargs"])
		requireEachObjectPassesAlone(t, state["next_kwargs"])
	})
}

func requireEachConnectionIsFound(t *testing.T, value any, found []policy.Access) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			requireEachConnectionIsFound(t, item, found)
		}
	case map[string]any:
		for name, member := range value {
			if id, _ := member.(string); id != "" && strings.HasSuffix(name, "conn_id") {
				require.Contains(t, found, policy.Access{Kind: policy.ReadConnections, Name: id})
			}
			requireEachConnectionIsFound(t, member, found)
		}
	}
}

func requireEachObjectPassesAlone(t *testing.T, value any) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			requireEachObjectPassesAlone(t, item)
		}
	case map[string]any:
		_, err := reparse(t, map[string]any{"next_kwargs": value})
		require.NoError(t, err, "its place hid an object")
		for _, member := range value {
			requireEachObjectPassesAlone(t, member)
		}
	}
}

func reparse(t *testing.T, state map[string]any) ([]policy.Access, error) {
	body, err := json.Marshal(state)
	require.NoError(t, err)
	return parseState(body)
}
