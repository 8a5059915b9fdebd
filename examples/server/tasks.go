package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/tiToken"
)

const queued, running = "queued", "running"

var (
	finalStates = []string{"success", "failed", "skipped", "removed", "upstream_failed"}

	// endStates are those in which a worker can leave a task.
	endStates = slices.Concat(finalStates, []string{"up_for_retry", "up_for_reschedule", "deferred", "awaiting_input"})
)

type tasks struct {
	mu    sync.Mutex
	byID  map[string]*task
	notes map[dagRun]*string
}

type dagRun struct{ dagID, runID string }

type task struct {
	taskInstance
	state            string
	runner           process
	renderedFields   map[string]json.RawMessage
	renderedMapIndex string
}

type process struct {
	Hostname string `json:"hostname"`
	PID      int    `json:"pid"`
}

func newTasks(d *data) *tasks {
	ts := &tasks{byID: map[string]*task{}, notes: map[dagRun]*string{}}
	for _, ti := range d.TaskInstances {
		ts.byID[ti.ID] = &task{taskInstance: ti, state: queued}
	}
	return ts
}

// with runs act on the task of the request's path, which ti:self has held to the token.
func (ts *tasks) with(r *http.Request, act func(*task) reply) reply {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t, ok := ts.byID[mux.Vars(r)["task_instance_id"]]
	if !ok {
		return notFound("Task Instance")
	}
	return act(t)
}

func (t *task) dagRun() dagRun { return dagRun{t.DagID, t.RunID} }

func (t *task) conflict(reason, stateKey string) reply {
	return reply{http.StatusConflict, object{"detail": object{
		"reason": reason, "message": "The task instance is " + t.state, stateKey: t.state,
	}}}
}

func (ts *tasks) run(r *http.Request) reply {
	runner, ok := decode[process](r)
	if !ok {
		return badBody("an object with a hostname and a pid")
	}
	return ts.with(r, func(t *task) reply {
		retried := t.state == running && t.runner == runner
		if t.state != queued && !retried {
			return t.conflict("invalid_state", "previous_state")
		}
		t.state, t.runner = running, runner
		return reply{http.StatusOK, runContext(t.taskInstance, ts.notes[t.dagRun()], versionOf(r))}
	})
}

func (ts *tasks) heartbeat(r *http.Request) reply {
	runner, ok := decode[process](r)
	if !ok {
		return badBody("an object with a hostname and a pid")
	}
	return ts.with(r, func(t *task) reply {
		switch {
		case t.state != running:
			return t.conflict("not_running", "current_state")
		case t.runner != runner:
			return t.conflict("running_elsewhere", "current_state")
		}
		return reply{status: http.StatusNoContent}
	})
}

func (ts *tasks) finish(r *http.Request) reply {
	body, ok := decode[struct {
		process
		State string
	}](r)
	if ok && body.State == "server_terminated" && versionOf(r) >= sinceTerminated {
		return ts.with(r, func(t *task) reply { return t.confirmStopped(body.process) })
	}
	if !ok || !slices.Contains(endStates, body.State) {
		return badBody(fmt.Sprintf("an object whose state is one of %v", endStates))
	}
	return ts.with(r, func(t *task) reply {
		if t.state == body.State {
			return reply{status: http.StatusOK}
		}
		if t.state != running {
			return t.conflict("invalid_state", "previous_state")
		}
		t.state = body.State
		slog.Info("task ended", "id", t.ID, "state", t.state, "rendered_fields", len(t.renderedFields), "map_index", t.renderedMapIndex)
		return reply{status: http.StatusNoContent}
	})
}

// confirmStopped answers a worker that has stopped a task because a call got 409. The task keeps its state.
func (t *task) confirmStopped(runner process) reply {
	switch {
	case runner != t.runner || runner == (process{}):
		return reply{http.StatusConflict, object{"detail": object{"reason": "running_elsewhere"}}}
	case !slices.Contains(finalStates, t.state):
		return reply{http.StatusConflict, object{"detail": object{"reason": "invalid_state"}}}
	}
	return reply{status: http.StatusNoContent}
}

// setNote sets the note of the task's Dag run. An empty note removes it, and null leaves it.
func (ts *tasks) setNote(r *http.Request) reply {
	body, ok := decode[struct{ Note *string }](r)
	if !ok || body.Note != nil && utf8.RuneCountInString(*body.Note) > 1000 {
		return badBody("an object with a note of at most 1,000 characters")
	}
	return ts.with(r, func(t *task) reply {
		switch {
		case body.Note == nil:
		case *body.Note == "":
			delete(ts.notes, t.dagRun())
		default:
			ts.notes[t.dagRun()] = body.Note
		}
		return reply{status: http.StatusNoContent}
	})
}

func (ts *tasks) setRenderedFields(r *http.Request) reply {
	fields, ok := decode[map[string]json.RawMessage](r)
	if !ok {
		return badBody("an object")
	}
	return ts.with(r, func(t *task) reply {
		t.renderedFields = fields
		return reply{http.StatusCreated, object{"message": "Rendered fields stored"}}
	})
}

func (ts *tasks) setRenderedMapIndex(r *http.Request) reply {
	index, ok := decode[string](r)
	if !ok {
		return badBody("a string")
	}
	return ts.with(r, func(t *task) reply {
		t.renderedMapIndex = index
		return reply{status: http.StatusNoContent}
	})
}

// A taskName is written as a task id, or as a pair of a task id and a map index.
type taskName struct {
	id       string
	mapIndex int
}

const unmapped = -1

func (n *taskName) UnmarshalJSON(text []byte) error {
	n.mapIndex = unmapped
	if text[0] == '[' {
		return json.Unmarshal(text, &[]any{&n.id, &n.mapIndex})
	}
	return json.Unmarshal(text, &n.id)
}

// skipDownstream is what a branch calls for the tasks that it did not choose.
func (ts *tasks) skipDownstream(r *http.Request) reply {
	body, ok := decode[struct{ Tasks []taskName }](r)
	if !ok {
		return badBody("an object with a list of task ids")
	}
	return ts.with(r, func(t *task) reply {
		for _, other := range ts.byID {
			if other.dagRun() == t.dagRun() && other.state == queued && slices.Contains(body.Tasks, taskName{other.TaskID, unmapped}) {
				other.state = "skipped"
			}
		}
		return reply{status: http.StatusNoContent}
	})
}

// inactiveAssets finds none, as this server has no assets.
func (ts *tasks) inactiveAssets(r *http.Request) reply {
	return ts.with(r, func(*task) reply { return reply{http.StatusOK, object{"inactive_assets": []object{}}} })
}

// previousRun finds none, as this server keeps no history.
func (ts *tasks) previousRun(r *http.Request) reply {
	none := object{"data_interval_start": nil, "data_interval_end": nil, "start_date": nil, "end_date": nil}
	return ts.with(r, func(*task) reply { return reply{http.StatusOK, none} })
}

// vetoIfEnded keeps a task that has ended from renewing its token for ever.
func (ts *tasks) vetoIfEnded(_ context.Context, tok *tiToken.TIToken) (bool, error) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	t, ok := ts.byID[tok.Subject()]
	return ok && slices.Contains(endStates, t.state), nil
}
