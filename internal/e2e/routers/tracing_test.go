package routers

import (
	"net/http"
	"testing"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/gorilla/mux"
	echo4 "github.com/labstack/echo/v4"
	echo5 "github.com/labstack/echo/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
)

// oneRoute returns each router with one route, which runs inside as its recipe would.
func oneRoute(inside wrapper) map[string]http.Handler {
	const braces, colon = "/tasks/{id}", "/tasks/:id"
	h := testkit.Status(http.StatusNoContent)
	gorilla, standard, onChi, engine, e4, e5 := mux.NewRouter(), http.NewServeMux(), chi.NewRouter(), gin.New(), echo4.New(), echo5.New()
	gorilla.Handle(braces, inside(h))
	standard.Handle(braces, inside(h))
	onChi.With(inside).Handle(braces, h)
	engine.GET(colon, use(inside), gin.WrapH(h))
	e4.GET(colon, echo4.WrapHandler(h), shareRoute, echo4.WrapMiddleware(inside))
	e5.GET(colon, echo5.WrapHandler(h), echo5.WrapMiddleware(inside))
	return map[string]http.Handler{"gorilla": gorilla, "ServeMux": standard, "chi": onChi, "gin": engine, "echo v4": e4, "echo v5": e5}
}

func TestSpansAreNamedAsTheyAreWithoutUs(t *testing.T) {
	s := start(t, onServeMux, false)
	spans := tracetest.NewSpanRecorder()
	traced := otelhttp.NewMiddleware("server", otelhttp.WithTracerProvider(trace.NewTracerProvider(trace.WithSpanProcessor(spans))))
	nameOf := func(h http.Handler, token string) string {
		spans.Reset()
		require.Equal(t, http.StatusNoContent, testkit.Call(h, http.MethodGet, "/tasks/7", token).Code)
		require.Len(t, spans.Ended(), 1)
		return spans.Ended()[0].Name()
	}
	nothing := func(h http.Handler) http.Handler { return h }
	require.Equal(t, "GET /tasks/{id}", nameOf(traced(oneRoute(nothing)["ServeMux"]), ""))

	renew, users := reissue.ReissueMiddleware(s.gen), testkit.Must(tiToken.NewGenerator(tiToken.Config{Key: testkit.Key("HS512"), API: tiToken.RESTAPI}))
	for name, tc := range map[string]struct {
		ours  wrapper
		token string
	}{
		"JWTBearer, then reissue": {func(h http.Handler) http.Handler { return s.bearer()(renew(h)) }, s.tokens.Token(tiToken.Claims{})},
		"reissue, then JWTBearer": {func(h http.Handler) http.Handler { return renew(s.bearer()(h)) }, s.tokens.Token(tiToken.Claims{})},
		"a workload token":        {s.bearer(), s.tokens.Token(tiToken.Claims{Scope: tiToken.ScopeWorkload})},
		"a user":                  {s.auth.RequireUser, testkit.Must(users.Generate(tiToken.Claims{Subject: "ada"}))},
	} {
		for router, bare := range oneRoute(nothing) {
			want := nameOf(traced(bare), "")
			assert.Equal(t, want, nameOf(traced(tc.ours(bare)), tc.token), "%s inside otelhttp, around %s", name, router)
			assert.Equal(t, want, nameOf(tc.ours(traced(bare)), tc.token), "%s outside otelhttp, around %s", name, router)
			assert.Equal(t, want, nameOf(traced(oneRoute(tc.ours)[router]), tc.token), "%s inside %s", name, router)
		}
	}
}
