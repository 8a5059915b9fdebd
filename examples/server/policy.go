package main

import (
	"fmt"
	"log/slog"
	"net/http"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
)

// loadPolicy reads the -policy files, and refuses what this server could not enforce.
func loadPolicy(paths []string) (*policy.Policy, error) {
	p, err := policy.Load(paths...)
	if err != nil {
		return nil, err
	}
	for _, e := range p.Entries() {
		if len(e.Workers) > 0 {
			return nil, fmt.Errorf(`%s:%d: "workers" needs a worker's client certificate, and this server has no TLS; use the gateway with -client-ca`, e.File, e.Line)
		}
	}
	for _, warning := range p.Warnings() {
		slog.Warn("check the policy", "warning", warning)
	}
	return p, nil
}

// callers finds a token's Dag by its subject. A real server would ask its database.
type callers map[string]policy.Caller

func newCallers(d *data) callers {
	cs := callers{}
	for _, ti := range d.TaskInstances {
		cs[ti.ID] = policy.Caller{DagID: ti.DagID, Bundle: ti.Bundle}
	}
	for _, c := range d.Callbacks {
		cs[c.ID] = policy.Caller{Callback: true}
	}
	return cs
}

func (cs callers) of(r *http.Request) (caller policy.Caller, known bool, err error) {
	tok, _ := tiToken.FromContext(r.Context())
	caller, known = cs[tok.Subject()]
	return caller, known, nil
}
