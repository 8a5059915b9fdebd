package seal

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/execauth/execauth/internal/renewal"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/internal/response"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

// Start gives a task or a callback its envelope. Put it around the proxy of Airflow's
// PATCH /task-instances/{task_instance_id}/run and PATCH /callbacks/{callback_id}/run,
// and of no other route. Start knows a callback by the type of its token.
//
// On a 2xx answer Start seals the execution token that Airflow sent. Airflow before 3.2
// sends none, and Start seals the token that the worker presented. If a 2xx answer
// to a task names no Dag, the worker gets 502 and no token.
//
// Start holds each answer in memory. The limit is 64 MiB for one task, and 128 MiB for
// all. A worker whose answer finds no room gets 503, and calls again.
func (s *Sealer) Start(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		held := &answer{header: http.Header{}, budget: &s.answers}
		defer held.release()
		tok, verified := tiToken.FromContext(r.Context())
		if verified {
			held.task = tok.Subject()
		}
		plain := r.Clone(r.Context())
		plain.Header.Set("Accept-Encoding", "identity")
		next.ServeHTTP(held, plain)
		held.WriteHeader(http.StatusOK)

		start := s.reporter.Start()
		if refusal := s.sealAnswer(r, held, verified && tok.Scope() == tiToken.ScopeCallback); refusal != nil {
			s.refuse(w, r, start, audit.Exchange, refusal)
			return
		}
		held.send(w)
	})
}

// sealAnswer puts an envelope in an answer that starts a task, and leaves no other token in any answer.
func (s *Sealer) sealAnswer(r *http.Request, held *answer, isCallback bool) *middleware.Refusal {
	token := held.header.Get(renewal.Header)
	held.header.Del(renewal.Header)
	if held.lost != nil || held.status >= http.StatusMultipleChoices {
		return held.lost
	}

	var err error
	task := Task{Callback: isCallback, Started: time.Now(), Certificate: thumbprint(r)}
	if !isCallback {
		token = cmp.Or(token, request.Bearer(r))
		if task.DagID, task.RunID, err = runOf(held.body); err != nil {
			return cannotSeal(err)
		}
		if earlier, ok := FromContext(r.Context()); ok && earlier.DagID == task.DagID {
			task.Started, task.Bundle = earlier.Started, earlier.Bundle // The worker repeats a call whose answer was cut.
		} else if s.admit != nil {
			if task.Bundle, err = s.admit(withToken(r.Context(), r, token), task.DagID); err != nil {
				return notAdmitted(err)
			}
		}
	}
	if err := s.hand(held.header, task, token); err != nil {
		return cannotSeal(err)
	}
	return nil
}

// runOf reads exact names, which a struct would not: Dag authors fill parts of the answer.
func runOf(body []byte) (dagID, runID string, err error) {
	var top, run map[string]part
	if json.Unmarshal(body, &top) != nil || json.Unmarshal(top["dag_run"], &run) != nil ||
		json.Unmarshal(run["dag_id"], &dagID) != nil || json.Unmarshal(run["run_id"], &runID) != nil || dagID == "" {
		return "", "", errors.New("the answer to /run has no dag_run.dag_id and dag_run.run_id")
	}
	return dagID, runID, nil
}

// A part is a json.RawMessage that is no copy. That is safe with json.Unmarshal, of text that does not change.
type part []byte

func (p *part) UnmarshalJSON(text []byte) error {
	*p = text
	return nil
}

// hand puts a new envelope in the headers of an answer.
func (s *Sealer) hand(h http.Header, task Task, token string) error {
	if token == "" {
		return errors.New("there is no token to seal; Airflow sent none, or JWTBearer is not mounted before Start and Renew")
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

func notAdmitted(err error) (refusal *middleware.Refusal) {
	switch {
	case errors.As(err, &refusal):
		return refusal
	case errors.Is(err, middleware.ErrForbidden):
		return &middleware.Refusal{Status: http.StatusForbidden, Detail: "The task may not start here", Reason: audit.Forbidden, Err: err}
	}
	return tryAgain(audit.HookFailed, fmt.Errorf("cannot admit the task: %w", err))
}

func tryAgain(reason audit.Reason, err error) *middleware.Refusal {
	return &middleware.Refusal{Status: http.StatusServiceUnavailable, Detail: "The task cannot be started now; try again", Reason: reason, Err: err}
}
