package routers

import (
	"net/http"

	"github.com/labstack/echo/v5"
	echomiddleware "github.com/labstack/echo/v5/middleware"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
)

func onEcho5(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.echo5, s.echo5, s.echo5, s.echo5
	e := newEcho5()

	use := echo.WrapMiddleware
	e.GET("/me", me, use(auth.RequireUser))

	tasks := e.Group("/execution", use(middleware.JWTBearer(val, options...)))
	tasks.PATCH("/task-instances/:task_instance_id/run", run,
		use(middleware.RequireAuth("token:workload", "ti:self")), use(reissue.Exchange(gen)))
	tasks.PUT("/task-instances/:task_instance_id/heartbeat", heartbeat,
		use(middleware.RequireAuth("ti:self")))
	tasks.GET("/connections/:connection_id", getConnection,
		use(api.Require(policy.ReadConnections, "connection_id")))

	handler := reissue.ReissueMiddleware(gen)(e) // Serve this handler, not e.

	return handler
}

func newEcho5() *echo.Echo {
	e := echo.New()
	e.Logger = testkit.Quiet
	e.Use(echomiddleware.Recover())
	return e
}

func (s *service) echo5(c *echo.Context) error {
	switch s.reach(c.Response(), c.Request()) {
	case writes:
		return c.JSON(http.StatusOK, payload)
	case writesAnError:
		return c.JSON(http.StatusConflict, "no")
	case streams:
		return http.NewResponseController(c.Response()).Flush()
	case setsSuccess:
		return c.NoContent(http.StatusNoContent)
	case setsFailure:
		return c.NoContent(http.StatusConflict)
	case setsSuccessButLeavesAnError:
		testkit.Must(echo.UnwrapResponse(c.Response())).Status = http.StatusOK
		fallthrough
	case leavesAnError:
		return echo.NewHTTPError(http.StatusConflict, "no")
	case aborts:
		panic(http.ErrAbortHandler)
	case setsSuccessButPanics:
		testkit.Must(echo.UnwrapResponse(c.Response())).Status = http.StatusOK
		fallthrough
	case panics:
		panic("in the handler")
	}
	return nil
}

// echo5With mounts every middleware through echo.WrapMiddleware alone.
func echo5With(self ...string) func(*service) http.Handler {
	return func(s *service) http.Handler {
		e, use := newEcho5(), echo.WrapMiddleware
		e.Use(use(s.bearer()), use(reissue.ReissueMiddleware(s.gen)))
		e.PATCH(colonRun, s.echo5, use(middleware.RequireAuth(append(self, "token:workload")...)), use(reissue.Exchange(s.gen)))
		e.PUT(colonHeartbeat, s.echo5, use(middleware.RequireAuth(self...)))
		return e
	}
}
