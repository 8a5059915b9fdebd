package reissue_test

import (
	"encoding/json"
	"flag"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// access is what a token can reach, of a small world.
func access(tok *tiToken.TIToken) []any {
	reach := []any{tok.ID(), tok.Team(), tok.HasGrants()}
	for _, kind := range []string{"read", "write"} {
		for _, resource := range []string{"", "a", "ab", "b", "*"} {
			reach = append(reach, tok.Allows(kind, resource))
		}
	}
	return reach
}

func anyClaims() *rapid.Generator[map[string]any] {
	patterns := rapid.SliceOfN(rapid.SampledFrom([]any{"a", "a*", "*", "b", "a*b", "", nil, 1}), 0, 3)
	grants := rapid.OneOf(
		rapid.MapOf(rapid.SampledFrom([]string{"read", "write"}), patterns).AsAny(),
		rapid.SampledFrom([]any{testkit.Absent{}, nil, "*", []string{"*"}, json.RawMessage(`{"read": ["*"], "read": []}`)}),
	)
	return rapid.Custom(func(t *rapid.T) map[string]any {
		return map[string]any{
			"sub":    rapid.SampledFrom([]string{testkit.A, testkit.B}).Draw(t, "sub"),
			"scope":  rapid.SampledFrom([]any{testkit.Absent{}, "execution", "workload", "callback", "trigger"}).Draw(t, "scope"),
			"team":   rapid.SampledFrom([]any{testkit.Absent{}, "a", "b", "", nil, []string{"a"}}).Draw(t, "team"),
			"Team":   rapid.SampledFrom([]any{testkit.Absent{}, "b"}).Draw(t, "Team"),
			"grants": grants.Draw(t, "grants"),
		}
	})
}

// The seed is fixed, so that a run can be repeated; -rapid.seed 0 picks a new one.
func init() { testkit.Must(0, flag.Set("rapid.seed", "1")) }

func TestNoSequenceOfReissuesAndExchangesGainsAccess(t *testing.T) {
	const maxAge = 20 * time.Minute
	type held struct {
		raw      string
		token    *tiToken.TIToken
		deadline time.Time // zero until the task has started
	}
	key, gained := testkit.Key("HS512"), map[string]int{}

	rapid.Check(t, func(rt *rapid.T) {
		is := tokentest.New(t, func(cfg *tiToken.Config) { cfg.Key = key })
		limit, routes := reissue.WithMaxAge(maxAge), http.NewServeMux()
		run := middleware.RequireAuth("token:workload", "token:callback")
		routes.Handle("/run", run(reissue.Exchange(is.Generator, limit)(passed)))
		routes.Handle("/conflict", run(reissue.Exchange(is.Generator, limit)(testkit.Status(http.StatusConflict))))
		routes.Handle("/heartbeat", middleware.RequireAuth()(passed))
		h := chain(is, routes, limit)

		var wallet []held
		for _, claims := range rapid.SliceOfN(anyClaims(), 1, 3).Draw(rt, "tokens") {
			raw := testkit.Sign(key, testkit.Claims(is.Now(), claims))
			first := held{raw: raw, token: open(t, is, raw)}
			if !is.Generator.IsQueued(first.token.Scope()) {
				first.deadline = is.Now().Add(maxAge)
			}
			wallet = append(wallet, first)
		}

		for range 40 {
			is.Advance(rapid.SampledFrom([]time.Duration{0, 1, 60, 240}).Draw(rt, "seconds") * time.Second)
			parent := wallet[len(wallet)-1-rapid.IntRange(0, len(wallet)-1).Draw(rt, "token")]
			path := rapid.SampledFrom([]string{"/run", "/conflict", "/heartbeat", "/unknown"}).Draw(rt, "path")
			raw := testkit.Call(h, "GET", path, parent.raw).Header().Get(header)
			if raw == "" {
				continue
			}

			child := held{raw: raw, token: testkit.Must(is.Validator.Validate(t.Context(), raw)), deadline: parent.deadline}
			require.Equal(rt, access(parent.token), access(child.token))
			if is.Generator.IsQueued(parent.token.Scope()) {
				require.Equal(rt, "/run", path)
				require.Equal(rt, tiToken.ScopeExecution, child.token.Scope())
				child.deadline = is.Now().Add(maxAge)
				gained["exchanged"]++
			} else {
				require.Equal(rt, parent.token.Scope(), child.token.Scope())
				gained["reissued"]++
			}
			require.False(rt, child.token.ExpiresAt().After(child.deadline))
			wallet = append(wallet, child)
		}
	})
	assert.Len(t, gained, 2, "the sequences must hold both kinds of step")
}
