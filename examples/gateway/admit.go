package main

import (
	"errors"
	"net/http"

	"github.com/execauth/execauth/examples/gateway/internal/upstream"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/reissue/seal"
)

// callerOf believes only an envelope.
func callerOf(r *http.Request) (policy.Caller, bool, error) {
	task, sealed := seal.FromContext(r.Context())
	return policy.Caller{DagID: task.DagID, Bundle: task.Bundle, Callback: task.Callback}, sealed, nil
}

// admit judges a task that Airflow has just started, now that its Dag is known.
func (g *gateway) admit(run *http.Request, dagID string) (bundle string, err error) {
	p := g.policy()
	caller := policy.Caller{DagID: dagID}
	if caller.Bundle, err = g.bundleOf(run, dagID, p); err != nil {
		return "", err
	}
	if err := p.CheckWorker(caller, run.TLS); err != nil {
		return "", err
	}
	g.record.Started(run, caller)
	return caller.Bundle, nil
}

// bundleOf asks Airflow even if the policy names no bundle: a later policy may, while the task still runs.
func (g *gateway) bundleOf(run *http.Request, dagID string, p *policy.Policy) (bundle string, err error) {
	bundle, err = g.upstreams.Bundle(run, dagID)
	switch {
	case bundle != "" || len(p.Bundles(dagID)) == 0:
		return bundle, nil
	case err != nil && !errors.Is(err, upstream.ErrUntold):
		return "", err // The worker calls again.
	}
	if g.decisions.strangers.Allow("unknown bundle") {
		g.log.WarnContext(run.Context(), "the Dag's bundle cannot be known, so this task lacks the grants that name one", "dag", dagID, "error", err)
	}
	return "", nil
}
