package reissue_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

func TestAQueuedTokenOutlastsTheQueueIsExchangedAndIsNeverRenewed(t *testing.T) {
	for _, scope := range []tiToken.Scope{tiToken.ScopeWorkload, tiToken.ScopeCallback, "trigger"} {
		is := tokentest.New(t, func(cfg *tiToken.Config) {
			cfg.WorkloadLifetime, cfg.QueuedTypes = time.Hour, []tiToken.Scope{"trigger"}
		})
		token := is.Token(tiToken.Claims{Subject: testkit.A, Scope: scope})
		is.Advance(59 * time.Minute)

		assert.Empty(t, fresh(chain(is, passed), token), scope)
		assert.Empty(t, fresh(chain(is, middleware.RequireAuth()(passed)), token), "%s, refused", scope)
		exchange := reissue.Exchange(is.Generator)
		assert.Empty(t, fresh(chain(is, exchange(endings["409"])), token), "%s, used before", scope)
		assert.Empty(t, fresh(bearer(is)(theirs["late error"](exchange(endings["nothing"]))), token), "%s, a late error", scope)

		tok := open(t, is, fresh(chain(is, exchange(passed)), token))
		assert.Equal(t, tiToken.Claims{Subject: testkit.A, Scope: tiToken.ScopeExecution}, tok.Claims())
		assert.Equal(t, 10*time.Minute, tok.ExpiresAt().Sub(is.Now()), scope)
	}
}

func TestExecutionTokensCannotBeQueued(t *testing.T) {
	for _, scope := range []tiToken.Scope{tiToken.ScopeExecution, ""} {
		_, err := tiToken.NewGenerator(tiToken.Config{Key: testkit.Key("HS512"), QueuedTypes: []tiToken.Scope{scope}})
		assert.ErrorContains(t, err, "QueuedTypes")
	}
}
