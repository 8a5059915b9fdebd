package main

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/tiToken"
)

func TestNoSequenceOfCallsYieldsATokenWithMoreReach(t *testing.T) {
	r := newSealedRig(t, options{}, `{shared: {"connections:read": [x]}, dags: {etl: {grants: {"variables:read": [x]}}, other: {grants: {"variables:write": [x]}}}}`)
	probes := []string{
		"GET /connections/x", "GET /variables/x", "PUT /variables/x", "GET /dags/etl", "GET /dags/other", "GET /store/ti/{A}/k", "GET /store/ti/{B}/k",
	}
	reach := func(credential string) []string {
		return slices.DeleteFunc(slices.Clone(probes), func(probe string) bool { _, passed := r.call(credential, probe); return !passed })
	}
	due := map[string][]string{
		idA: {"GET /connections/x", "GET /variables/x", "GET /dags/etl", "GET /store/ti/{A}/k"},
		idB: {"GET /connections/x", "PUT /variables/x", "GET /dags/other", "GET /store/ti/{B}/k"},
	}
	calls := slices.Concat(probes, []string{"PUT /store/ti/{A}/task-instances/{A}/heartbeat", "GET /health", "GET /unknown", setState + "{}"})
	for range 3 {
		calls = append(calls, "PATCH /task-instances/{A}/run", "PATCH /task-instances/{B}/run", "PUT /task-instances/{A}/heartbeat", "PUT /task-instances/{B}/heartbeat")
	}

	type held struct{ credential, task string }
	gained := map[string]int{}
	for seed := range uint64(30) {
		random := rand.New(rand.NewPCG(seed, 1))
		var wallet []held
		for _, id := range []string{idA, idB} {
			for _, scope := range []tiToken.Scope{tiToken.ScopeWorkload, tiToken.ScopeExecution} {
				wallet = append(wallet, held{r.tokens.Token(tiToken.Claims{Subject: id, Scope: scope}), id})
			}
		}
		for step := range 60 {
			r.tokens.Advance(time.Second)
			r.ended.Store(step >= 45)
			parent, call := wallet[random.IntN(len(wallet))], calls[random.IntN(len(calls))]
			credential := parent.credential
			if mine, theirs := strings.Split(credential, "."), strings.Split(wallet[random.IntN(len(wallet))].credential, "."); random.IntN(8) == 0 {
				mine[len(mine)-2] = theirs[len(theirs)-2] // One task's contents under another's seal.
				credential = strings.Join(mine, ".")
			}

			answer, passed := r.call(credential, call)
			require.False(t, passed && credential != parent.credential, "seed %d", seed)
			fresh := answer.Header().Get(refreshedHeader)
			if fresh == "" {
				continue
			}
			require.False(t, r.ended.Load(), "seed %d: an ended task was renewed", seed)
			_, err := r.tokens.Validator.Validate(t.Context(), fresh)
			require.Error(t, err, "seed %d: Airflow itself would accept it", seed)
			require.Equal(t, due[parent.task], reach(fresh), "seed %d: %s", seed, call)
			wallet = append(wallet, held{fresh, parent.task})
			gained[call]++
		}
	}
	assert.ElementsMatch(t, calls[len(calls)-4:], slices.Collect(maps.Keys(gained)), "only these calls give a token, and each did")
}
