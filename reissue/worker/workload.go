package worker

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/execauth/execauth/internal/textfile"
)

// A Workload is what a worker needs from Airflow's workload JSON to call the API.
// Printed, logged or marshalled, it leaves out its token.
type Workload struct {
	// Type is the kind of work, such as "ExecuteTask" or "ExecuteCallback".
	Type string

	// These describe the task instance, and are zero for work that has none.
	TaskInstanceID       uuid.UUID
	DagID, RunID, TaskID string

	// CallbackID is set for an "ExecuteCallback". From Airflow 3.4 on, the worker
	// starts the callback with PATCH /callbacks/{callback_id}/run.
	CallbackID uuid.UUID

	token func() string
}

// Token returns the workload's token.
func (w Workload) Token() string {
	if w.token == nil {
		return ""
	}
	return w.token()
}

// ParseWorkload reads the JSON of a workload, of at most 4 MiB. The workload must
// hold a token. ParseWorkload does not verify the token: that is the server's job.
func ParseWorkload(data []byte) (Workload, error) {
	doc, err := parseObject(data)
	if err != nil {
		return Workload{}, err
	}
	var w Workload
	var token string
	var ti object
	err = errors.Join(doc.get("token", &token), doc.get("type", &w.Type), doc.get("ti", &ti))
	err = errors.Join(err, ti.get("id", &w.TaskInstanceID), ti.get("dag_id", &w.DagID), ti.get("run_id", &w.RunID), ti.get("task_id", &w.TaskID))
	if w.Type == "ExecuteCallback" {
		var callback object
		err = errors.Join(err, doc.get("callback", &callback))
		err = errors.Join(err, callback.get("id", &w.CallbackID))
	}
	if err != nil {
		return Workload{}, err
	}
	if token == "" {
		return Workload{}, errors.New(`worker: the workload has no "token"; check that the scheduler has a signing key`)
	}
	w.token = func() string { return token }
	return w, nil
}

// EmbedToken returns the workload JSON with its token set, and every other member kept.
func EmbedToken(workload []byte, token string) ([]byte, error) {
	if err := checkToken(token); err != nil {
		return nil, err
	}
	doc, err := parseObject(workload)
	if err != nil {
		return nil, err
	}
	if doc["token"], err = json.Marshal(token); err != nil {
		return nil, err
	}
	return json.Marshal(doc)
}

// An object matches member names exactly, as Airflow does and a struct would not.
// Its errors leave out those of encoding/json, which can quote the input.
type object map[string]json.RawMessage

func parseObject(data []byte) (object, error) {
	if len(data) > textfile.MaxSize {
		return nil, fmt.Errorf("worker: the workload is larger than the limit of %d bytes", textfile.MaxSize)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("worker: the workload: %w", err)
	}
	var doc object
	err = json.Unmarshal(text, &doc)
	if syntax := new(json.SyntaxError); errors.As(err, &syntax) {
		return nil, fmt.Errorf("worker: the workload is not valid JSON at byte %d", syntax.Offset)
	}
	if err != nil || doc == nil {
		return nil, errors.New("worker: the workload is not a JSON object")
	}
	return doc, nil
}

func (o object) get(name string, into any) error {
	if value, ok := o[name]; ok && json.Unmarshal(value, into) != nil {
		return fmt.Errorf("worker: the workload's %q is of the wrong form", name)
	}
	return nil
}
