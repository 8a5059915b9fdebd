package main

import (
	"context"
	"crypto/tls"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/execauth/execauth/examples/gateway/internal/upstream"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
)

// Airflow names a task's Dag only in its answer to /run, so the Dag's bundle can be looked up only after that.
const (
	// patience is how long after its arrival a call may still wait for the look-up. The Task SDK gives up after 5 s.
	patience = 4 * time.Second

	// lateTime is how long after its start a task that has no bundle may still get one.
	lateTime = 5 * time.Minute

	// maxDelay is the longest wait after which a later call is still passed on.
	maxDelay = 250 * time.Millisecond

	// retryTime covers the Task SDK's five tries of a call.
	retryTime = time.Minute
)

// callerOf believes only an envelope.
func callerOf(r *http.Request) (policy.Caller, bool, error) {
	task, sealed := seal.FromContext(r.Context())
	return policy.Caller{DagID: task.DagID, Bundle: task.Bundle, Callback: task.Callback}, sealed, nil
}

type arrivalKey struct{}

// noteArrival tells admit when the call to /run came.
func noteArrival(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), arrivalKey{}, time.Now())))
	})
}

var errWorkerLeft = errors.New("the worker left before it had the answer to /run")

// admit judges a task that Airflow has just started, now that its Dag is known. If the bundle
// is not told in time, the task starts without. That gains it nothing, and addBundle makes up for it.
func (g *gateway) admit(run *http.Request, dagID string) (bundle string, err error) {
	p, arrival := g.policy(), run.Context().Value(arrivalKey{}).(time.Time)
	tok, _ := tiToken.FromContext(run.Context())
	firstTry := g.putOff.take(tok.Subject(), arrival)
	lookUp, needed := g.lookUpBundle(run, p, dagID, firstTry)
	bundle, err = lookUp.Wait(run.Context(), time.Until(arrival.Add(patience)))
	isLate := errors.Is(err, upstream.ErrPending)

	if run.Context().Err() != nil {
		g.putOff.add(tok.Subject(), firstTry)
		return "", errWorkerLeft
	}
	if canDoWithout := !needed || isLate && mayRunFromAnyBundle(p, dagID, run.TLS); err != nil && !canDoWithout {
		g.putOff.add(tok.Subject(), firstTry)
		return "", err // The worker calls again.
	}
	if err := p.CheckWorker(policy.Caller{DagID: dagID, Bundle: bundle}, run.TLS); err != nil {
		return "", err
	}

	if isLate {
		go g.recordStart(run.WithContext(context.WithoutCancel(run.Context())), dagID, lookUp, needed)
	} else {
		g.recordStart(run, dagID, lookUp, needed)
	}
	return bundle, nil
}

// mayRunFromAnyBundle reports whether the worker may have the answer to /run, whatever the look-up tells.
func mayRunFromAnyBundle(p *policy.Policy, dagID string, worker *tls.ConnectionState) bool {
	for _, bundle := range append(p.Bundles(dagID), "") {
		if p.CheckWorker(policy.Caller{DagID: dagID, Bundle: bundle}, worker) != nil {
			return false
		}
	}
	return true
}

// lookUpBundle also reports whether the policy names a bundle for the Dag. Only then must the look-up have begun at earliest
// or later. Otherwise a recent one will do, for the record and for a policy that names a bundle while the task still runs.
func (g *gateway) lookUpBundle(r *http.Request, p *policy.Policy, dagID string, earliest time.Time) (_ *upstream.LookUp, needed bool) {
	if len(p.Bundles(dagID)) == 0 {
		return g.bundles.Recent(r.Header.Get("Authorization"), dagID), false
	}
	return g.bundles.Since(earliest, r.Header.Get("Authorization"), dagID), true
}

// recordStart waits for the bundle, which -learn takes from this line.
func (g *gateway) recordStart(run *http.Request, dagID string, lookUp *upstream.LookUp, needed bool) {
	bundle, err := lookUp.Wait(run.Context(), lateTime)
	if needed && bundle == "" && err == nil && g.decisions.strangers.Allow("unknown bundle") {
		g.log.WarnContext(run.Context(), "the Dag's bundle cannot be known, so this task lacks the grants that name one",
			"dag", dagID, "error", "the API server does not tell the bundle, as none does before Airflow 3.2")
	}
	g.record.Started(run, policy.Caller{DagID: dagID, Bundle: bundle})
}

// addBundle gives a task that has just started with no bundle its bundle. The task's next heartbeat seals it.
//
// If the policy names a bundle for the Dag, any other call waits for the look-up. After a long wait it gets
// 503 all the same: Airflow would act on it after the worker had given up, and then act on the worker's retry.
func (g *gateway) addBundle(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		task, _ := seal.FromContext(r.Context())
		if task.Bundle != "" || task.DagID == "" || time.Since(task.Started) > lateTime {
			next.ServeHTTP(w, r)
			return
		}
		p := g.policy()
		lookUp, needed := g.lookUpBundle(r, p, task.DagID, task.Started)
		if !needed || isHeartbeat(r) && mayRunFromAnyBundle(p, task.DagID, r.TLS) {
			bundle, _ := lookUp.Wait(r.Context(), 0)
			next.ServeHTTP(w, seal.WithBundle(r, bundle))
			return
		}
		bundle, err := lookUp.Wait(r.Context(), maxDelay)
		if err != nil {
			_, _ = lookUp.Wait(r.Context(), patience-maxDelay) // So that the worker's retries outlast the look-up.
			g.failCall(w, r, audit.HookFailed, "The call cannot be served now; try again", err)
			return
		}
		next.ServeHTTP(w, seal.WithBundle(r, bundle))
	})
}

// isHeartbeat may err for a key of that name. Such a call then lacks the bundle, which gains it nothing.
func isHeartbeat(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/task-instances/") && strings.HasSuffix(r.URL.Path, "/heartbeat")
}

// putOffStarts remembers when the tasks that must call /run again first called. The look-up of that try then serves the next.
type putOffStarts struct {
	mu         sync.Mutex
	firstTries *simplelru.LRU[string, time.Time]
}

func newPutOffStarts() *putOffStarts {
	const maxTasks = 4096
	firstTries, _ := simplelru.NewLRU[string, time.Time](maxTasks, nil) // The size is valid.
	return &putOffStarts{firstTries: firstTries}
}

func (s *putOffStarts) add(task string, firstTry time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.firstTries.Add(task, firstTry)
}

// take returns arrival if the task has not been put off lately.
func (s *putOffStarts) take(task string, arrival time.Time) (firstTry time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	firstTry, _ = s.firstTries.Peek(task)
	if s.firstTries.Remove(task); arrival.Sub(firstTry) > retryTime {
		return arrival
	}
	return firstTry
}
