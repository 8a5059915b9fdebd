package routers

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gin-gonic/gin"
	chimiddleware "github.com/go-chi/chi/v5/middleware"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
)

var recipes = map[string]func(*service) http.Handler{
	"gorilla": onGorilla, "ServeMux": onServeMux, "chi": onChi, "gin": onGin, "echo v4": onEcho4, "echo v5": onEcho5,
}

func init() { slog.SetDefault(testkit.Quiet) }

func overBothProtocols(t *testing.T, name string, mount func(*service) http.Handler, test func(*testing.T, *service)) {
	t.Helper()
	for protocol, http2 := range map[string]bool{"HTTP1.1": false, "HTTP2": true} {
		t.Run(name+"/"+protocol, func(t *testing.T) { test(t, start(t, mount, http2)) })
	}
}

// assertSound checks what holds under every mounting, right or wrong.
func assertSound(t *testing.T, got outcome, stage audit.Stage, end ending) {
	t.Helper()
	if got.reached && (end != aborts || got.status != 0) {
		assert.Equal(t, endings[end], got.status, "%s: the status is the handler's own", end)
	}
	if got.fresh != "" {
		assert.True(t, stage != audit.Exchange || got.succeeded(), "%s: a token was exchanged on a %d", end, got.status)
		assert.Equal(t, "no-store", got.header.Get("Cache-Control"), end)
	}
	assert.Equal(t, got.fresh != "", len(got.decided(audit.Allowed, stage)) == 1, "%s: the audit tells of the tokens that went out: %v", end, got.decisions)
}

// behaviours is what each recipe must do.
var behaviours = map[string]func(*testing.T, *service){
	"a bad token reaches no handler": func(t *testing.T, s *service) {
		for want, headers := range map[int][]string{401: nil, 403: {"Authorization", "Bearer a.b.c"}} {
			got := s.call(http.MethodGet, "/execution/connections/pg", writes, headers...)
			assert.Equal(t, []any{want, false}, []any{got.status, got.reached})
		}
		got := s.call(http.MethodPut, "/execution/task-instances/"+testkit.A+"/heartbeat", writes, s.token(tiToken.ScopeWorkload)...)
		assert.Equal(t, []any{403, false, ""}, []any{got.status, got.reached, got.fresh})
	},
	"ti:self holds a token to its task": func(t *testing.T, s *service) {
		assert.Contains(t, s.heartbeat(testkit.A, writes).body, payload)
		for _, got := range []outcome{s.heartbeat(testkit.B, writes), s.run(testkit.B, writes)} {
			assert.Equal(t, []any{403, false}, []any{got.status, got.reached})
			assert.JSONEq(t, `{"detail": "Token subject does not match task instance ID"}`, got.body)
		}
		assert.Empty(t, s.run(testkit.B, writes).fresh)
	},
	"the policy holds a task to its Dag's connections": func(t *testing.T, s *service) {
		for name, want := range map[string]int{"pg": 200, "aws": 403} {
			got := s.call(http.MethodGet, "/execution/connections/"+name, writes, s.token(tiToken.ScopeExecution)...)
			assert.Equal(t, []any{want, want == 200}, []any{got.status, got.reached})
			assert.NotEmpty(t, got.fresh)
			assert.Len(t, got.decided(audit.Allowed, audit.Authenticate, audit.Reissue), 2, "the token is checked once, and renewed once")
		}
	},
	"only a success is exchanged": func(t *testing.T, s *service) {
		for end := range endings {
			got := s.run(testkit.A, end)
			assertSound(t, got, audit.Exchange, end)
			assert.Equal(t, got.succeeded(), got.fresh != "", end)
			assert.Empty(t, got.advice(), end)
		}
		tok, err := s.val.Validate(t.Context(), s.run(testkit.A, writes).fresh)
		require.NoError(t, err)
		assert.Equal(t, tiToken.ScopeExecution, tok.Scope())
	},
	"any answer renews a token near its end": func(t *testing.T, s *service) {
		for end, status := range endings {
			got := s.heartbeat(testkit.A, end)
			assertSound(t, got, audit.Reissue, end)
			if got.status != 0 && status != http.StatusInternalServerError { // Recovery may be outside us.
				assert.NotEmpty(t, got.fresh, end)
			}
		}
	},
	"a user is known, and the cookie is refreshed": func(t *testing.T, s *service) {
		got := s.call(http.MethodGet, "/me", writes)
		assert.Equal(t, []any{401, false}, []any{got.status, got.reached})

		login := httptest.NewRecorder()
		require.NoError(t, s.auth.SignIn(login, httptest.NewRequest(http.MethodGet, "/", nil), rest.User{Name: "ada"}))
		s.tokens.Advance(23 * time.Hour)
		for _, end := range []ending{writes, streams, setsSuccess, saysNothing, leavesAnError, panics} {
			got := s.call(http.MethodGet, "/me", end, "Cookie", "_token="+login.Result().Cookies()[0].Value)
			assert.Equal(t, endings[end], got.status, end)
			refreshed := strings.HasPrefix(got.header.Get("Set-Cookie"), "_token=ey")
			assert.True(t, refreshed || end == panics, end)
			assert.Equal(t, refreshed, len(got.decided(audit.Allowed, audit.Refresh)) == 1, end)
			if refreshed {
				assert.Equal(t, "no-store", got.header.Get("Cache-Control"), end)
			}
			assert.Contains(t, got.decided(audit.Allowed, audit.Authenticate)[0].Route, "/me")
		}
	},
	"the audit has the route": func(t *testing.T, s *service) {
		decisions := slices.Concat(
			s.run(testkit.A, writes).decided(audit.Allowed, audit.Authorize, audit.Exchange),
			s.heartbeat(testkit.A, writes).decided(audit.Allowed, audit.Authorize, audit.Reissue),
			s.heartbeat(testkit.B, writes).decided(audit.Refused, audit.Authorize))
		assert.Len(t, decisions, 5)
		for _, d := range decisions {
			assert.Regexp(t, `/execution/task-instances/(\{task_instance_id\}|:task_instance_id)/(run|heartbeat)$`, d.Route, d.Stage)
		}
	},
}

