package execution_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestOtherBodiesThatAirflowDecodesMustBePlainData(t *testing.T) {
	s := newServer(t, `shared: {"dagruns:trigger": [report]}`)
	s.HandleAll(ok)
	const class = `{"__classname__": "airflow.sdk.definitions.deadline.AsyncCallback", "__version__": 0, "__data__": {"path": "m.f"}}`
	const xcom, trigger, ask, answer = "POST /xcoms/etl/r/t/", "POST /dag-runs/report/r ", "POST /hitlDetails/{A} ", "PATCH /hitlDetails/{A} "
	for request, want := range map[string]int{
		xcom + `skipmixin_key {"followed": ["a", "b"]}`:    http.StatusOK,
		xcom + "past_depends_met true":                     http.StatusOK,
		xcom + "past_depends_met":                          http.StatusOK,
		xcom + `return_value "{}"`:                         http.StatusOK,
		xcom + "return_value " + class:                     http.StatusOK,
		xcom + `skipmixin_key "s3://xcoms@b/etl/r/t/0190"`: http.StatusOK,
		xcom + `skipmixin_key "/var/xcoms/etl"`:            http.StatusOK,
		xcom + `_link_Console "https://console/{x}"`:       http.StatusOK,
		xcom + `_link_Console ""`:                          http.StatusOK,
		xcom + `_link_Console "[{}"`:                       http.StatusForbidden,
		xcom + `SkipMixin_key "\u0020\n{}"`:                http.StatusForbidden,
		xcom + `skipmixin_key "{}"`:                        http.StatusForbidden,
		xcom + `past_depends_met%20 "{}"`:                  http.StatusForbidden,
		xcom + "skipmixin_key [" + class + "]":             http.StatusForbidden,
		xcom + "skipmixin_key [NaN]":                       http.StatusForbidden,

		trigger + `{"conf": {"day": "2027-01-31", "__type": "mine"}, "logical_date": null}`: http.StatusOK,
		trigger + `{"conf": null}`:                             http.StatusOK,
		trigger + `{"conf": {"a": ` + class + `}}`:             http.StatusForbidden,
		trigger + `{"conf": {}, "conf": {"a": ` + class + `}}`: http.StatusForbidden,
		`POST /dag-runs/other/r {"conf": {}}`:                  http.StatusForbidden,

		// A Go handler would read these members.
		trigger + `{"Conf": {}}`:                                                  http.StatusForbidden,
		`PATCH /task-instances/{A}/state {"Claſſpath": "m.T"}`:                    http.StatusForbidden,
		`PATCH /task-instances/{A}/state {"task_outlets": [{"Name": "payroll"}]}`: http.StatusForbidden,

		ask + `{"params": {"n": {"value": 1, "description": null, "schema": {"type": "integer"}}}}`: http.StatusOK,
		ask + `{"params": {"p": {"__type": "airflow.m.C", "__var": {}}}}`:                           http.StatusForbidden,
		ask + `{"params": {"__type": {"value": "airflow.m.C"}, "__var": {"value": {}}}}`:            http.StatusForbidden,
		ask + `{"params": {"p": ` + storagePath(`"s3://c@b/k"`, `"c"`, `{}`) + `}}`:                 http.StatusForbidden,

		answer + `{"chosen_options": ["a"], "params_input": {"n": 1}}`: http.StatusOK,
		answer + `{"params_input": {"n": ` + class + `}}`:              http.StatusForbidden,
	} {
		assert.Equal(t, want, s.status(request), request)
	}
}
