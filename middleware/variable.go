package middleware

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
)

// pathVariable returns a variable exactly as a handler would get it from its router.
func pathVariable(w http.ResponseWriter, r *http.Request, name string) (string, *Refusal) {
	standard := r.PathValue(name)
	gorilla, inGorilla := mux.Vars(r)[name]
	switch {
	case inGorilla && standard != "" && standard != gorilla:
		return "", wiringFault(fmt.Errorf("two routers give the path variable {%s} different values", name))
	case inGorilla:
		return gorilla, nil
	case standard != "", strings.Contains(r.Pattern, "{"+name+"...}"):
		return standard, nil
	}
	return "", wiringFault(fmt.Errorf("no path variable {%s}: %s", name, variableAdvice(w, request.Route(r), name)))
}

// variableAdvice says what to do about a path variable that is missing.
func variableAdvice(w http.ResponseWriter, route, name string) string {
	_, inFramework := response.InFramework(w)
	switch {
	case strings.Contains(route, "{") && !inFramework, strings.Contains(route, "/:") && !strings.Contains(route+"/", "/:"+name+"/"):
		return fmt.Sprintf("check its spelling in the route %q", route)
	case inFramework:
		return fmt.Sprintf("gin and echo keep their variables to themselves, so the adapter must call r.SetPathValue(%q, c.Param(%[1]q)); see docs/routers.md", name)
	case route == "":
		return "mount the check inside the router, around the route's handler; a router other than gorilla/mux must set Request.PathValue"
	}
	return fmt.Sprintf("the route %q has no variables; mount the check inside the router that matches it", route)
}
