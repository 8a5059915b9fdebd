package routers

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/go-chi/chi/v5"
	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
)

func onGorilla(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.plain(), s.plain(), s.plain(), s.plain()

	r := mux.NewRouter()
	r.Handle("/me", auth.RequireUser(me)).Methods("GET")

	tasks := r.PathPrefix("/execution").Subrouter()
	tasks.Use(middleware.JWTBearer(val, options...), reissue.ReissueMiddleware(gen))
	tasks.Handle("/task-instances/{task_instance_id}/run",
		middleware.RequireAuth("token:workload", "ti:self")(reissue.Exchange(gen)(run))).Methods("PATCH")
	tasks.Handle("/task-instances/{task_instance_id}/heartbeat",
		middleware.RequireAuth("ti:self")(heartbeat)).Methods("PUT")
	tasks.Handle("/connections/{connection_id}",
		api.Require(policy.ReadConnections, "connection_id")(getConnection)).Methods("GET")

	tasks.Use(lateErrors)
	return recovering(lateErrors(r))
}

func onServeMux(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.plain(), s.plain(), s.plain(), s.plain()

	tasks := http.NewServeMux()
	tasks.Handle("PATCH /execution/task-instances/{task_instance_id}/run",
		middleware.RequireAuth("token:workload", "ti:self")(reissue.Exchange(gen)(run)))
	tasks.Handle("PUT /execution/task-instances/{task_instance_id}/heartbeat",
		middleware.RequireAuth("ti:self")(heartbeat))
	tasks.Handle("GET /execution/connections/{connection_id}",
		api.Require(policy.ReadConnections, "connection_id")(getConnection))

	r := http.NewServeMux()
	r.Handle("/execution/", middleware.JWTBearer(val, options...)(reissue.ReissueMiddleware(gen)(tasks)))
	r.Handle("GET /me", auth.RequireUser(me))

	// A layer that writes late must be inside one of ours.
	return recovering(reissue.ReissueMiddleware(gen)(lateErrors(r)))
}

func onChi(s *service) http.Handler {
	gen, val, api, auth, options := s.gen, s.val, s.api, s.auth, s.options
	run, heartbeat, getConnection, me := s.plain(), s.plain(), s.plain(), s.plain()

	r := chi.NewRouter()
	r.Use(recovering)
	r.With(auth.RequireUser).Get("/me", me)
	r.Route("/execution", func(tasks chi.Router) {
		tasks.Use(middleware.JWTBearer(val, options...), reissue.ReissueMiddleware(gen))
		tasks.With(middleware.RequireAuth("token:workload", "ti:self"), reissue.Exchange(gen)).
			Patch("/task-instances/{task_instance_id}/run", run)
		tasks.With(middleware.RequireAuth("ti:self")).
			Put("/task-instances/{task_instance_id}/heartbeat", heartbeat)
		tasks.With(api.Require(policy.ReadConnections, "connection_id")).
			Get("/connections/{connection_id}", getConnection)
	})

	return reissue.ReissueMiddleware(gen)(lateErrors(r))
}

func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() {
			if cause := recover(); cause == http.ErrAbortHandler { //nolint:errorlint // As net/http compares it.
				panic(cause)
			} else if cause != nil {
				w.WriteHeader(http.StatusInternalServerError)
			}
		}()
		next.ServeHTTP(w, r)
	})
}

type errorKey struct{}

// lateErrors lets a plain handler record an error, as frameworks do, and writes it afterwards.
func lateErrors(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		failed := new(bool)
		inner := r.WithContext(context.WithValue(r.Context(), errorKey{}, failed))
		next.ServeHTTP(w, inner)
		if r.Pattern = inner.Pattern; *failed {
			w.WriteHeader(http.StatusConflict)
		}
	})
}

func (s *service) plain() http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch s.reach(w, r) {
		case writes:
			_, _ = io.WriteString(w, payload)
		case writesAnError:
			http.Error(w, "no", http.StatusConflict)
		case streams:
			_ = http.NewResponseController(w).Flush()
		case setsSuccess:
			w.WriteHeader(http.StatusNoContent)
		case setsFailure:
			w.WriteHeader(http.StatusConflict)
		case leavesAnError, setsSuccessButLeavesAnError:
			*r.Context().Value(errorKey{}).(*bool) = true
		case aborts:
			panic(http.ErrAbortHandler)
		case panics, setsSuccessButPanics:
			panic("in the handler")
		}
	}
}

// besideServeMux keeps the API's paths from ServeMux, which has no way to leave a path as it is.
func besideServeMux(api *execution.API, own *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/execution/") {
			api.ServeHTTP(w, r)
		} else {
			own.ServeHTTP(w, r)
		}
	})
}

func TestAKeyKeepsItsSlashesBesideAProgramsOwnRoutes(t *testing.T) {
	own := http.NewServeMux()
	own.Handle("/about", testkit.Status(http.StatusAccepted))
	for name, mount := range map[string]func(*service) http.Handler{
		"ServeMux": func(s *service) http.Handler { return besideServeMux(s.api, own) },
		"gorilla": func(s *service) http.Handler {
			router := mux.NewRouter().SkipClean(true)
			router.PathPrefix("/execution/").Handler(s.api)
			router.Handle("/about", own)
			return router
		},
	} {
		s := start(t, mount, false)
		got := s.call(http.MethodGet, "/execution/variables//prod/db", writes, s.token(tiToken.ScopeExecution)...)
		assert.Contains(t, got.body, `[\"/prod/db\"]`, name)
		assert.Equal(t, http.StatusAccepted, s.call(http.MethodGet, "/about", writes).status, name)
	}
}
