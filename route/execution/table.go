package execution

import "github.com/execauth/execauth/middleware/policy"

// A row is one route: its method and gorilla/mux template, who may call it, and what it reaches.
// Package route adds the self check of {task_instance_id}, {connection_test_id} or {callback_id}.
type row struct {
	route  string
	tokens string // a scope of middleware.RequireAuth, or public
	reach  reach
}

const (
	public    = "public"
	running   = "only:execution"
	starting  = "token:workload"
	workloads = "only:workload"
	callbacks = "only:callback"
)

const (
	task = "/task-instances/{task_instance_id}"
	xcom = "/xcoms/{dag_id}/{run_id}/{task_id}/{key:.+}"
)

// table has the routes of Airflow 3.0 to 3.4, in all their API versions. As in Airflow, the
// first row that fits the decoded path counts. The routes that workers call most come first.
var table = []row{
	{"PUT " + task + "/heartbeat", running, ownTask},
	{"PATCH " + task + "/run", starting, starts},
	{"PATCH " + task + "/state", running, inState},
	{"PUT " + task + "/rtif", running, ownTask},

	{"GET /connections/{connection_id}", running, claimed(policy.ReadConnections, "connection_id")},
	{"GET /connections/{connection_id:.+}", running, claimed(policy.ReadConnections, "connection_id")}, // from 3.4 on
	{"GET /variables/{variable_key:keys}", running, everyVariable},                                     // In older versions, this reads the variable "keys".
	{"GET /variables/{variable_key:.+}", running, claimed(policy.ReadVariables, "variable_key")},
	{"PUT /variables/{variable_key:.+}", running, claimed(policy.WriteVariables, "variable_key")},
	{"DELETE /variables/{variable_key:.+}", running, claimed(policy.WriteVariables, "variable_key")},

	{"GET " + xcom + "/item/{offset}", running, claimed(policy.ReadXComs, "dag_id")},
	{"GET " + xcom + "/slice", running, claimed(policy.ReadXComs, "dag_id")},
	{"HEAD " + xcom, running, claimed(policy.ReadXComs, "dag_id")},
	{"GET " + xcom, running, claimed(policy.ReadXComs, "dag_id")},
	{"POST " + xcom, running, withPlainDecodedXCom(claimed(policy.WriteXComs, "dag_id"))},
	{"DELETE " + xcom, running, claimed(policy.WriteXComs, "dag_id")},

	{"GET /health", public, nothing},
	{"GET /health/ping", public, nothing},

	{"PATCH /callbacks/{callback_id}/run", callbacks, nothing},
	{"GET /connection-tests/{connection_test_id}/connection", workloads, nothing},
	{"PATCH /connection-tests/{connection_test_id}", workloads, nothing},

	{"PATCH " + task + "/skip-downstream", running, ownTask},
	{"PATCH " + task + "/rendered-map-index", running, ownTask},
	{"PATCH " + task + "/dag-run-note", running, ownTask},
	{"GET " + task + "/previous-successful-dagrun", running, ownTask},
	{"GET " + task + "/validate-inlets-and-outlets", running, ownTask},
	{"GET /task-reschedules/{task_instance_id}/start_date", running, ownTask},
	{"GET /hitlDetails/{task_instance_id}", running, ownTask},
	{"POST /hitlDetails/{task_instance_id}", running, withPlainMember("params", ownTask)},
	{"PATCH /hitlDetails/{task_instance_id}", running, withPlainMember("params_input", ownTask)},
	{"GET /store/ti/{task_instance_id}/{key:.+}", running, ownTask},
	{"PUT /store/ti/{task_instance_id}/{key:.+}", running, ownTask},
	{"DELETE /store/ti/{task_instance_id}/{key:.+}", running, ownTask},
	{"DELETE /store/ti/{task_instance_id}", running, ownTask},

	{"GET /task-instances/count", running, inQuery(policy.ReadDagRuns, "dag_id")},
	{"GET /task-instances/states", running, inQuery(policy.ReadDagRuns, "dag_id")},
	{"GET /task-instances/breadcrumbs", running, inQuery(policy.ReadDagRuns, "dag_id")},
	{"GET /task-instances/previous/{dag_id}/{task_id}", running, inPath(policy.ReadDagRuns, "dag_id")},
	{"GET /dags/{dag_id}", running, inPath(policy.ReadDagRuns, "dag_id")},
	{"GET /dag-runs/count", running, inQuery(policy.ReadDagRuns, "dag_id")},
	{"GET /dag-runs/previous", running, inQuery(policy.ReadDagRuns, "dag_id")},
	{"GET /dag-runs/{dag_id}/previous", running, inPath(policy.ReadDagRuns, "dag_id")}, // only in older versions
	{"GET /dag-runs/{dag_id}/{run_id}", running, inPath(policy.ReadDagRuns, "dag_id")},
	{"POST /dag-runs/{dag_id}/{run_id}", running, withPlainMember("conf", inPath(policy.TriggerDagRuns, "dag_id"))},
	{"POST /dag-runs/{dag_id}/{run_id}/clear", running, inPath(policy.ClearDagRuns, "dag_id")},
	{"GET /dag-runs/{dag_id}/{run_id}/state", running, inPath(policy.ReadDagRuns, "dag_id")},

	{"GET /assets/by-name", running, inQuery(policy.ReadAssets, "name")},
	{"GET /assets/by-uri", running, inQuery(policy.ReadAssets, "uri")},
	{"GET /assets/by-alias", running, inQuery(policy.ReadAssets, "alias_name")},
	{"GET /asset-events/by-asset", running, inQuery(policy.ReadAssets, "name", "uri")}, // Airflow wants one asset that has both.
	{"GET /asset-events/by-asset-alias", running, inQuery(policy.ReadAssets, "name")},
	{"GET /store/asset/by-name/value", running, inQuery(policy.ReadAssets, "name")},
	{"PUT /store/asset/by-name/value", running, inQuery(policy.WriteAssets, "name")},
	{"DELETE /store/asset/by-name/value", running, inQuery(policy.WriteAssets, "name")},
	{"DELETE /store/asset/by-name/clear", running, inQuery(policy.WriteAssets, "name")},
	{"GET /store/asset/by-uri/value", running, inQuery(policy.ReadAssets, "uri")},
	{"PUT /store/asset/by-uri/value", running, inQuery(policy.WriteAssets, "uri")},
	{"DELETE /store/asset/by-uri/value", running, inQuery(policy.WriteAssets, "uri")},
	{"DELETE /store/asset/by-uri/clear", running, inQuery(policy.WriteAssets, "uri")},
}

// fallbacks match what a later Airflow may add. Such a route keeps the checks of its
// neighbours, and is refused where callers are held to their grants.
var fallbacks = []row{
	{"* /connections/{connection_id:.+}", running, unknown("connection_id", policy.ReadConnections)},
	{"* /variables/{variable_key:.+}", running, unknown("variable_key", policy.ReadVariables, policy.WriteVariables)},
	{"* /xcoms/{dag_id}{rest:.*}", running, unknown("dag_id", policy.ReadXComs, policy.WriteXComs)},
	{"* " + task + "/{rest:.+}", running, unknown("")},
	{"* /task-reschedules/{task_instance_id}{rest:.*}", running, unknown("")},
	{"* /hitlDetails/{task_instance_id}{rest:.*}", running, unknown("")},
	{"* /store/ti/{task_instance_id}{rest:.*}", running, unknown("")},
	{"* /connection-tests/{connection_test_id}{rest:.*}", running, unknown("")},
	{"* /callbacks/{callback_id}{rest:.*}", "cb:self", unknown("")},
	{"* /{rest:.+}", running, unknown("")},
}
