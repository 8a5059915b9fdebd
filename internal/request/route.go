package request

import (
	"net/http"
	"strings"

	"github.com/gorilla/mux"
)

// Route returns the template that the request matched, or "" if no router has said.
func Route(r *http.Request) string {
	route := mux.CurrentRoute(r)
	if route == nil {
		return r.Pattern
	}
	path, err := route.GetPathTemplate()
	// After a mere prefix, a router further in knows more.
	if expr, _ := route.GetPathRegexp(); err != nil || len(r.Pattern) > len(path) && !strings.HasSuffix(expr, "$") {
		return r.Pattern
	}
	return path
}

// Serve passes inner, a copy of outer, to next. A ServeMux notes its match in the
// request that it is given, and tracing further out looks for that note in outer.
func Serve(next http.Handler, w http.ResponseWriter, inner, outer *http.Request) {
	next.ServeHTTP(w, inner)
	if inner.Pattern != outer.Pattern {
		outer.Pattern = inner.Pattern
	}
}

// NoteRoute returns the request's [Route], and keeps it for reports from outside the router.
func (rec *Record) NoteRoute(r *http.Request) string {
	route := Route(r)
	rec.Verdicts().route.Store(&route)
	return route
}

// Route returns the most exact template that is known for the request.
func (rec *Record) Route(r *http.Request) string {
	route := Route(r)
	if noted := rec.Verdicts().route.Load(); noted != nil && len(*noted) > len(route) {
		return *noted
	}
	return route
}
