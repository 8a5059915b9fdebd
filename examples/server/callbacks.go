package main

import (
	"log/slog"
	"net/http"
	"sync"

	"github.com/gorilla/mux"
)

// callbacks run on a worker outside any task, as an alert for a missed deadline does.
type callbacks struct {
	mu     sync.Mutex
	states map[string]string
}

func newCallbacks(d *data) *callbacks {
	cs := &callbacks{states: map[string]string{}}
	for _, c := range d.Callbacks {
		cs.states[c.ID] = queued
	}
	return cs
}

// run succeeds once, and then answers 409. So the callback's token is good for one exchange.
func (cs *callbacks) run(r *http.Request) reply {
	id := mux.Vars(r)["callback_id"]
	cs.mu.Lock()
	defer cs.mu.Unlock()
	switch state, ok := cs.states[id]; {
	case !ok:
		return notFound("Callback " + id)
	case state != queued:
		return reply{http.StatusConflict, object{"detail": object{
			"reason": "invalid_state", "message": "The callback has started already", "previous_state": state,
		}}}
	}
	cs.states[id] = running
	slog.Info("callback started", "id", id)
	return reply{status: http.StatusNoContent}
}
