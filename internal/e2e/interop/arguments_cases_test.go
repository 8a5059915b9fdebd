//go:build interop

package interop

import (
	"strconv"
	"strings"
)

// How we have classed what Airflow decodes. Read Airflow's decoder before adding a name.
var (
	plainTypes = strings.Fields(`dict tuple set frozenset datetime timedelta relativedelta timezone task_instance_key arg_not_set k8s.V1Pod
		asset asset_alias asset_ref asset_any asset_all asset_unique_key asset_alias_unique_key`)

	// Those of the first line import what they name, on some release. The rest are Airflow's own machinery.
	refusedTypes = strings.Fields(`airflow_exc_ser base_exc_ser base_trigger param dag operator deadline_alert
		taskgroup edgeinfo xcomref mapped_argument connection task_context simple_task_instance
		asset_event_accessor asset_event_accessors task_callback_request dag_callback_request
		Job dag_model dag_run log_template task_instance trigger`)

	plainClasses = strings.Fields(`builtins.tuple builtins.set builtins.frozenset decimal.Decimal uuid.UUID
		datetime.date datetime.datetime datetime.timedelta pendulum.date.Date pendulum.datetime.DateTime
		zoneinfo.ZoneInfo pendulum.tz.timezone.FixedTimezone pendulum.tz.timezone.Timezone
		numpy.bool numpy.bool_ numpy.int8 numpy.int16 numpy.int32 numpy.int64 numpy.uint8 numpy.uint16 numpy.uint32 numpy.uint64
		numpy.float16 numpy.float32 numpy.float64 numpy.complex64 numpy.complex128
		airflow.sdk.execution_time.lazy_sequence.LazyXComSequence`)

	refusedClasses = strings.Fields(`deltalake.table.DeltaTable pyiceberg.table.Table pandas.DataFrame pandas.core.frame.DataFrame
		pydantic.main.BaseModel`)
)

// An importing is an argument for which Airflow imports a module. MARKER stands for the module's name.
type importing struct {
	name, argument string
	since, until   string // Releases from since and before until import it.
	triggererOnly  bool   // Only trigger_kwargs are decoded this way.
}

const (
	never = "99"

	baseTrigger  = `{"__type": "base_trigger", "__var": ["MARKER.C", 1]}`
	paramsOf     = `"params": [["p", {"__class": "MARKER.C"}]]`
	timetableOf  = `{"dag_id": "d", "timetable": {"__type": "airflow.timetables.MARKER.C", "__var": {}}}`
	spelledOut   = `{"Encoding.TYPE": "dag", "Encoding.VAR": {"dag_id": "d", "timetable": {"Encoding.TYPE": "airflow.timetables.MARKER.C", "Encoding.VAR": {}}}}`
	airflowClass = `{"__classname__": "airflow.MARKER.C", "__version__": 0, "__data__": {}}`
)

var importings = []importing{
	{name: "base_trigger", argument: baseTrigger, since: "3.0", until: "3.3"},
	{name: "airflow_exc_ser", argument: exception("airflow_exc_ser", "MARKER.C"), since: "3.0", until: "3.3"},
	{name: "base_exc_ser", argument: exception("base_exc_ser", "__import__"), since: "3.0", until: "3.3"},
	{name: "param", argument: typed("param", `{"__class": "MARKER.C", "default": 1}`), since: "3.0", until: "3.2"},
	{name: "operator", argument: typed("operator", `{"task_id": "t", "template_fields": [], `+paramsOf+`}`), since: "3.0", until: "3.2"},
	{name: "dag, by its params", argument: typed("dag", `{"dag_id": "d", `+paramsOf+`}`), since: "3.0", until: "3.2"},
	{name: "dag, by its timetable", argument: typed("dag", timetableOf), since: "3.0", until: "3.4"},
	{
		name: "deadline_alert", since: "3.1", until: "3.4",
		argument: typed("deadline_alert", `{"reference": {"reference_type": "DagRunQueuedAtDeadline"}, "interval": 1, "callback": `+airflowClass+`}`),
	},
	{name: "a class of Airflow's", argument: airflowClass, since: "3.2", until: never},
	{name: "a class of Airflow's, as a type", argument: typed("airflow.MARKER.C", "{}"), since: "3.2", until: never},

	{name: "escaped names", argument: `{"_\u005ftype": "bas\u0065_trigger", "__v\u0061r": ["MARKER.C", 1]}`, since: "3.0", until: "3.3"},
	{name: "in a tuple", argument: typed("tuple", "["+baseTrigger+"]"), since: "3.0", until: "3.3"},
	{name: "as a dict's members", argument: typed("dict", baseTrigger), since: "3.0", until: "3.3", triggererOnly: true},
	{name: "in an asset's watcher", argument: watched(baseTrigger), since: "3.0", until: "3.3"},
	{name: "the names of the constants", argument: spelledOut, since: "3.3", until: "3.4", triggererOnly: true},
	{name: "the names of the constants, in an asset's watcher", argument: watched(spelledOut), since: "3.3", until: "3.4"},
}

func typed(name, value string) string {
	return `{"__type": ` + strconv.Quote(name) + `, "__var": ` + value + `}`
}

func exception(kind, class string) string {
	return typed(kind, typed("dict", `{"exc_cls_name": "`+class+`", "args": ["MARKER"], "kwargs": `+typed("dict", "{}")+`}`))
}

func watched(kwargs string) string {
	return typed("asset", `{"name": "a", "uri": "a", "group": "asset", "extra": {}, "watchers": [{"name": "w", "trigger": {"classpath": "t", "kwargs": `+kwargs+`}}]}`)
}

// A place is a body of PATCH /state, in which ARGUMENTS stands for a deferral's arguments.
type place struct {
	name, body   string
	quoted       bool   // The arguments are JSON in a string.
	since, until string // Releases from since and before until decode it, outside the task's own worker.
}

const deferred = `{"state": "deferred", "classpath": "airflow.triggers.testing.SuccessTrigger", "next_method": "resume", `

var (
	inTriggerKwargs = place{name: "trigger_kwargs", body: deferred + `"trigger_kwargs": ARGUMENTS}`, since: "3.0", until: never}

	places = []place{
		inTriggerKwargs,
		{name: "trigger_kwargs as a string", body: inTriggerKwargs.body, quoted: true, since: "3.0", until: never},
		{name: "next_kwargs", body: deferred + `"next_kwargs": ARGUMENTS}`, since: "3.0", until: "3.4"},
		{name: "next_kwargs of awaiting_input", body: `{"state": "awaiting_input", "next_method": "resume", "next_kwargs": ARGUMENTS}`, since: "3.3", until: "3.4"},
	}
)

func (p place) with(argument, marker string) string {
	arguments := typed("dict", `{"value": `+strings.ReplaceAll(argument, "MARKER", marker)+`}`)
	if p.quoted {
		arguments = strconv.Quote(arguments)
	}
	return strings.Replace(p.body, "ARGUMENTS", arguments, 1)
}
