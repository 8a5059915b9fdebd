package routers

import (
	"context"
	"errors"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/labstack/echo/v4"
	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
)

func onGinWith(s *service, exchange wrapper) http.Handler {
	engine := newGin()
	engine.PATCH(colonRun, commonAdapter(s.bearer()), commonAdapter(exchange), s.gin)
	return engine
}

func onEchoWith(s *service, exchange wrapper) http.Handler {
	e := newEcho4()
	e.PATCH(colonRun, s.echo4, echo.WrapMiddleware(s.bearer()), echo.WrapMiddleware(exchange))
	return e
}

func TestAVetoThatFailsGives503UnderAFramework(t *testing.T) {
	var down atomic.Bool
	veto := reissue.WithVeto(func(context.Context, *tiToken.TIToken) (bool, error) {
		if down.Swap(false) {
			return false, errors.New("it is down")
		}
		return false, nil
	})
	for name, engine := range map[string]func(*service, wrapper) http.Handler{"gin": onGinWith, "echo": onEchoWith} {
		mount := func(s *service) http.Handler {
			return reissue.ReissueMiddleware(s.gen)(engine(s, reissue.Exchange(s.gen, veto)))
		}
		overBothProtocols(t, name, mount, func(t *testing.T, s *service) {
			for _, end := range []ending{writes, streams, setsSuccess, saysNothing} {
				down.Store(true)
				failed := s.run(testkit.A, end)
				assert.Equal(t, []any{503, ""}, []any{failed.status, failed.fresh}, end)
				assert.JSONEq(t, `{"detail": "Authentication is unavailable"}`, failed.body, end)
				assert.NotEmpty(t, s.run(testkit.A, end).fresh, end)
			}
		})
	}
}

// These adapters name no route, and the writer outside is not net/http's own.
func TestAWrappedGinEngineExchangesBehindAnyLayer(t *testing.T) {
	type opaque struct{ http.ResponseWriter }
	mount := func(s *service) http.Handler {
		h := reissue.ReissueMiddleware(s.gen)(onGinWith(s, reissue.Exchange(s.gen)))
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(opaque{w}, r) })
	}
	overBothProtocols(t, "gin", mount, func(t *testing.T, s *service) {
		for end := range endings {
			got := s.run(testkit.A, end)
			assertSound(t, got, audit.Exchange, end)
			assert.Equal(t, got.succeeded(), got.fresh != "", end)
		}
	})
}

func TestAnEngineThatIsNotWrappedDoesWhatThePageSays(t *testing.T) {
	onGin, onEcho := start(t, ginWith(use), false), start(t, echo5With(), false)
	for _, end := range []ending{writes, setsSuccess, saysNothing} {
		for _, got := range []outcome{onGin.run(testkit.A, end), onEcho.run(testkit.A, saysNothing)} {
			assert.Equal(t, []any{true, ""}, []any{got.succeeded(), got.fresh}, end)
			assert.Contains(t, got.advice(), "wrap the whole", end)
		}
	}
	assert.Empty(t, onGin.heartbeat(testkit.A, writes).fresh)
	assert.NotEmpty(t, onEcho.run(testkit.A, writes).fresh)
}
