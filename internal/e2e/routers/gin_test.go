package routers

import (
	"errors"
	"io"
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
)

// use runs a net/http middleware in gin.
func use(m func(http.Handler) http.Handler) gin.HandlerFunc {
	return func(c *gin.Context) {
		r := c.Request.Clone(c.Request.Context())
		r.Pattern = c.FullPath() // for the audit
		for _, p := range c.Params {
			r.SetPathValue(p.Key, p.Value) // for ti:self and grants
		}
		passed := false
		m(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			passed, c.Request = true, r
			c.Next()
		})).ServeHTTP(c.Writer, r)
		if !passed {
			c.Abort() // Without this, gin would run the handler after a refusal.
		}
	}
}

func onGin(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.gin, s.gin, s.gin, s.gin
	engine := newGin()

	engine.GET("/me", use(auth.RequireUser), me)

	tasks := engine.Group("/execution", use(middleware.JWTBearer(val, options...)))
	tasks.PATCH("/task-instances/:task_instance_id/run",
		use(middleware.RequireAuth("token:workload", "ti:self")), use(reissue.Exchange(gen)), run)
	tasks.PUT("/task-instances/:task_instance_id/heartbeat",
		use(middleware.RequireAuth("ti:self")), heartbeat)
	tasks.GET("/connections/:connection_id",
		use(api.Require(policy.ReadConnections, "connection_id")), getConnection)

	handler := reissue.ReissueMiddleware(gen)(engine) // Serve this handler, not engine.

	return handler
}

func init() { gin.SetMode(gin.ReleaseMode) }

func newGin() *gin.Engine {
	engine := gin.New()
	engine.Use(gin.RecoveryWithWriter(io.Discard), func(c *gin.Context) {
		if c.Next(); len(c.Errors) > 0 {
			c.JSON(http.StatusConflict, c.Errors.JSON())
		}
	})
	return engine
}

func (s *service) gin(c *gin.Context) {
	switch s.reach(c.Writer, c.Request) {
	case writes:
		c.JSON(http.StatusOK, payload)
	case writesAnError:
		c.JSON(http.StatusConflict, "no")
	case streams:
		c.Stream(func(io.Writer) bool { return false })
	case setsSuccess:
		c.Status(http.StatusNoContent)
	case setsFailure:
		c.Status(http.StatusConflict)
	case leavesAnError:
		_ = c.Error(errors.New("no"))
	case setsSuccessButLeavesAnError:
		c.Status(http.StatusOK)
		_ = c.Error(errors.New("no"))
	case aborts:
		c.AbortWithStatus(http.StatusConflict)
	case setsSuccessButPanics:
		c.Status(http.StatusOK)
		fallthrough
	case panics:
		panic("in the handler")
	}
}

// ginWith mounts every middleware through adapt.
func ginWith(adapt func(wrapper) gin.HandlerFunc, self ...string) func(*service) http.Handler {
	return func(s *service) http.Handler {
		engine := newGin()
		engine.Use(adapt(s.bearer()), adapt(reissue.ReissueMiddleware(s.gen)))
		engine.PATCH(colonRun, adapt(middleware.RequireAuth(append(self, "token:workload")...)), adapt(reissue.Exchange(s.gen)), s.gin)
		engine.PUT(colonHeartbeat, adapt(middleware.RequireAuth(self...)), s.gin)
		return engine
	}
}

// commonAdapter is the usual one: it passes on the request, and neither the writer nor the variables.
func commonAdapter(m wrapper) gin.HandlerFunc {
	return func(c *gin.Context) {
		passed := false
		m(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			passed, c.Request = true, r
			c.Next()
		})).ServeHTTP(c.Writer, c.Request)
		if !passed {
			c.Abort()
		}
	}
}

// writerAdapter passes on the writer too.
func writerAdapter(m wrapper) gin.HandlerFunc {
	return func(c *gin.Context) {
		use(func(next http.Handler) http.Handler {
			return m(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				own := c.Writer
				defer func() { c.Writer = own }()
				c.Writer = ginWriter{own, w}
				next.ServeHTTP(w, r)
			}))
		})(c)
	}
}

type ginWriter struct {
	gin.ResponseWriter
	through http.ResponseWriter
}

func (w ginWriter) WriteHeader(status int)      { w.through.WriteHeader(status) }
func (w ginWriter) Write(p []byte) (int, error) { return w.through.Write(p) }
