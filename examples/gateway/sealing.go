package main

import (
	"fmt"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/execauth/execauth/examples/gateway/internal/reload"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/route/execution"
)

// startSealing turns least privilege on, in a gateway that is otherwise complete.
func (g *gateway) startSealing() error {
	keys, err := reload.New("seal_keys", g.sealKeys, func(files []reload.File) (_ *seal.Sealer, err error) {
		var secrets [][]byte
		for _, f := range files {
			secrets = append(secrets, f.Data)
		}
		if g.sealer != nil {
			err = g.sealer.SetKeys(secrets...)
		} else {
			g.sealer, err = seal.New(seal.Config{Keys: secrets, Admit: g.admit, Logger: silent, Observer: g.observe})
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", g.sealKeys, err)
		}
		return g.sealer, nil
	})
	if err != nil {
		return err
	}
	g.sources = append(g.sources, keys)
	g.record = &execution.Recorder{Logger: g.log}
	g.record.RemoteLogs, g.record.XComBackend = everyDagsConnections(g.log)
	g.metrics.registry.MustRegister(reportEnds(g.policy))
	return nil
}

// observeUses returns the function that counts and logs each use of a resource.
func (g *gateway) observeUses() func(*http.Request, execution.Use) {
	wouldRefuse := g.metrics.add.NewCounterVec(prometheus.CounterOpts{
		Name: "execauth_would_refuse_total", Help: "Accesses that passed only because they are on report or check_triggers is off, by the kind of grant that they lack.",
	}, []string{"grant"})
	return func(r *http.Request, use execution.Use) {
		if use.Outcome == audit.WouldRefuse {
			wouldRefuse.WithLabelValues(use.Access.Kind).Inc()
		}
		g.decisions.access(r, use)
	}
}