func TestEveryRecipe(t *testing.T) {
	for router, recipe := range recipes {
		for behaviour, test := range behaviours {
			overBothProtocols(t, router+"/"+behaviour, recipe, test)
		}
	}
}

// onAnyPath mounts a plain handler in a ServeMux, inside these middlewares.
func onAnyPath(inside func(*service) []wrapper) func(*service) http.Handler {
	return func(s *service) http.Handler {
		var h http.Handler = s.plain()
		for _, wrap := range slices.Backward(inside(s)) {
			h = wrap(h)
		}
		r := http.NewServeMux()
		r.Handle("/execution/task-instances/{task_instance_id}/{action}", h)
		return recovering(r)
	}
}

func TestWhatANewcomerTriesFirstWorksOrRefuses(t *testing.T) {
	const (
		setPathValue = `r.SetPathValue("task_instance_id", c.Param("task_instance_id"))`
		wrapEngine   = "reissue.ReissueMiddleware(gen)(engine)"
	)
	self := middleware.RequireAuth("token:workload", "ti:self")
	for name, tc := range map[string]struct {
		mount     func(*service) http.Handler
		holdsSelf bool
		exchanges bool   // for a handler that writes 200
		advice    string // if it does not
	}{
		"echo v4, WrapMiddleware":             {mount: echo4With("ti:self"), holdsSelf: true, advice: setPathValue},
		"echo v4, WrapMiddleware, no ti:self": {mount: echo4With(), exchanges: true},
		"echo v4, the whole engine wrapped":   {mount: echo4Wrapped, exchanges: true},
		"echo v5, WrapMiddleware":             {mount: echo5With("ti:self"), holdsSelf: true, exchanges: true},
		"gin, a common adapter":               {mount: ginWith(commonAdapter, "ti:self"), holdsSelf: true, advice: setPathValue},
		"gin, a common adapter, no ti:self":   {mount: ginWith(commonAdapter), advice: wrapEngine},
		"gin, the recipe's adapter alone":     {mount: ginWith(use, "ti:self"), holdsSelf: true, advice: wrapEngine},
		"gin, an adapter with a writer":       {mount: ginWith(writerAdapter, "ti:self"), holdsSelf: true, exchanges: true},
		"gin, the whole engine wrapped": {holdsSelf: true, exchanges: true, mount: func(s *service) http.Handler {
			return s.bearer()(reissue.ReissueMiddleware(s.gen)(ginWith(use, "ti:self")(s)))
		}},
		"gin, the checks around the engine too": {holdsSelf: true, advice: "mount the check inside the router", mount: func(s *service) http.Handler {
			return s.bearer()(self(reissue.Exchange(s.gen)(onGin(s))))
		}},
		"RequireAuth before JWTBearer": {holdsSelf: true, mount: onAnyPath(func(s *service) []wrapper {
			return []wrapper{self, s.bearer(), reissue.Exchange(s.gen), lateErrors}
		})},
		"Exchange before JWTBearer": {holdsSelf: true, exchanges: true, mount: onAnyPath(func(s *service) []wrapper {
			return []wrapper{reissue.Exchange(s.gen), s.bearer(), self, lateErrors}
		})},
		"late errors between JWTBearer and Exchange": {holdsSelf: true, exchanges: true, mount: onAnyPath(func(s *service) []wrapper {
			return []wrapper{s.bearer(), lateErrors, self, reissue.Exchange(s.gen)}
		})},
		"compression and a time-out between them": {holdsSelf: true, exchanges: true, mount: onAnyPath(func(s *service) []wrapper {
			timeout := func(h http.Handler) http.Handler { return http.TimeoutHandler(h, time.Hour, "") }
			return []wrapper{s.bearer(), chimiddleware.Compress(1), timeout, lateErrors, self, reissue.Exchange(s.gen)}
		})},
	} {
		overBothProtocols(t, name, tc.mount, func(t *testing.T, s *service) {
			got := s.run(testkit.A, writes)
			assert.Equal(t, tc.exchanges, got.fresh != "")
			assert.Contains(t, got.advice(), tc.advice)
			for end := range endings {
				assertSound(t, s.run(testkit.A, end), audit.Exchange, end)
				assertSound(t, s.heartbeat(testkit.A, end), audit.Reissue, end)

				foreign := s.run(testkit.B, end)
				assert.Equal(t, tc.holdsSelf, !foreign.reached && foreign.fresh == "", end)
				assert.False(t, s.call(http.MethodPatch, "/execution/task-instances/"+testkit.A+"/run", end).reached, end)
			}
		})
	}
}

// gin runs the next handler unless it is told not to, which no middleware can do for an adapter.
func TestAGinAdapterThatForgetsToAbortShowsNothingOfTheHandler(t *testing.T) {
	forgetful := func(m wrapper) gin.HandlerFunc {
		return func(c *gin.Context) {
			m(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { c.Request = r; c.Next() })).ServeHTTP(c.Writer, c.Request)
		}
	}
	overBothProtocols(t, "gin", ginWith(forgetful), func(t *testing.T, s *service) {
		got := s.call(http.MethodPatch, "/execution/task-instances/"+testkit.A+"/run", writes)
		assert.Equal(t, []any{401, ""}, []any{got.status, got.fresh})
		assert.NotContains(t, got.body, payload)
	})
}

func TestAMisspeltVariableIsNamedAsSuch(t *testing.T) {
	s := start(t, func(s *service) http.Handler {
		engine := newGin()
		engine.PUT("/execution/task-instances/:id/heartbeat", use(s.bearer()), use(middleware.RequireAuth("ti:self")), s.gin)
		return engine
	}, false)
	assert.Contains(t, s.heartbeat(testkit.A, writes).advice(), `check its spelling in the route "/execution/task-instances/:id/heartbeat"`)
}
