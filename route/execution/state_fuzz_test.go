package execution_test

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/route/execution"
)

// FuzzParseState holds the reader to encoding/json, which like Python takes the last of repeated members.
func FuzzParseState(f *testing.F) {
	bodies := slices.Concat(slices.Collect(maps.Keys(namingStates)), slices.Collect(maps.Keys(unclearStates)))
	for _, argument := range slices.AppendSeq(slices.Clone(plainArguments), maps.Keys(refusedArguments)) {
		bodies = append(bodies, statesWithArgument(argument)[1])
	}
	for _, body := range bodies {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		accesses, err := execution.ParseState(body)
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
		require.Equal(t, accesses, again)
		requireEachObjectPassesAlone(t, state["trigger_kwargs"])
		requireEachObjectPassesAlone(t, state["next_kwargs"])
	})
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
	return execution.ParseState(body)
}
