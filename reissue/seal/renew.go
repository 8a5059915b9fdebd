package seal

import (
	"cmp"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware/audit"
)

// Renew seals the tokens that Airflow renews. Put it around the proxy of Airflow's
// PUT /task-instances/{task_instance_id}/heartbeat, and of no other route.
//
// Only a 204 answer gets a new envelope. Airflow gives 204 only to a running task, so an
// ended task's token runs out. Renew also moves an envelope to the first key, and seals a bundle from [WithBundle].
// It gives an envelope with no Dag to a task that holds a bare token, if the rules let its heartbeat through.
func (s *Sealer) Renew(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		beat := &heartbeat{sealer: s, request: r}
		beat.Writer = response.Writer{ResponseWriter: w, Hook: beat}
		beat.Serve(next, r)
	})
}

type heartbeat struct {
	response.Writer
	sealer  *Sealer
	request *http.Request
}

// BeforeHeaders implements response.Hook.
func (beat *heartbeat) BeforeHeaders(w http.ResponseWriter, status int) {
	s, r := beat.sealer, beat.request
	renewed := w.Header().Get(renewal.Header)
	delete(w.Header(), renewal.Header)

	e := openedIn(r.Context())
	if status != http.StatusNoContent || renewed == "" && e != nil && !e.isAmended && e.keyID == s.keys.Load().keys[0].id {
		return
	}
	start := s.reporter.Start()
	task := Task{Started: time.Now(), Certificate: thumbprint(r)}
	if e != nil {
		task = e.task
	}
	if err := s.hand(w.Header(), task, cmp.Or(renewed, request.Bearer(r))); err != nil {
		s.report(r, start, audit.Reissue, cannotSeal(err)) // The heartbeat itself has succeeded.
	}
}
