// Command handlers is the least of Airflow's Execution API on which a real worker runs
// a task: plain handlers on gorilla/mux, to copy from. Its key is in Airflow's settings.
//
// It serves run, heartbeat, state, a variable and a connection. It also serves rtif
// (a task's rendered template fields), without which a @task fails.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"log"
	"net/http"
	"sync"
	"time"

	"github.com/gorilla/mux"

	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:8080", "listen on `HOST:PORT`")
	flag.Parse()

	settings, err := config.Load(context.Background(), config.Options{})
	if err != nil {
		log.Fatal(err)
	}
	val, err := tiToken.NewValidator(settings.Execution)
	if err != nil {
		log.Fatal(err)
	}
	gen, err := tiToken.NewGenerator(settings.Execution)
	if err != nil {
		log.Fatal(err)
	}
	handler := http.MaxBytesHandler(newRouter(val, gen, newStore()), 1<<20)
	server := &http.Server{Addr: *addr, Handler: handler, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func newRouter(val *tiToken.Validator, gen *tiToken.Generator, s *store) http.Handler {
	r := mux.NewRouter().SkipClean(true) // A variable's key may hold "//".

	// Every route needs a valid token, and renews a token that is near its end.
	r.Use(middleware.JWTBearer(val), reissue.ReissueMiddleware(gen))

	// Every route also needs one of these, or a queued task's token could use it.
	//
	// anyTask lets every Dag use every resource of its route: a copied route for XComs would let any task write
	// any Dag's XComs. To hold each Dag to a policy, use package route/execution, as docs/mounting.md does.
	anyTask := middleware.RequireAuth()                              // a running task
	ownTask := middleware.RequireAuth("ti:self")                     // the running task in the path
	ownQueued := middleware.RequireAuth("ti:self", "token:workload") // that task, even while it is queued

	const task = "/execution/task-instances/{task_instance_id}"
	exchange := reissue.Exchange(gen) // gives a task that has started its execution token
	r.Handle(task+"/run", ownQueued(exchange(http.HandlerFunc(s.run)))).Methods("PATCH")
	r.Handle(task+"/heartbeat", ownTask(http.HandlerFunc(s.heartbeat))).Methods("PUT")
	r.Handle(task+"/state", ownTask(http.HandlerFunc(s.finish))).Methods("PATCH")
	r.Handle(task+"/rtif", ownTask(http.HandlerFunc(discardRenderedFields))).Methods("PUT")
	r.Handle("/execution/variables/{key:.+}", anyTask(http.HandlerFunc(s.variable))).Methods("GET")
	r.Handle("/execution/connections/{id:.+}", anyTask(http.HandlerFunc(s.connection))).Methods("GET")
	return r
}

// A store stands for your database.
type store struct {
	variables   map[string]string
	connections map[string]connection

	mu    sync.Mutex
	tasks map[string]*task
}

type task struct {
	dagID, runID, state string
	runner              process
}

type process struct {
	Hostname string `json:"hostname"`
	PID      int    `json:"pid"`
}

type connection struct{ kind, host string }

const demoTaskID = "0190a1b2-c3d4-7e5f-8a6b-7c8d9e0f1a2b"

func newStore() *store {
	return &store{
		variables:   map[string]string{"region": "eu"},
		connections: map[string]connection{"pg": {kind: "postgres", host: "db"}},
		tasks:       map[string]*task{demoTaskID: {dagID: "etl", runID: "r1", state: "queued"}},
	}
}

// run must succeed only if the task may start, since a 2xx carries the execution token.
func (s *store) run(w http.ResponseWriter, r *http.Request) {
	var runner process
	if !readJSON(w, r, &runner) {
		return
	}
	t, ok := s.update(r, func(t *task) bool {
		if t.state == "queued" {
			t.state, t.runner = "running", runner
		}
		return t.state == "running" && t.runner == runner // A worker repeats a call whose answer was lost.
	})
	if !ok {
		refuse(w, http.StatusConflict, "invalid_state")
		return
	}

	now := time.Now().UTC()
	dagRun := object{
		"dag_id": t.dagID, "run_id": t.runID, "run_type": "manual", "state": "running", "consumed_asset_events": []object{},
		"logical_date": now, "run_after": now, "start_date": now, "end_date": nil, "data_interval_start": nil, "data_interval_end": nil,
	}
	if r.Header.Get("Airflow-API-Version") >= "2026-04-06" { // Workers before Airflow 3.2 refuse this member.
		dagRun["partition_key"] = nil
	}
	writeJSON(w, http.StatusOK, object{"dag_run": dagRun, "max_tries": 0})
}

// heartbeat answers 409 to make the worker stop the task.
func (s *store) heartbeat(w http.ResponseWriter, r *http.Request) {
	var runner process
	if !readJSON(w, r, &runner) {
		return
	}
	if _, ok := s.update(r, func(t *task) bool { return t.state == "running" && t.runner == runner }); !ok {
		refuse(w, http.StatusConflict, "not_running")
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

func (s *store) finish(w http.ResponseWriter, r *http.Request) {
	var body struct{ State string }
	if !readJSON(w, r, &body) {
		return
	}
	if body.State != "success" && body.State != "failed" && body.State != "skipped" {
		refuse(w, http.StatusConflict, "invalid_state") // There are no retries or deferrals here.
		return
	}
	t, ok := s.update(r, func(t *task) bool {
		if t.state == "running" {
			t.state = body.State
		}
		return t.state == body.State
	})
	if !ok {
		refuse(w, http.StatusConflict, "invalid_state")
		return
	}
	log.Printf("a task of %s ended: %s", t.dagID, t.state)
	w.WriteHeader(http.StatusNoContent)
}

// discardRenderedFields takes what Airflow would show in its UI. A task fails if this call does.
func discardRenderedFields(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusCreated) }

func (s *store) variable(w http.ResponseWriter, r *http.Request) {
	key := mux.Vars(r)["key"]
	value, ok := s.variables[key]
	if !ok {
		refuse(w, http.StatusNotFound, "not_found")
		return
	}
	writeJSON(w, http.StatusOK, object{"key": key, "value": value})
}

func (s *store) connection(w http.ResponseWriter, r *http.Request) {
	id := mux.Vars(r)["id"]
	c, ok := s.connections[id]
	if !ok {
		refuse(w, http.StatusNotFound, "not_found")
		return
	}
	writeJSON(w, http.StatusOK, object{
		"conn_id": id, "conn_type": c.kind, "host": c.host, "port": nil, "schema": nil, "login": nil, "password": nil, "extra": nil,
	})
}

// update stands for a transaction on the caller's task. It reports whether the task exists and change agreed.
func (s *store) update(r *http.Request, change func(*task) bool) (task, bool) {
	token, _ := tiToken.FromContext(r.Context()) // JWTBearer put it there.
	s.mu.Lock()
	defer s.mu.Unlock()
	t, ok := s.tasks[token.Subject()]
	if !ok || !change(t) {
		return task{}, false
	}
	return *t, true
}

type object map[string]any

func readJSON[T any](w http.ResponseWriter, r *http.Request, into *T) bool {
	err := json.NewDecoder(r.Body).Decode(into)
	if err != nil {
		refuse(w, http.StatusUnprocessableEntity, "invalid_request")
	}
	return err == nil
}

// refuse answers in Airflow's form, without which a worker does not understand a 404 or a 409.
func refuse(w http.ResponseWriter, status int, reason string) {
	writeJSON(w, status, object{"detail": object{"reason": reason}})
}

func writeJSON(w http.ResponseWriter, status int, body object) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // It fails only if the client has gone.
}
