package main

import (
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// bareTable returns the gateway's table, with each route's handler replaced by handler(route).
func bareTable(handler func(*mux.Route) http.HandlerFunc) *mux.Router {
	router := newRouter(executionPath, func(h http.Handler) http.Handler { return h }, nil, http.NotFoundHandler())
	_ = router.Walk(func(r *mux.Route, _ *mux.Router, _ []*mux.Route) error {
		r.Handler(handler(r))
		return nil
	})
	return router
}

func TestTheDispatcherPicksWhatTheRouterWould(t *testing.T) {
	var picked *mux.Route
	var templates []string
	router := bareTable(func(r *mux.Route) http.HandlerFunc {
		templates = append(templates, strings.TrimPrefix(must(r.GetPathTemplate()), executionPath+"/"))
		return func(http.ResponseWriter, *http.Request) { picked = r }
	})
	d := newDispatcher(router, executionPath, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { picked = nil }))

	random := rand.New(rand.NewPCG(1, 2))
	oneOf := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	reached := map[*mux.Route]bool{}
	for range 30_000 {
		parts := strings.Split(oneOf(templates...), "/")
		for i, part := range parts {
			if strings.HasPrefix(part, "{") || random.IntN(8) == 0 {
				parts[i] = oneOf("x", "y", "x", "é", "", "a/b", "/", "keys", "slice", "item/3", "previous", "count", "state")
			}
		}
		r := &http.Request{
			Method: oneOf("GET", "HEAD", "PUT", "PATCH", "POST", "DELETE", "get"),
			URL:    &url.URL{Path: executionPath + "/" + strings.Join(parts, "/") + oneOf("", "", "", "", "/", "/x")},
		}
		var want mux.RouteMatch
		matched := router.Match(r, &want)
		d.ServeHTTP(nil, r)
		if !matched {
			require.Nil(t, picked, "%s %s", r.Method, r.URL.Path)
			continue
		}
		require.Same(t, want.Route, picked, "%s %s went to %s", r.Method, r.URL.Path, r.Pattern)
		require.Equal(t, must(picked.GetPathTemplate()), r.Pattern)
		for name, value := range want.Vars {
			require.Equal(t, value, r.PathValue(name), "{%s} of %s", name, r.URL.Path)
		}
		reached[picked] = true
	}
	assert.Len(t, reached, len(templates), "every route is reached")
}

func TestATemplateThatTheDispatcherCannotMatchStopsTheStart(t *testing.T) {
	for _, template := range []string{"/{id:[0-9]+}", "/a/{x:.+}/b/{y:.+}", "/a{x}", "/{x}{y}", "/a/", "/{x:a|b}", "/{x:.*}"} {
		router := mux.NewRouter()
		router.Handle(executionPath+template, http.NotFoundHandler())
		assert.Panics(t, func() { newDispatcher(router, executionPath, nil) }, template)
	}
}

func BenchmarkDispatch(b *testing.B) {
	router := bareTable(func(*mux.Route) http.HandlerFunc { return func(http.ResponseWriter, *http.Request) {} })
	for _, server := range []struct {
		name string
		http.Handler
	}{{"dispatcher", newDispatcher(router, executionPath, nil)}, {"gorilla", router}} {
		for _, c := range []struct{ name, method, path string }{
			{"first", "PATCH", "/task-instances/" + idA + "/run"}, // of those that take a token
			{"heartbeat", "PUT", "/task-instances/" + idA + "/heartbeat"},
			{"xcom", "DELETE", "/xcoms/etl/run/task/key"},
			{"last", "GET", "/new-route"},
		} {
			b.Run(server.name+"/"+c.name, func(b *testing.B) {
				address := &url.URL{Path: executionPath + c.path}
				for b.Loop() {
					server.ServeHTTP(nil, &http.Request{Method: c.method, URL: address})
				}
			})
		}
	}
}
