// Package seal lets a proxy in front of an unmodified Airflow know which Dag each call comes from.
//
// Airflow's token names only a task instance, but its answer to /run names the
// Dag. A [Sealer] encrypts the token together with the Dag into an envelope,
// which the worker holds in place of the token. On each later call the Sealer
// opens the envelope, and [FromContext] gives the Dag to rules and handlers.
//
// An envelope is a compact JWE (RFC 7516) with "dir" and A256GCM. It holds no
// grants, so a change of policy binds running tasks. It ends when the token
// inside does, and Airflow itself does not accept it.
package seal

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/execauth/execauth/internal/budget"
	"github.com/execauth/execauth/internal/request"
	"github.com/execauth/execauth/middleware/audit"
)

// A Task is who an envelope says that the caller is.
type Task struct {
	// DagID and RunID come from Airflow's answer to /run. Both are empty for a task
	// that started with no Sealer, and got its envelope from [Sealer.Renew].
	DagID, RunID string

	// Bundle is the Dag's bundle, or "" if that could not be known.
	Bundle string

	// Callback marks one of Airflow 3.4's callbacks, which runs outside any task and has no DagID.
	Callback bool

	// Started is when the task got its first envelope.
	Started time.Time

	// Certificate is the SHA-256 thumbprint (RFC 8705, section 3.1) of the client
	// certificate that started the task, or "" if there was none.
	Certificate string
}

// FromContext returns the task whose envelope [Sealer.Open] opened. It returns
// false for a bare token, which says nothing about a Dag.
func FromContext(ctx context.Context) (Task, bool) {
	if e := openedIn(ctx); e != nil {
		return e.task, true
	}
	return Task{}, false
}

// WithBundle is for a task that started before its Dag's bundle could be known. It returns a copy
// of r in which the task has that bundle: [FromContext] gives it, and [Sealer.Renew] seals it.
// It returns r itself if r has no envelope, or if the envelope has no Dag or has a bundle already.
func WithBundle(r *http.Request, bundle string) *http.Request {
	e := openedIn(r.Context())
	if e == nil || e.task.DagID == "" || e.task.Bundle != "" || bundle == "" {
		return r
	}
	amended := *e
	amended.task.Bundle, amended.isAmended = bundle, true
	return r.WithContext(context.WithValue(r.Context(), contextKey{}, &amended))
}

type contextKey struct{}

func openedIn(ctx context.Context) *opened {
	e, _ := ctx.Value(contextKey{}).(*opened)
	return e
}

// Config describes a [Sealer]. Only Keys is required.
type Config struct {
	// Keys are random secrets of at least 32 bytes each. The first seals, and all open.
	// If a key is text, its encoding and the white space around it make no difference.
	Keys [][]byte

	// Bundle is Admit with no error. Set at most one of the two.
	//
	// Deprecated: Use Admit, which can tell a look-up that failed from a bundle that cannot be known.
	Bundle func(r *http.Request, dagID string) string

	// Admit, if set, is asked for the bundle of a task that has just started, and may refuse the task.
	// r is the call to /run, with the task's execution token in its Authorization header. Admit
	// returns "" if the bundle cannot be known. It is not asked about a callback, which has no Dag.
	//
	// After an error the worker gets neither Airflow's answer nor an envelope. It gets the
	// error itself if that is a *middleware.Refusal, 403 if the error wraps
	// middleware.ErrForbidden, and otherwise 503, which makes the worker call /run again.
	Admit func(r *http.Request, dagID string) (bundle string, err error)

	// Logger is told of refusals. The default is slog.Default().
	Logger *slog.Logger

	// Observer, if set, receives each refusal too.
	Observer audit.Observer
}

// A Sealer seals and opens envelopes. It is safe for concurrent use, and
// Sealers that have the same keys open each other's envelopes.
type Sealer struct {
	keys     atomic.Pointer[keyring]
	admit    func(*http.Request, string) (string, error)
	answers  budget.Budget
	reporter request.Reporter
}

// New returns a Sealer for cfg.
func New(cfg Config) (*Sealer, error) {
	s := &Sealer{
		admit: cfg.Admit, reporter: request.NewReporter(cfg.Logger, cfg.Observer),
		answers: budget.Budget{Total: 2 * maxAnswerSize, PerTask: maxAnswerSize},
	}
	if cfg.Bundle != nil {
		if cfg.Admit != nil {
			return nil, errors.New("seal: set Bundle or Admit, not both")
		}
		s.admit = func(r *http.Request, dagID string) (string, error) { return cfg.Bundle(r, dagID), nil }
	}
	if err := s.SetKeys(cfg.Keys...); err != nil {
		return nil, err
	}
	return s, nil
}

// SetKeys replaces Config.Keys while requests run. Envelopes under a key that is
// left out stop working at once. On an error the keys stay as they were.
func (s *Sealer) SetKeys(keys ...[]byte) error {
	ring, err := newKeyring(keys)
	if err != nil {
		return err
	}
	s.keys.Store(ring)
	return nil
}

// Unseal returns what an envelope holds, for a tool that explains it. Unseal does
// not validate the token, which the caller must never show to a worker.
func (s *Sealer) Unseal(envelope string) (task Task, token string, err error) {
	e, err := s.keys.Load().open(envelope)
	if err != nil {
		return Task{}, "", err
	}
	return e.task, *e.token, nil
}
