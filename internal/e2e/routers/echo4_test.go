package routers

import (
	"io"
	"net/http"

	"github.com/labstack/echo/v4"
	echomiddleware "github.com/labstack/echo/v4/middleware"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
)

// shareRoute shows echo v4's route and variables to net/http middleware.
func shareRoute(next echo.HandlerFunc) echo.HandlerFunc {
	return func(c echo.Context) error {
		r := c.Request().Clone(c.Request().Context())
		r.Pattern = c.Path() // for the audit
		for _, name := range c.ParamNames() {
			r.SetPathValue(name, c.Param(name)) // for ti:self and grants
		}
		c.SetRequest(r)
		return next(c)
	}
}

func onEcho4(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.echo4, s.echo4, s.echo4, s.echo4
	e := newEcho4()
	e.Use(shareRoute)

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

func newEcho4() *echo.Echo {
	e := echo.New()
	e.Logger.SetOutput(io.Discard)
	e.Use(echomiddleware.Recover())
	return e
}

func (s *service) echo4(c echo.Context) error {
	switch s.reach(c.Response(), c.Request()) {
	case writes:
		return c.JSON(http.StatusOK, payload)
	case writesAnError:
		return c.JSON(http.StatusConflict, "no")
	case streams:
		c.Response().Flush()
	case setsSuccess:
		return c.NoContent(http.StatusNoContent)
	case setsFailure:
		return c.NoContent(http.StatusConflict)
	case setsSuccessButLeavesAnError:
		c.Response().Status = http.StatusOK
		fallthrough
	case leavesAnError:
		return echo.ErrConflict
	case aborts:
		c.Error(echo.ErrConflict)
	case setsSuccessButPanics:
		c.Response().Status = http.StatusOK
		fallthrough
	case panics:
		panic("in the handler")
	}
	return nil
}

// echo4With mounts every middleware through echo.WrapMiddleware alone.
func echo4With(self ...string) func(*service) http.Handler {
	return func(s *service) http.Handler {
		e, use := newEcho4(), echo.WrapMiddleware
		e.Use(use(s.bearer()), use(reissue.ReissueMiddleware(s.gen)))
		e.PATCH(colonRun, s.echo4, use(middleware.RequireAuth(append(self, "token:workload")...)), use(reissue.Exchange(s.gen)))
		e.PUT(colonHeartbeat, s.echo4, use(middleware.RequireAuth(self...)))
		return e
	}
}

// echo4Wrapped has JWTBearer and reissue around the whole engine.
func echo4Wrapped(s *service) http.Handler {
	e, use := newEcho4(), echo.WrapMiddleware
	e.PATCH(colonRun, s.echo4, use(middleware.RequireAuth("token:workload")), use(reissue.Exchange(s.gen)))
	e.PUT(colonHeartbeat, s.echo4, use(middleware.RequireAuth()))
	return s.bearer()(reissue.ReissueMiddleware(s.gen)(e))
}
