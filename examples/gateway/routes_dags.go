package main

import (
	"net/http"
	"strings"

	"github.com/execauth/execauth/tiToken"
)

const (
	runRoute       = "PATCH /task-instances/{task_instance_id}/run"
	heartbeatRoute = "PUT /task-instances/{task_instance_id}/heartbeat"
	xcomPath       = "/xcoms/{dag_id}/{run_id}/{task_id}/{key:.+}"
)

// dagRules has the rule of each route of [newRouter] but the public ones and the
// fallbacks. With -seal-key, a route that is not here is refused.
var dagRules = map[string]dagRule{
	runRoute: bareRoute,
	"GET /connection-tests/{connection_test_id}/connection": bareRoute,
	"PATCH /connection-tests/{connection_test_id}":          bareRoute,

	heartbeatRoute: ownRoute,
	"PATCH /task-instances/{task_instance_id}/state":                     stateRoute,
	"PATCH /task-instances/{task_instance_id}/skip-downstream":           ownRoute,
	"PUT /task-instances/{task_instance_id}/rtif":                        ownRoute,
	"PATCH /task-instances/{task_instance_id}/rendered-map-index":        ownRoute,
	"GET /task-instances/{task_instance_id}/previous-successful-dagrun":  ownRoute,
	"GET /task-instances/{task_instance_id}/validate-inlets-and-outlets": ownRoute,
	"GET /task-reschedules/{task_instance_id}/start_date":                ownRoute,
	"GET /hitlDetails/{task_instance_id}":                                ownRoute,
	"POST /hitlDetails/{task_instance_id}":                               ownRoute,
	"PATCH /hitlDetails/{task_instance_id}":                              ownRoute,
	"GET /store/ti/{task_instance_id}/{key:.+}":                          ownRoute,
	"PUT /store/ti/{task_instance_id}/{key:.+}":                          ownRoute,
	"DELETE /store/ti/{task_instance_id}/{key:.+}":                       ownRoute,
	"DELETE /store/ti/{task_instance_id}":                                ownRoute,

	"GET /connections/{connection_id}":    inPath(readConnections, "connection_id"),
	"GET /variables/{variable_key:keys}":  everyVariable,
	"GET /variables/{variable_key:.+}":    inPath(readVariables, "variable_key"),
	"PUT /variables/{variable_key:.+}":    inPath(writeVariables, "variable_key"),
	"DELETE /variables/{variable_key:.+}": inPath(writeVariables, "variable_key"),

	"GET " + xcomPath + "/item/{offset}": inPath(readXComs, "dag_id"),
	"GET " + xcomPath + "/slice":         inPath(readXComs, "dag_id"),
	"HEAD " + xcomPath:                   inPath(readXComs, "dag_id"),
	"GET " + xcomPath:                    inPath(readXComs, "dag_id"),
	"POST " + xcomPath:                   inPath(writeXComs, "dag_id"),
	"DELETE " + xcomPath:                 inPath(writeXComs, "dag_id"),

	"GET /task-instances/count":                       inQuery(readRuns, "dag_id"),
	"GET /task-instances/states":                      inQuery(readRuns, "dag_id"),
	"GET /task-instances/breadcrumbs":                 inQuery(readRuns, "dag_id"),
	"GET /task-instances/previous/{dag_id}/{task_id}": inPath(readRuns, "dag_id"),
	"GET /dags/{dag_id}":                              inPath(readRuns, "dag_id"),
	"GET /dag-runs/count":                             inQuery(readRuns, "dag_id"),
	"GET /dag-runs/previous":                          inQuery(readRuns, "dag_id"),
	"GET /dag-runs/{dag_id}/previous":                 inPath(readRuns, "dag_id"),
	"GET /dag-runs/{dag_id}/{run_id}":                 inPath(readRuns, "dag_id"),
	"GET /dag-runs/{dag_id}/{run_id}/state":           inPath(readRuns, "dag_id"),
	"POST /dag-runs/{dag_id}/{run_id}":                inPath(triggerRuns, "dag_id"),
	"POST /dag-runs/{dag_id}/{run_id}/clear":          inPath(clearRuns, "dag_id"),

	"GET /assets/by-name":               inQuery(readAssets, "name"),
	"GET /assets/by-uri":                inQuery(readAssets, "uri"),
	"GET /assets/by-alias":              inQuery(readAssets, "alias_name"),
	"GET /asset-events/by-asset":        inQuery(readAssets, "name", "uri"), // Airflow wants one asset that has both.
	"GET /asset-events/by-asset-alias":  inQuery(readAssets, "name"),
	"GET /store/asset/by-name/value":    inQuery(readAssets, "name"),
	"PUT /store/asset/by-name/value":    inQuery(writeAssets, "name"),
	"DELETE /store/asset/by-name/value": inQuery(writeAssets, "name"),
	"DELETE /store/asset/by-name/clear": inQuery(writeAssets, "name"),
	"GET /store/asset/by-uri/value":     inQuery(readAssets, "uri"),
	"PUT /store/asset/by-uri/value":     inQuery(writeAssets, "uri"),
	"DELETE /store/asset/by-uri/value":  inQuery(writeAssets, "uri"),
	"DELETE /store/asset/by-uri/clear":  inQuery(writeAssets, "uri"),
}

// dagRuleOf returns the rule of a route whose template is below the root.
func dagRuleOf(method, template string) dagRule {
	if rule, ok := dagRules[method+" "+template]; ok {
		return rule
	}
	return unknownRoute
}

// sealed returns the handler in which every route ends with -seal-key: the route's rule, and then airflow.
func (g gateway) sealed(root string, airflow http.Handler) http.Handler {
	type route struct{ method, pattern string }
	sealer := g.privilege.sealer
	handlers := map[route]http.Handler{}
	for name, rule := range dagRules {
		next := airflow
		switch name {
		case runRoute:
			next = sealer.Start(airflow)
		case heartbeatRoute:
			next = sealer.Renew(airflow)
		}
		method, template, _ := strings.Cut(name, " ")
		handlers[route{method, root + template}] = g.holdToDag(rule, next)
	}

	unknown, public := g.holdToDag(unknownRoute, airflow), sealer.Open(airflow)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if h, ok := handlers[route{r.Method, r.Pattern}]; ok {
			h.ServeHTTP(w, r)
		} else if _, checked := tiToken.FromContext(r.Context()); checked {
			unknown.ServeHTTP(w, r)
		} else {
			r.Header.Del("Authorization") // A public route reads none.
			public.ServeHTTP(w, r)
		}
	})
}
