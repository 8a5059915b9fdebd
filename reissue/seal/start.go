package seal

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

// maxAnswerSize bounds the answer to /run, which holds the run's configuration and its asset events.
const maxAnswerSize = 64 << 20

// Start gives a task its envelope. Put it around the proxy of Airflow's
// PATCH /task-instances/{task_instance_id}/run, and of no other route.
//
// On a 2xx answer Start seals the execution token that Airflow sent. Airflow before 3.2
// sends none, and Start seals the token that the worker presented. If a 2xx answer
// names no Dag, the worker gets 502 and no token.
func (s *Sealer) Start(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		plain := r.Clone(r.Context())
		plain.Header.Set("Accept-Encoding", "identity")
		held := &answer{header: http.Header{}}
		next.ServeHTTP(held, plain)
		held.WriteHeader(http.StatusOK)

		start := s.reporter.Start()
		if err := s.sealAnswer(r, held); err != nil {
			s.refuse(w, r, start, audit.Exchange, cannotSeal(err))
			return
		}
		maps.Copy(w.Header(), held.header)
		w.WriteHeader(held.status)
		_, _ = w.Write(held.body.Bytes())
	})
}

// sealAnswer puts an envelope in an answer that starts a task, and leaves no other token in any answer.
func (s *Sealer) sealAnswer(r *http.Request, held *answer) (err error) {
	token := cmp.Or(held.header.Get(renewal.Header), request.Bearer(r))
	held.header.Del(renewal.Header)
	switch {
	case held.tooLarge:
		return fmt.Errorf("the answer to /run is larger than %d MiB", maxAnswerSize>>20)
	case held.status >= http.StatusMultipleChoices:
		return nil
	}

	task := Task{Started: time.Now(), Certificate: thumbprint(r)}
	if task.DagID, task.RunID, err = runOf(held.body.Bytes()); err != nil {
		return err
	}
	if earlier, ok := FromContext(r.Context()); ok && earlier.DagID == task.DagID {
		task.Started, task.Bundle = earlier.Started, earlier.Bundle // The worker repeats a call whose answer was cut.
	} else if s.bundle != nil {
		task.Bundle = s.bundle(withToken(r.Context(), r, token), task.DagID)
	}
	return s.hand(held.header, task, token)
}

// runOf reads exact names, which a struct would not: Dag authors fill parts of the answer.
func runOf(body []byte) (dagID, runID string, err error) {
	var top, run map[string]json.RawMessage
	if json.Unmarshal(body, &top) != nil || json.Unmarshal(top["dag_run"], &run) != nil ||
		json.Unmarshal(run["dag_id"], &dagID) != nil || json.Unmarshal(run["run_id"], &runID) != nil || dagID == "" {
		return "", "", errors.New("the answer to /run has no dag_run.dag_id and dag_run.run_id")
	}
	return dagID, runID, nil
}

// hand puts a new envelope in the headers of an answer.
func (s *Sealer) hand(h http.Header, task Task, token string) error {
	if token == "" {
		return errors.New("there is no token to seal; mount JWTBearer before Start and Renew")
	}
	envelope, err := s.keys.Load().seal(task, token)
	if err != nil {
		return err
	}
	h.Set(renewal.Header, envelope)
	response.NoStore(h)
	return nil
}

func cannotSeal(err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusBadGateway, Detail: "The task's token could not be sealed", Reason: audit.CannotIssue, Err: err}
}

// An answer is a response that is held back, since its body decides one of its headers.
type answer struct {
	header   http.Header
	status   int
	body     bytes.Buffer
	tooLarge bool
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) {
	if a.status == 0 && status >= http.StatusOK {
		a.status = status
	}
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if a.tooLarge = a.tooLarge || a.body.Len()+len(p) > maxAnswerSize; !a.tooLarge {
		a.body.Write(p)
	}
	return len(p), nil // An error would make a ReverseProxy cut the connection, with no word of why.
}
