package main

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/tiToken"
)

type xcoms struct {
	dagTeams, taskTeams map[string]string

	mu     sync.Mutex
	values map[xcomName]map[int]json.RawMessage // by map index
}

type xcomName struct{ dagID, runID, taskID, key string }

func nameOf(r *http.Request) xcomName {
	vars := mux.Vars(r)
	return xcomName{vars["dag_id"], vars["run_id"], vars["task_id"], vars["key"]}
}

func newXComs(d *data) *xcoms {
	xs := &xcoms{dagTeams: map[string]string{}, taskTeams: map[string]string{}, values: map[xcomName]map[int]json.RawMessage{}}
	for _, ti := range d.TaskInstances {
		xs.dagTeams[ti.DagID], xs.taskTeams[ti.ID] = cmp.Or(xs.dagTeams[ti.DagID], ti.Team), ti.Team
	}
	return xs
}

// owner returns the team of a Dag. Airflow's tokens name no team. For XComs alone, such a
// token has its task's team, because a task must be able to store its own result.
func (xs *xcoms) owner(ctx context.Context, dagID string) (string, error) {
	if tok, _ := tiToken.FromContext(ctx); tok.Team() == "" && xs.taskTeams[tok.Subject()] == xs.dagTeams[dagID] {
		return "", nil
	}
	return xs.dagTeams[dagID], nil
}

// with runs act on the XCom that the request names.
func (xs *xcoms) with(r *http.Request, act func(name xcomName, mapIndex int) reply) reply {
	mapIndex, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("map_index"), "-1"))
	if err != nil {
		return failure(http.StatusUnprocessableEntity, "invalid_request", "map_index must be an integer")
	}
	xs.mu.Lock()
	defer xs.mu.Unlock()
	return act(nameOf(r), mapIndex)
}

func (xs *xcoms) get(r *http.Request) reply {
	if query := r.URL.Query(); query.Has("offset") { // Every version has this older form of /item/{offset}.
		out := xs.at(r, query.Get("offset"))
		if out.status == http.StatusOK {
			out.body = object{"key": nameOf(r).key, "value": out.body}
		}
		return out
	}
	return xs.with(r, func(name xcomName, mapIndex int) reply {
		value, ok := xs.values[name][mapIndex]
		if !ok {
			return notFound("XCom with key '" + name.key + "'")
		}
		return reply{http.StatusOK, object{"key": name.key, "value": value}}
	})
}

func (xs *xcoms) set(r *http.Request) reply {
	value, ok := json.RawMessage("null"), true
	if r.ContentLength != 0 { // The SDK sends None as no body.
		value, ok = decode[json.RawMessage](r)
	}
	if !ok {
		return badBody("any value")
	}
	return xs.with(r, func(name xcomName, mapIndex int) reply {
		if xs.values[name] == nil {
			xs.values[name] = map[int]json.RawMessage{}
		}
		xs.values[name][mapIndex] = value
		return reply{http.StatusCreated, object{"message": "XCom successfully set"}}
	})
}

func (xs *xcoms) delete(r *http.Request) reply {
	return xs.with(r, func(name xcomName, mapIndex int) reply {
		delete(xs.values[name], mapIndex)
		return reply{http.StatusOK, object{"message": "XCom deleted"}}
	})
}
