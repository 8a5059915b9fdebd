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
	const xcom, trigger, answer = "POST /xcoms/etl/r/t/", "POST /dag-runs/report/r ", "PATCH /hitlDetails/{A} "
	for request, want := range map[string]int{
		xcom + `skipmixin_key {"followed": ["a", "b"]}`: http.StatusOK,
		xcom + "past_depends_met true":                  http.StatusOK,
		xcom + "past_depends_met":                       http.StatusOK,
		xcom + `return_value "{}"`:                      http.StatusOK,
		xcom + "return_value " + class:                  http.StatusOK,
		xcom + `skipmixin_key "{}"`:                     http.StatusForbidden,
		xcom + `past_depends_met%20 "{}"`:               http.StatusForbidden,
		xcom + "skipmixin_key [" + class + "]":          http.StatusForbidden,
		xcom + "skipmixin_key [NaN]":                    http.StatusForbidden,

		trigger + `{"conf": {"day": "2027-01-31", "__type": "mine"}, "logical_date": null}`: http.StatusOK,
		trigger + `{"conf": null}`:                             http.StatusOK,
		trigger + `{"conf": {"a": ` + class + `}}`:             http.StatusForbidden,
		trigger + `{"conf": {}, "conf": {"a": ` + class + `}}`: http.StatusForbidden,
		`POST /dag-runs/other/r {"conf": {}}`:                  http.StatusForbidden,

		// A Go handler would read these members.
		trigger + `{"Conf": {}}`:                                                  http.StatusForbidden,
		`PATCH /task-instances/{A}/state {"Claſſpath": "m.T"}`:                    http.StatusForbidden,
		`PATCH /task-instances/{A}/state {"task_outlets": [{"Name": "payroll"}]}`: http.StatusForbidden,

		answer + `{"chosen_options": ["a"], "params_input": {"n": 1}}`: http.StatusOK,
		answer + `{"params_input": {"n": ` + class + `}}`:              http.StatusForbidden,
	} {
		assert.Equal(t, want, s.status(request), request)
	}
}
