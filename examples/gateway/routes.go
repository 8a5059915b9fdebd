package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
)

var connectionTestSelf = middleware.SelfCheck{Scope: "ct:self", Variable: "connection_test_id", Noun: "connection test ID"}

// newRouter returns the routes of Airflow 3.3's Execution API, in all its API
// versions, under root. Each ends in airflow. Like Airflow's own router it
// matches the decoded path, uncleaned, and takes the first route that fits.
// A [dispatcher] serves it.
//
// Package route gives each an execution token unless it says otherwise, and the
// self check of {task_instance_id} or {connection_test_id}.
func newRouter(root string, authenticate func(http.Handler) http.Handler, current func() *policy, airflow http.Handler) *mux.Router {
	router := mux.NewRouter().SkipClean(true)
	api := route.New(router, authenticate).Define(middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{connectionTestSelf}}).Group(root)
	add := func(group *route.Group, routes ...string) {
		for _, r := range routes {
			method, path, _ := strings.Cut(r, " ")
			group.Handle(strings.TrimPrefix(method, "*"), path, airflow)
		}
	}

	api.Public(http.MethodGet, "/health", airflow)
	api.Public(http.MethodGet, "/health/ping", airflow)

	add(api.Group("", "token:workload"), runRoute)
	add(api.Group("", "only:workload"),
		"GET /connection-tests/{connection_test_id}/connection",
		"PATCH /connection-tests/{connection_test_id}",
	)
	add(api, plainRoutes...)

	connections := api.Authorize(denyRule(current, connectionKind, "connection_id"), middleware.Grant(readConnections, "connection_id"))
	add(connections, "GET /connections/{connection_id}")

	variables := api.Authorize(denyRule(current, variableKind, "variable_key"))
	readVariable, writeVariable := variableGrant(readVariables), variableGrant(writeVariables)
	// Under an older Airflow-API-Version the listing is a read of the variable "keys".
	add(variables.Authorize(readEveryVariable), "GET /variables/{variable_key:keys}")
	add(variables.Authorize(readVariable), "GET /variables/{variable_key:.+}")
	add(variables.Authorize(writeVariable), "PUT /variables/{variable_key:.+}", "DELETE /variables/{variable_key:.+}")

	readXCom, writeXCom := middleware.Grant(readXComs, "dag_id"), middleware.Grant(writeXComs, "dag_id")
	add(api.Authorize(readXCom), "GET "+xcomPath+"/item/{offset}", "GET "+xcomPath+"/slice", "HEAD "+xcomPath, "GET "+xcomPath)
	add(api.Authorize(writeXCom), "POST "+xcomPath, "DELETE "+xcomPath)

	// A route that a later Airflow adds keeps the checks of its neighbours.
	add(connections, "* /connections/{connection_id:.+}")
	add(variables.Authorize(readVariable, writeVariable), "* /variables/{variable_key:.+}")
	add(api.Authorize(readXCom, writeXCom), "* /xcoms/{dag_id}{rest:.*}")
	add(api,
		"* /task-instances/{task_instance_id}/{rest:.+}",
		"* /task-reschedules/{task_instance_id}{rest:.*}",
		"* /hitlDetails/{task_instance_id}{rest:.*}",
		"* /store/ti/{task_instance_id}{rest:.*}",
		"* /connection-tests/{connection_test_id}{rest:.*}",
		"* /{rest:.+}",
	)
	return router
}

// plainRoutes have no scope or rule beyond those that package route gives them.
var plainRoutes = []string{
	"PATCH /task-instances/{task_instance_id}/state",
	"PATCH /task-instances/{task_instance_id}/skip-downstream",
	heartbeatRoute,
	"PUT /task-instances/{task_instance_id}/rtif",
	"PATCH /task-instances/{task_instance_id}/rendered-map-index",
	"GET /task-instances/{task_instance_id}/previous-successful-dagrun",
	"GET /task-instances/{task_instance_id}/validate-inlets-and-outlets",
	"GET /task-reschedules/{task_instance_id}/start_date",
	"GET /hitlDetails/{task_instance_id}",
	"POST /hitlDetails/{task_instance_id}",
	"PATCH /hitlDetails/{task_instance_id}",
	"GET /store/ti/{task_instance_id}/{key:.+}",
	"PUT /store/ti/{task_instance_id}/{key:.+}",
	"DELETE /store/ti/{task_instance_id}/{key:.+}",
	"DELETE /store/ti/{task_instance_id}",

	"GET /task-instances/count",
	"GET /task-instances/states",
	"GET /task-instances/breadcrumbs",
	"GET /task-instances/previous/{dag_id}/{task_id}",

	"GET /dags/{dag_id}",
	"GET /dag-runs/count",
	"GET /dag-runs/previous",
	"GET /dag-runs/{dag_id}/previous", // only in older API versions
	"GET /dag-runs/{dag_id}/{run_id}",
	"POST /dag-runs/{dag_id}/{run_id}",
	"POST /dag-runs/{dag_id}/{run_id}/clear",
	"GET /dag-runs/{dag_id}/{run_id}/state",

	"GET /assets/by-name",
	"GET /assets/by-uri",
	"GET /assets/by-alias",
	"GET /asset-events/by-asset",
	"GET /asset-events/by-asset-alias",
	"GET /store/asset/by-name/value",
	"PUT /store/asset/by-name/value",
	"DELETE /store/asset/by-name/value",
	"DELETE /store/asset/by-name/clear",
	"GET /store/asset/by-uri/value",
	"PUT /store/asset/by-uri/value",
	"DELETE /store/asset/by-uri/value",
	"DELETE /store/asset/by-uri/clear",
}

// variableGrant is the rule that the token's grants of this kind cover the variable.
// A secrets backend may drop a final slash, and "etl/*" must not reach "etl" as "etl/".
func variableGrant(kind string) middleware.Rule {
	rule := middleware.Grant(kind, "variable_key")
	granted := rule.Check
	rule.Check = func(r *http.Request, tok *tiToken.TIToken, name string) error {
		if err := granted(r, tok, name); err != nil || !strings.HasSuffix(name, "/") {
			return err
		}
		return granted(r, tok, strings.TrimRight(name, "/"))
	}
	return rule
}

// readEveryVariable keeps a token from learning names that it was not granted.
var readEveryVariable = middleware.Rule{Name: "variables:read{*}", Check: func(r *http.Request, tok *tiToken.TIToken, _ string) error {
	return middleware.Grant(readVariables, "variable_key").Check(r, tok, "*") // Only the pattern "*" covers that name.
}}

// printRoutes writes the table in the order in which it matches, and then p if it came from files.
func printRoutes(w io.Writer, p *policy, sealing bool) error {
	closed := func(http.Handler) http.Handler { return http.NotFoundHandler() }
	routes, err := route.List(newRouter(executionPath, closed, nil, http.NotFoundHandler()))
	if err != nil {
		return err
	}
	for _, r := range routes {
		if sealing && !r.Public {
			r.Rules = append(r.Rules, "dag:"+dagRuleOf(r.Method, strings.TrimPrefix(r.Path, executionPath)).text)
		}
		if _, err := fmt.Fprintln(w, r); err != nil {
			return err
		}
	}
	if len(p.files) == 0 {
		return nil
	}
	fmt.Fprintf(w, "\n# The policy in %q\n", p.files)
	return p.print(w)
}
