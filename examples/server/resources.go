package main

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/tiToken"
)

type connections map[string]connection

func (cs connections) owner(_ context.Context, id string) (string, error) { return cs[id].Team, nil }

func (cs connections) get(r *http.Request) reply {
	id := mux.Vars(r)["connection_id"]
	c, ok := cs[id]
	if !ok {
		return notFound("Connection with ID " + id)
	}
	c.ID, c.Team = id, ""
	return reply{http.StatusOK, c}
}

type variables struct {
	owners map[string]string // fixed at start, so a name stays its team's even when deleted
	mu     sync.Mutex
	values map[string]*string
}

func newVariables(d *data) *variables {
	vs := &variables{owners: map[string]string{}, values: map[string]*string{}}
	for key, v := range d.Variables {
		vs.values[key], vs.owners[key] = v.Value, v.Team
	}
	return vs
}

func (vs *variables) owner(_ context.Context, key string) (string, error) { return vs.owners[key], nil }

func (vs *variables) get(r *http.Request) reply {
	key := mux.Vars(r)["variable_key"]
	vs.mu.Lock()
	defer vs.mu.Unlock()
	value, ok := vs.values[key]
	if !ok {
		return notFound("Variable with key '" + key + "'")
	}
	return reply{http.StatusOK, object{"key": key, "value": value}}
}

func (vs *variables) put(r *http.Request) reply {
	body, ok := decode[map[string]*string](r)
	value, hasValue := body["val"]
	if !ok || !hasValue {
		return badBody(`an object with a string "val"`)
	}
	vs.mu.Lock()
	defer vs.mu.Unlock()
	vs.values[mux.Vars(r)["variable_key"]] = value
	return reply{http.StatusCreated, object{"message": "Variable successfully set"}}
}

func (vs *variables) delete(r *http.Request) reply {
	vs.mu.Lock()
	defer vs.mu.Unlock()
	delete(vs.values, mux.Vars(r)["variable_key"])
	return reply{status: http.StatusNoContent}
}

// list names no one resource, so it applies the rules to each key.
func (vs *variables) list(rules []middleware.Rule) endpoint {
	return func(r *http.Request) reply {
		tok, _ := tiToken.FromContext(r.Context())
		query := r.URL.Query()
		vs.mu.Lock()
		defer vs.mu.Unlock()
		keys := slices.DeleteFunc(slices.Sorted(maps.Keys(vs.values)), func(key string) bool {
			refuses := func(rule middleware.Rule) bool { return rule.Check(r, tok, key) != nil }
			return !strings.HasPrefix(key, query.Get("prefix")) || slices.ContainsFunc(rules, refuses)
		})

		offset, _ := strconv.Atoi(query.Get("offset"))
		page := append([]string{}, keys[max(0, min(offset, len(keys))):]...)
		if limit, err := strconv.Atoi(query.Get("limit")); err == nil {
			page = page[:max(0, min(limit, len(page)))]
		}
		return reply{http.StatusOK, object{"keys": page, "total_entries": len(keys)}}
	}
}
